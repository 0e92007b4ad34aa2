"""The check that a field and a state belong together."""

import torch

from ..blocks.placement import complex_on_real
from ..operators import Operator
from ..states.lowrank import LowRank
from ..support import checks
from .base import Field, Scaled
from .polynomial import Polynomial
from .self_consistent import SelfConsistent


def check_field(field: Field, y: LowRank, name: str, placed: bool) -> None:
    """Check shapes, dtypes and, unless the integrator has ``placed`` the data itself, devices."""
    shape = y.partition[0].total, y.partition[1].total
    for module in field.modules():
        if isinstance(module, Field):
            module.check(shape)
        batch = module.batch if isinstance(module, Operator | LowRank) else ()
        if isinstance(module, Scaled) and isinstance(module.weight, torch.Tensor):
            batch = tuple(module.weight.shape[:-2])
        if batch and not _fits(batch, y.batch):
            raise ValueError(
                f"field has the batch dimensions {batch} but {name} has {y.batch}; use {name}.expand{batch}"
            )
        if not isinstance(module, Operator | LowRank | Scaled | Polynomial | SelfConsistent):
            continue
        for tensor in (*module.parameters(recurse=False), *module.buffers(recurse=False)):
            if tensor.is_complex() and not y.dtype.is_complex:
                raise complex_on_real()
            if tensor.ndim:  # A scalar combines with any dtype and device, as everywhere in PyTorch.
                checks.check_matches(tensor, f"field's {type(module).__name__}", y.core, name, device=not placed)


def _fits(batch: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return len(batch) <= len(target) and all(a in (1, b) for a, b in zip(batch[::-1], target[::-1], strict=False))
