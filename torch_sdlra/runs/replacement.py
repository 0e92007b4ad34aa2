"""The checks of a state that a callback puts in place of the run's own."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..formats import format_of
from ..states.formats import as_state

NAME = "run.state"


def check_replacement(given: Any, present: Any) -> Any:
    """``given`` as a state. It may differ from the ``present`` one only in its entries and its rank."""
    y = as_state(given, NAME)
    if isinstance(present, Mapping) and isinstance(y, Mapping):
        if y.keys() != present.keys():
            raise ValueError(f"{NAME} has the unknowns {list(y)}, but the run has {list(present)}; give them all")
        y = as_state({key: y[key] for key in present}, NAME)
        for key, x in y.items():
            _require_alike(x, present[key], f"{NAME}[{key!r}]")
    else:
        _require_alike(y, present, NAME)
    return y


def _require_alike(y: Any, present: Any, name: str) -> None:
    if (kind := getattr(y, "_format", "tensor")) != (wanted := getattr(present, "_format", "tensor")):
        raise TypeError(f"{name} is a {kind}, but the run has a {wanted}; keep the format of y0")
    if tuple(y.shape) != tuple(present.shape):
        raise ValueError(f"{name} has shape {tuple(y.shape)}, but the run has {tuple(present.shape)}; keep that of y0")
    if (y.dtype, y.device) != (present.dtype, present.device):
        cause = f"{name} is {y.dtype} on {y.device}, but the run has {present.dtype} on {present.device}"
        raise TypeError(f"{cause}; convert it with .to()")
    if isinstance(y, Tensor):
        return
    if format_of(y).describe(y)["tree"] != format_of(present).describe(present)["tree"]:
        raise ValueError(f"{name} has another tree than the run; build it with the class and the tree of y0")
    if getattr(y, "partition", None) != getattr(present, "partition", None):
        raise ValueError(f"{name} is not sharded as the run's state is; call .shard() as you did for y0")
    if not y._has_weights_of(present):
        raise ValueError(f"{name} has other weights than the run; build it with weights=run.state.weights")
