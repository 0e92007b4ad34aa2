"""CholeskyQR2."""

import torch
from torch import Tensor

from ..backends import tall
from ..backends.rows import Rows
from ..backends.tall import solve_triangular_right
from .triangular import Pending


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
