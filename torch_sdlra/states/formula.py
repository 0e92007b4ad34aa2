"""An array that is given by a function of its indices, as cross approximation reads it."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..support import checks
from ..support.memory import require_memory


class Formula:
    """The array of this ``shape`` whose entries are ``f(i₀, i₁, …)``. Errors show that call as ``call``."""

    call = "f(…)"

    def __init__(self, f: Callable[..., Any], shape: Sequence[int], device: torch.device | str | None) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of one index tensor for each mode, not {type(f).__name__}")
        if not isinstance(shape, Sequence):
            raise TypeError(f"shape is {shape!r}; list the length of each mode")
        self.f, self.device = f, torch.empty(0, device=device).device
        self.shape = [checks.integer(size, f"shape[{mode}]") for mode, size in enumerate(shape)]
        what, instead = f"cross approximation of the shape {tuple(self.shape)}", "Split a long mode into several."
        require_memory(3 * max(self.shape, default=0), torch.int64, self.device, what, instead)  # Fibres are whole.

    def read(self, indices: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
        """The checked entries at ``indices``, which broadcast to ``shape``."""
        values = checks.as_data(self.f(*indices), self.call)
        checks.check_dtype(values.dtype, self.call)
        checks.check_finite(values, self.call)
        try:
            return values.expand(shape)
        except RuntimeError:
            cause = f"{self.call} has shape {tuple(values.shape)}"
            raise ValueError(f"{cause}; it must broadcast its index tensors") from None
