"""Gram–Schmidt: classical, modified and randomized."""

import torch
from torch import Tensor

from ..backends import tall
from ..backends.rows import Rows
from ..backends.tall import solve_triangular_right
from ..sketches import Sketch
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


def rgs(block: Tensor, sketch: Sketch, update_dtype: torch.dtype | None = None) -> Pending:
    """Gram–Schmidt in the sketched inner product, refined by one rCholQR pass. r + 2 reductions.

    ``update_dtype`` lowers the precision of the long updates. ΘP is orthonormal to working precision
    all the same, but K = P R then holds only to the lower one.
    """
    width, low = block.shape[-1], update_dtype or block.dtype
    low = low.to_complex() if block.is_complex() else low.to_real()
    sketched = sketch.embed(block)
    scales = nonzero(tall.safe_norm(sketched, dim=(-2,)))
    sketched = sketched / scales
    columns = torch.empty(block.mT.shape, dtype=low, device=block.device).mT
    torch.div(block, scales, out=columns)
    upper = block.new_zeros(*block.shape[:-2], width, width)
    for j in range(width):
        column, target, done = columns[..., j : j + 1], sketched[..., j : j + 1], sketched[..., :j]
        if j:
            # Rounding leaves ``done`` slightly skew, so stability needs a true least-squares solve.
            gram = done.mH @ done
            gram.diagonal(dim1=-2, dim2=-1).add_(torch.finfo(gram.dtype).tiny ** 0.5)
            weights = torch.linalg.solve_ex(gram, done.mH @ target).result
            column -= columns[..., :j] @ weights.to(low)
            upper[..., :j, j : j + 1] = weights
        residual = sketch.embed(column.to(block.dtype))
        upper[..., j : j + 1, j : j + 1] = length = torch.linalg.vector_norm(residual, dim=-2, keepdim=True)
        length = nonzero(length)
        target.copy_(residual / length)
        column /= length
    basis = columns.to(block.dtype)
    refinement = torch.linalg.qr(sketch.embed(basis), mode="r").R
    return Pending(refinement @ upper * scales, lambda out: solve_triangular_right(basis, refinement, out))
