"""Classical and modified Gram–Schmidt."""

from torch import Tensor

from ..backends import tall
from ..backends.rows import Rows
from .triangular import Pending, nonzero


def gram_schmidt(block: Tensor, rows: Rows, modified: bool) -> Pending:
    """Column by column, in 2r − 1 reductions. Orthogonality is lost as ε·cond(K)², or ε·cond(K) if modified."""
    width = block.shape[-1]
    basis = block.new_empty(block.mT.shape).mT.copy_(block)
    upper = block.new_zeros(*block.shape[:-2], width, width)
    for j in range(width):
        column, done, rest = basis[..., j : j + 1], basis[..., :j], basis[..., j + 1 :]
        if j and not modified:
            upper[..., :j, j : j + 1] = weights = rows.sum(done.mH @ column)
            column -= done @ weights
        upper[..., j, j] = length = rows.sum(tall.squared_norms(column)).sqrt()
        column /= nonzero(length)[..., None, None]
        if modified and j + 1 < width:
            upper[..., j : j + 1, j + 1 :] = weights = rows.sum(column.mH @ rest)
            rest.addcmul_(column, weights, value=-1)
    return Pending(upper, lambda _: basis)
