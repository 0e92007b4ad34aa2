"""Cholesky QR: randomized, and classical in two passes."""

import torch
from torch import Tensor

from ..backends import tall
from ..backends.rows import Rows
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


def cholqr2(block: Tensor, rows: Rows, out: Tensor | None = None) -> Pending:
    """Cholesky QR, twice. Four passes and two reductions. R is NaN if cond(K) is beyond ε^(-1/2)."""
    first = _gram_factor(block, rows)
    if not (first.isfinite().all()):
        return Pending(first, lambda _: block)
    basis = solve_triangular_right(block, first, out)
    second = _gram_factor(basis, rows)
    return Pending(second @ first, lambda _: solve_triangular_right(basis, second, basis))


def _gram_factor(block: Tensor, rows: Rows) -> Tensor:
    upper, failed = torch.linalg.cholesky_ex(rows.sum(tall.inner(block, block)), upper=True)
    return torch.where(failed[..., None, None] != 0, torch.nan, upper)
