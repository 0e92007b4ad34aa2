"""CholeskyQR2."""

import numpy as np
import torch
from torch import Tensor

from ..blocks import tall
from ..blocks.rows import Rows
from ..blocks.tall import divide
from ..support import ahead
from .triangular import Pending


def cholqr2(block: Tensor, rows: Rows, out: Tensor | None = None) -> Pending:
    """Cholesky QR, twice. Four passes and two reductions. R is NaN if cond(K) is beyond ε^(-1/2)."""
    first = _gram_factor(block, rows)
    if not ahead.holds(lambda values: np.isfinite(values).all(), first):
        return Pending(first, lambda _: block)
    basis = divide(block, first, out)
    second = _gram_factor(basis, rows)
    return Pending(second @ first, lambda _: divide(basis, second, basis))


def _gram_factor(block: Tensor, rows: Rows) -> Tensor:
    upper, failed = torch.linalg.cholesky_ex(rows.sum(tall.inner(block, block)), upper=True)
    return torch.where(failed[..., None, None] != 0, torch.nan, upper)
