"""Randomized Cholesky QR."""

import torch
from torch import Tensor

from ..backends.tall import identity, peaks, solve_triangular_right
from ..sketches import Sketch
from .triangular import Pending


def rcholqr(block: Tensor, sketch: Sketch) -> Pending:
    """R from the QR of ΘK, and P = K R⁻¹. Two passes over K and one reduction.

    P is well conditioned up to cond(K) ≈ 1/ε, but ΘP is orthonormal only to about ε·cond(K).
    """
    upper = torch.linalg.qr(sketch.embed(block), mode="r").R
    return Pending(upper, lambda out: solve_triangular_right(block, upper, out))


def traceable_rcholqr(block: Tensor, sketch: Sketch) -> tuple[Tensor, Tensor]:
    """P and R with no branch on values. A pivot at the level of rounding is raised to it, which keeps P finite."""
    upper = torch.linalg.qr(sketch.embed(block)).R
    floor = torch.finfo(block.dtype).eps * peaks(upper, dim=(-2,))
    upper = torch.where((identity(upper.shape[-1], upper) != 0) & (upper.abs() < floor), floor.to(upper.dtype), upper)
    return solve_triangular_right(block, upper), upper
