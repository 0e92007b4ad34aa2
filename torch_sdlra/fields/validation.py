"""The check that a field and a state belong together."""

from typing import Any

import torch

from ..blocks.placement import complex_on_real
from ..operators import Operator
from ..states.lowrank import LowRank
from ..support import checks
from ..support.first_order import refuse_tangent
from .algebra import Scaled
from .base import Field


def check_fit(field: Field, y: LowRank, name: str, placed: bool) -> None:
    """Check shapes, dtypes and, unless the integrator has ``placed`` the data itself, devices."""
    shape = y.partition[0].total, y.partition[1].total
    for module in field.modules():
        if isinstance(module, Field):
            module.check(shape)
        check_data(module, y, name, placed)
    for module in field.modules():
        if isinstance(module, Field):
            module.check_on(y)


def check_data(module: torch.nn.Module, y: Any, name: str, placed: bool) -> None:
    """The checks of one module's own tensors against the batch, the dtype and the device of ``y``."""
    if isinstance(module, Operator) and type(module).__module__.startswith("torch_sdlra."):
        module.check()
    batch = module.batch if isinstance(module, Operator | LowRank) else ()
    if isinstance(module, Scaled) and isinstance(module.weight, torch.Tensor):
        batch = tuple(module.weight.shape[:-2])
    if batch and not _fits(batch, y.batch):
        raise ValueError(f"field has the batch dimensions {batch} but {name} has {y.batch}; use {name}.expand{batch}")
    ours = isinstance(module, Operator) or type(module).__module__.startswith("torch_sdlra.")
    for key, tensor in (*module._parameters.items(), *module._buffers.items()):
        if tensor is None:
            continue
        refuse_tangent(tensor)
        if not ours or key in (*getattr(module, "_built", ()), "offsets"):
            continue
        if tensor.is_complex() and not y.dtype.is_complex:
            raise complex_on_real()
        # A scalar combines with any dtype and device, as everywhere in PyTorch, and so do a few coefficients.
        if tensor.ndim and key not in getattr(module, "_depths", ()):
            exact = getattr(module, "any_precision", False)
            checks.check_matches(tensor, f"field's {type(module).__name__}", y, name, not placed, dtype=not exact)


def _fits(batch: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return len(batch) <= len(target) and all(a in (1, b) for a, b in zip(batch[::-1], target[::-1], strict=False))
