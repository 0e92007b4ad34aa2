"""The check that a user's function gives one value for one argument, which every solver assumes."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

CURE = (
    "The solvers call it many times a step, so its noise averages out or stalls them. "
    "Draw once a step, from a generator whose seed follows from t, and switch off dropout with .eval()"
)
_ROUNDING = 1e-4  # A sum in another order, as on a GPU, or an iteration from another start may differ by this share.


class RandomnessCheck:
    """While it is the `active_check`, the first call of each function is made twice."""

    def __init__(self) -> None:
        self._pairs: dict[int, tuple[Any, list[Tensor], list[Tensor]]] = {}

    def call(self, function: Any, arguments: tuple[Any, ...], run: Callable[..., Any]) -> Any:
        """``run(function, arguments)``. The second call leaves PyTorch's random generators as the first left them."""
        named = getattr(function, "_forwards_to", function)
        if (key := id(getattr(named, "__code__", named))) in self._pairs:
            return run(function, arguments)
        self._pairs[key] = named, [], []
        copies = tuple(x.clone() if type(x) is Tensor else x for x in arguments)  # It may overwrite them.
        first = _copy_values(result := run(function, arguments))
        with torch.random.fork_rng([x.device for x in first[:1] if x.is_cuda]):
            self._pairs[key] = named, first, _copy_values(run(function, copies))
        return result

    def find_culprit(self) -> str | None:
        """A sentence on the first function whose two values differ, if there is one."""
        for function, first, second in self._pairs.values():
            alike = [x.shape for x in first] == [x.shape for x in second]
            if not alike or any((a - b).norm() > _ROUNDING * a.norm() for a, b in zip(first, second, strict=True)):
                name = getattr(function, "__qualname__", type(function).__name__)
                return f"the field is random: {name} gave two different values for the same arguments"
        return None


active_check: ContextVar[RandomnessCheck | None] = ContextVar("randomness check", default=None)


@torch.no_grad()
def _copy_values(result: Any) -> list[Tensor]:
    """A state is judged by its product with a fixed vector, since its factors may be random when it is not."""
    if isinstance(result, float | complex | np.ndarray):
        result = torch.from_numpy(np.array(result, complex))
    if isinstance(result, Tensor):
        return [result.detach() * 1.0] if result.layout == torch.strided and not result.is_meta else []
    if hasattr(result, "_fingerprint"):
        return _copy_values(result._fingerprint())
    if isinstance(result, nn.Module):
        return [x for part in (*result._buffers.values(), *result.children()) for x in _copy_values(part)]
    parts = result.values() if isinstance(result, dict) else result if isinstance(result, list | tuple) else ()
    return [x for part in parts for x in _copy_values(part)]
