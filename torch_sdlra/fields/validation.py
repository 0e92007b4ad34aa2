"""The check that a field and a state belong together."""

from typing import Any

import torch

from ..backends.placement import complex_on_real
from ..operators import Operator
from ..states.base import State
from ..support import checks
from .base import Field, Scaled, overrides


def check_data(module: torch.nn.Module, y: Any, name: str, placed: bool) -> None:
    """The checks of one module's own tensors against the batch, the dtype and the device of ``y``."""
    if isinstance(module, Operator):
        module._check_sizes()
    batch = getattr(module, "batch", ()) if isinstance(module, Operator | State) else ()
    if isinstance(module, Scaled) and isinstance(module.weight, torch.Tensor):
        batch = tuple(module.weight.shape[:-2])
    if batch and not _fits(batch, y.batch):
        raise ValueError(f"field has the batch dimensions {batch} but {name} has {y.batch}; use {name}.expand{batch}")
    ours = isinstance(module, Operator | State) or (isinstance(module, Field) and not overrides(module, "forward"))
    for key, tensor in (*module._parameters.items(), *module._buffers.items()):
        if tensor is None:
            continue
        if not ours or key in (*getattr(module, "_built", ()), "offsets"):
            continue
        if tensor.is_complex() and not y.dtype.is_complex and not getattr(module, "_takes_real_part", False):
            raise complex_on_real()
        # A scalar combines with any dtype and device, as everywhere in PyTorch, and so do a few coefficients.
        if tensor.ndim and key not in getattr(module, "_depths", ()):
            exact = getattr(module, "any_precision", False)
            checks.check_matches(tensor, f"field's {type(module).__name__}", y, name, not placed, dtype=not exact)


def _fits(batch: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return len(batch) <= len(target) and all(a in (1, b) for a, b in zip(batch[::-1], target[::-1], strict=False))
