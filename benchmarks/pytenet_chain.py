"""The Heisenberg chain in PyTeNet, which only this benchmark needs: pip install pytenet."""

from collections.abc import Callable

import numpy as np

import torch_sdlra as sd


def stepper(y: sd.TensorTrain, dt: float) -> tuple[Callable[[int], None], Callable[[], sd.TensorTrain]]:
    """Second-order steps of its one-site TDVP from ``y`` with five Lanczos vectors, and its present state."""
    import pytenet

    hamiltonian = pytenet.heisenberg_xxz_1d_mpo(y.ndim, 1.0, 1.0, 0.0)
    hamiltonian.zero_qnumbers()
    cores = [core.numpy().copy() for core in y.cores]
    state = pytenet.MPS([0, 0], [[0] * x.shape[0] for x in cores] + [[0]], fill="postpone")
    state.a = cores

    def steps(count: int) -> None:
        pytenet.tdvp_singlesite(hamiltonian, state, 1j * dt, count, numiter_lanczos=5)

    return steps, lambda: sd.TensorTrain([np.ascontiguousarray(x) for x in state.a])
