"""Arithmetic on tall blocks ``(..., m, r)``, into pooled buffers where no gradient is recorded."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..support.autodiff.first_order import has_derivative
from ..support.control import deferred
from ..support.memory import require_memory
from . import buffers, kernels
from .buffers import is_tall, needs_grad
from .rows import Rows

_PANEL, _WIDEST = 2048, 256
_THREADED = 2**19  # Multiplications in one product.
Scalar = float | complex


def _fused(block: Tensor, other: Tensor) -> bool:
    """Whether the kernels take a product of these. BLAS is as fast once both sides of the small matrix are long."""
    return (
        is_tall(block.numel())
        and other.ndim == 2
        and other.dtype == block.dtype
        and max(block.shape[-1], other.shape[-1]) <= _WIDEST
        and block.is_contiguous()
        and kernels.suits(block, other)
    )


def _rewards_threads(block: Tensor, other: Tensor) -> bool:
    """`_fused`, for a plain product. A recording makes a short one in less time than threads take to start."""
    entries = block.numel()
    return (entries >= buffers.LARGE_ENTRIES or entries * other.shape[-1] >= _THREADED) and _fused(block, other)


def times(block: Tensor, small: Tensor) -> Tensor:
    """``block @ small``."""
    if block.numel() < buffers.TALL_ENTRIES or small.ndim > 2:
        return block @ small
    if _rewards_threads(block, small):
        return kernels.sum_of_images(block, [kernels.IDENTITY], [small])[0]
    return torch.matmul(block, small, out=buffers.output((*block.shape[:-1], small.shape[-1]), block, small))


def solve_triangular_right(block: Tensor, upper: Tensor, out: Tensor | None = None) -> Tensor:
    """``block @ upper⁻¹`` for a triangular factor with a real diagonal, by substitution, which is stable."""
    if not is_tall(block.numel()):
        return torch.linalg.solve_triangular(upper, block, upper=True, left=False).contiguous()
    out = buffers.empty(block.shape, block) if out is None else out
    if _fused(block, upper) and out.is_contiguous() and not needs_grad(block, upper):
        return kernels.divide(block, upper, out)
    return torch.linalg.solve_triangular(upper, block, upper=True, left=False, out=out)


def add_times(total: Tensor | None, block: Tensor, small: Tensor) -> Tensor:
    """``total + block @ small``. May overwrite ``total``."""
    if total is None:
        return times(block, small)
    if not total.ndim == block.ndim == small.ndim == 2:
        return total + block @ small
    if total.numel() < buffers.TALL_ENTRIES or needs_grad(total, block, small):
        return torch.addmm(total, block, small)
    is_plain = total.dtype == block.dtype and not (total.is_conj() or total.is_neg())
    if _rewards_threads(block, small) and is_plain and alike(total):
        return kernels.sum_of_images(block, [kernels.IDENTITY], [small], (), total)[0]
    return total.addmm_(block, small) if buffers.is_large(total.numel()) else torch.addmm(total, block, small)


def scaled(block: Tensor, weights: Tensor | Scalar) -> Tensor:
    """``block * weights``, entry by entry."""
    if block.numel() < buffers.TALL_ENTRIES or (isinstance(weights, Tensor) and weights.ndim > block.ndim):
        return block * weights
    return torch.mul(block, weights, out=buffers.output(block.shape, block, weights))


def private(block: Tensor) -> Tensor:
    """``block`` in a form that the functions here may overwrite. They leave small ones alone."""
    return scaled(block, 1) if is_tall(block.numel()) else block


def alike(first: Tensor, *others: Tensor) -> bool:
    """Whether the kernels take these blocks entry by entry."""
    same = all((x.shape, x.dtype) == (first.shape, first.dtype) and x.is_contiguous() for x in (first, *others))
    return same and kernels.suits(first, *others)


def combine(base: Tensor, *terms: tuple[float | Tensor, Tensor]) -> Tensor:
    """``base + Σ weight · block`` as a new tensor. A weight is a real number or a scalar tensor."""
    out = None
    if base.numel() >= buffers.TALL_ENTRIES:
        if alike(base, *(block for _, block in terms)) and not needs_grad(*(weight for weight, _ in terms)):
            parts: Any = [(1.0, base), *terms]
            return kernels.combine_blocks(base, [kernels.LinearCombination(parts)])[0][0]
        if all(block.shape == base.shape for _, block in terms):
            out = buffers.output(base.shape, base, *(x for term in terms for x in term))
    for weight, block in terms:
        if isinstance(weight, Tensor):
            base = torch.addcmul(base, block, weight, out=out)
        else:
            base = torch.add(base, block, alpha=weight, out=out)
    return base


def join(*blocks: Tensor) -> Tensor:
    """The blocks side by side, broadcast to one batch shape."""
    shapes = {block.shape[:-1] for block in blocks}
    shape = shapes.pop() if len(shapes) == 1 else torch.broadcast_shapes(*shapes)
    out = buffers.output((*shape, sum(block.shape[-1] for block in blocks)), *blocks)
    return torch.cat([block.expand(*shape, -1) for block in blocks], -1, out=out)


def row_products(a: Tensor, b: Tensor) -> Tensor:
    """Each column of ``a`` times each of ``b``, entry by entry."""
    what = f"the entrywise product of the ranks {a.shape[-1]} and {b.shape[-1]}"
    require_memory(2 * a.numel() * b.shape[-1], a.dtype, a.device, what, "Truncate its factors, or use Pointwise.")
    return (a[..., :, None] * b[..., None, :]).flatten(-2)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """``aᴴ b`` over the local rows."""
    m = a.shape[-2]
    if m < 4 * _PANEL and max(a.numel(), b.numel()) < buffers.TALL_ENTRIES:
        return a.mH @ b
    if _rewards_threads(b, a) and a.is_contiguous():
        return kernels.pairings(a, b, [kernels.IDENTITY])[0]
    if _rewards_threads(a, b):
        return kernels.pairings(b, a, [kernels.IDENTITY])[0].mH.resolve_conj()
    if m < 4 * _PANEL or a.ndim > 2 or b.ndim > 2 or not a.is_cpu:
        return a.mH @ b
    # BLAS shares a product with so small a result badly among threads; a batch of panels it shares well.
    body = m - m % _PANEL
    total = (a[:body].unflatten(0, (-1, _PANEL)).mH @ b[:body].unflatten(0, (-1, _PANEL))).sum(0)
    return total if body == m else torch.addmm(total, a[body:].mH, b[body:])


def squared_norms(block: Tensor) -> Tensor:
    """The squared Frobenius norm of each matrix, over the local rows."""
    if block.ndim == 2 and block.is_contiguous():
        flat = block.view(-1)
        return torch.vdot(flat, flat).real
    return torch.linalg.vector_norm(block, dim=(-2, -1)).square()


def safe_norms(block: Tensor, rows: Rows) -> Tensor:
    """The Frobenius norm of each matrix of a batch in double precision, safe from overflow and underflow. Detached."""
    block = block.detach()
    squares = rows.sum(squared_norms(block))
    floor = 1e-280 if squares.dtype == torch.float64 else 1e-28
    if deferred.check(((squares > floor) & (squares < math.inf)).all()):
        return squares.double().sqrt()
    peak = peaks(block, rows)
    return rows.sum(squared_norms(block / peak)).double().sqrt() * peak[..., 0, 0]


def norms(block: Tensor, rows: Rows) -> list[float]:
    """`safe_norms`, read from the device."""
    with deferred.paused():
        return safe_norms(block, rows).flatten().tolist()


def lengths(block: Tensor, rows: Rows) -> Tensor:
    """`safe_norms` as a ``(..., 1, 1)`` tensor to divide by: one in place of zero."""
    with deferred.paused():
        values = safe_norms(block, rows).to(block.dtype.to_real())[..., None, None]
    return torch.where(values < torch.finfo(block.dtype).tiny, 1, values)


def peaks(block: Tensor, rows: Rows | None = None, dim: tuple[int, ...] = (-2, -1)) -> Tensor:
    """The largest magnitude along ``dim``, as a safe divisor: never zero, and without gradient."""
    block = block.detach()
    if block.numel() < buffers.LARGE_ENTRIES or block.is_complex():
        peak = block.abs().amax(dim, keepdim=True)
    else:  # Two passes cost less than fresh memory for the magnitudes.
        peak = torch.maximum(block.amax(dim, keepdim=True), -block.amin(dim, keepdim=True))
    peak = peak if rows is None else rows.max(peak)
    return torch.where(peak < torch.finfo(peak.dtype).tiny, 1, peak)


def safe_norm(matrix: Tensor, dim: tuple[int, ...] = (-2, -1)) -> Tensor:
    """The differentiable 2-norm of a small tensor along ``dim``, which is kept with length 1."""
    peak = peaks(matrix, dim=dim)
    return torch.linalg.vector_norm(matrix / peak, dim=dim, keepdim=True) * peak


def block_norm(block: Tensor) -> Tensor:
    """`safe_norm` for a block of any height. A large one takes one pass and no temporary."""
    if not block.is_cpu or not buffers.rewards_branching(block.numel()) or needs_grad(block):
        return safe_norm(block)
    with deferred.paused():
        return safe_norms(block, Rows.whole(block.shape[-2])).to(block.dtype.to_real())[..., None, None]


def are_finite(block: Tensor) -> Tensor:
    """Whether each matrix of a batch is finite. A finite sum proves that for a large one, with no temporary."""
    if block.is_cpu and buffers.rewards_branching(block.numel()) and (found := block.sum((-2, -1)).isfinite()).all():
        return found
    return block.isfinite().all(-1).all(-1)


def as_real(block: Tensor) -> Tensor:
    """A complex block as a real one of twice the width, on which a real operator acts alike."""
    return torch.view_as_real(block.resolve_conj().contiguous()).flatten(-2)


def as_complex(block: Tensor) -> Tensor:
    """The inverse of `as_real`."""
    return torch.view_as_complex(block.contiguous().unflatten(-1, (-1, 2)))


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def left_times(matrix: Tensor, block: Tensor) -> Tensor:
    """``matrix @ block``, without the copies that `torch.matmul` makes of a batch."""
    shape = *block.shape[:-2], matrix.shape[-2], block.shape[-1]
    if matrix.ndim == 2 < block.ndim and block.shape[-1] == 1:
        return times(block.reshape(-1, block.shape[-2]), matrix.mT).view(shape)
    if block.numel() < buffers.TALL_ENTRIES or matrix.ndim > 2:
        return matrix @ block
    stacked = block.reshape(-1, *block.shape[-2:])
    out = buffers.output((len(stacked), *shape[-2:]), block, matrix)
    if len(stacked) == 1:
        return torch.mm(matrix, stacked[0], out=None if out is None else out[0]).view(shape)
    return torch.bmm(matrix.expand(len(stacked), -1, -1), stacked, out=out).view(shape)


def sparse_times(matrix: Tensor, block: Tensor) -> Tensor:
    """``matrix @ block`` for a sparse matrix and any batch of blocks."""
    columns = block.movedim(-2, 0)
    product = torch.sparse.mm(matrix, columns.reshape(len(columns), -1).resolve_conj())
    return product.reshape(-1, *columns.shape[1:]).movedim(0, -2)


def scatter(total: Tensor, places: Tensor, block: Tensor) -> Tensor:
    """``index_add`` along the rows, in the form that is deterministic on a GPU too."""
    if block.is_cpu:
        return total.index_add(-2, places, block)
    return total.movedim(-2, 0).index_put((places,), block.movedim(-2, 0), accumulate=True).movedim(0, -2)


def add_scaled(total: Tensor | None, block: Tensor, weight: Tensor | Scalar = 1) -> Tensor:
    """``total + weight * block``. May overwrite ``total``."""
    if total is None:
        return scaled(block, weight)
    reuse = is_tall(total.numel()) and total.shape == block.shape and not needs_grad(total, block, weight)
    if isinstance(weight, Tensor):
        return torch.addcmul(total, block, weight, out=total if reuse and weight.ndim <= total.ndim else None)
    return torch.add(total, block, alpha=weight, out=total if reuse else None)


def fill_rows(first: Tensor, rest: Iterable[Tensor], count: int) -> Tensor:
    """A block of ``count`` rows from its consecutive bands, of which only one is alive at a time."""
    if first.shape[-2] == count:
        return first.contiguous()
    if has_derivative(first):
        return torch.cat([first, *rest], -2)
    result, start = buffers.empty((*first.shape[:-2], count, first.shape[-1]), first), 0
    for band in itertools.chain([first], rest):
        result[..., start : start + band.shape[-2], :] = band
        start += band.shape[-2]
    return result
