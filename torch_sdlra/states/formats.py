"""The conversion of what users pass as a state."""

from collections.abc import Mapping
from typing import Any

from ..support import checks
from .base import State
from .system import SystemState


def is_state(value: object) -> bool:
    """Whether ``value`` is a low-rank state or a dict of unknowns, and so no dense array."""
    return isinstance(value, State | Mapping)


def as_state(y: Any, name: str) -> Any:
    if isinstance(y, Mapping):
        given = {k: x if isinstance(x, State) else checks.as_data(x, f"{name}[{k!r}]") for k, x in y.items()}
        entries = SystemState(given)
        if not entries.states:
            cause = f"{name} holds no LowRank"
            raise TypeError(f"{cause}; use LowRank.from_dense(A, rank), or torchdiffeq for plain tensors")
        dtype, device = entries.dtype, entries.device
        for key in (k for k, x in y.items() if isinstance(x, int | float | complex | list | tuple)):
            precision = dtype.to_complex() if entries[key].is_complex() else dtype.to_real()
            entries[key] = entries[key].to(device, precision)  # Python's numbers have none of their own.
        return entries
    if not isinstance(y, State):
        raise TypeError(f"{name} must be a LowRank or a tree, not {type(y).__name__}; use LowRank.from_dense(A, rank)")
    return y
