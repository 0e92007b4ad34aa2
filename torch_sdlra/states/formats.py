"""The formats of a state, and the way from each working state to the one that users see."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..support import checks, linalg
from .bundle import Bundle, Coupled
from .factored import Factored
from .lowrank import LowRank
from .trees import TreeTensor
from .trees.frames import weights
from .trees.rooted import Rooted

State = LowRank | TreeTensor | Bundle


def as_state(y: Any, name: str) -> Any:
    if isinstance(y, Mapping):
        entries = Bundle(
            {k: x if isinstance(x, LowRank | TreeTensor) else checks.as_data(x, f"{name}[{k!r}]") for k, x in y.items()}
        )
        if not entries.states:
            raise TypeError(
                f"{name} holds no LowRank; use LowRank.from_dense(A, rank), or torchdiffeq for plain tensors"
            )
        return entries
    if not isinstance(y, LowRank | TreeTensor):
        raise TypeError(f"{name} must be a LowRank or a tree, not {type(y).__name__}; use LowRank.from_dense(A, rank)")
    return y


def published(y: Any) -> Any:
    if isinstance(y, Coupled):
        return Bundle({name: x if isinstance(x, Tensor) else published(x) for name, x in y.items()})
    return y.published() if isinstance(y, Rooted) else LowRank.from_factored(y)


def spectra(y: Any) -> dict[str, Tensor]:
    """The singular values of a working state, by a prefix that tells its parts apart. A tree gives its middle's."""
    if isinstance(y, Rooted):
        return {"": linalg.svdvals(weights(y.topology, y.nodes)[y.topology.middle - 1])}
    if isinstance(y, Factored):
        return {"": linalg.svdvals(y.euclidean_core())}
    return {f"{name}_{k}": v for name, x in y.items() if not isinstance(x, Tensor) for k, v in spectra(x).items()}
