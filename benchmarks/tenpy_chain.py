"""The Heisenberg chain in TeNPy, which only this benchmark needs: pip install physics-tenpy."""

import logging
import warnings
from collections.abc import Callable

import numpy as np

import torch_sdlra as sd


def stepper(y: sd.TensorTrain, dt: float) -> tuple[Callable[[], None], Callable[[], sd.TensorTrain]]:
    """One second-order step of its one-site TDVP from ``y``, with dense tensors as ours are; and its present state."""
    from tenpy.algorithms.tdvp import SingleSiteTDVPEngine
    from tenpy.models.spins import SpinChain
    from tenpy.networks.mps import MPS

    logging.getLogger("tenpy").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="tenpy")
    model = SpinChain({"L": y.ndim, "S": 0.5, "Jx": 1.0, "Jy": 1.0, "Jz": 1.0, "bc_MPS": "finite", "conserve": None})
    cores = [core.numpy().transpose(1, 0, 2)[::-1].copy() for core in y.cores]  # Its index 0 is ↓.
    state = MPS.from_Bflat(model.lat.mps_sites(), cores, dtype=complex, unit_cell_width=y.ndim)
    engine = SingleSiteTDVPEngine(state, model, {"dt": dt, "N_steps": 1})

    def present() -> sd.TensorTrain:
        tensors = (state.get_B(k, "B").transpose(["vL", "p", "vR"]).to_ndarray() for k in range(y.ndim))
        return sd.TensorTrain([np.ascontiguousarray(x[:, ::-1]) for x in tensors])

    return engine.run, present
