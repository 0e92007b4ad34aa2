"""Arithmetic on tall blocks ``(..., m, r)``, into pooled buffers where no gradient is recorded."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.autodiff.first_order import has_derivative
from ..support.cache import constant_table
from ..support.memory import require_memory
from . import adjoints, buffers, kernels
from .buffers import is_large, needs_grad
from .rows import Rows

_PANEL, _WIDEST = 2048, 256
# The entries of a block, and the multiplications of a product, below which PyTorch's call is the faster.
_FEW_ENTRIES, _KERNEL_WORK = 2**11, 2**15
# `multiply` gives its kernel the products with so many multiplications, and with a side above this length.
_TINY_WORK, _SMALL_WORK, _SERIAL_SIDE = 2**10, 2**21, 16
Scalar = float | complex


_IDENTITY = None, None, 1.0


def _rewards_kernel(block: Tensor, other: Tensor) -> bool:
    """Whether a kernel's product of these is faster than PyTorch's, which is slow where the result or the sum is thin.

    PyTorch's call costs less, and it is as fast once both sides of the small matrix are long.
    """
    width, columns = block.shape[-1], other.shape[-1]
    return block.numel() * columns >= _KERNEL_WORK and max(width, columns) <= _WIDEST and block.is_contiguous()


def _is_small(block: Tensor, other: Tensor) -> bool:
    """Whether their product is one for `multiply`."""
    entries = block.numel()
    is_light = entries < buffers.LARGE_ENTRIES and entries * other.shape[-1] < kernels.THREADED_WORK
    return entries < _FEW_ENTRIES or (is_light and block.ndim == 2 and block.is_floating_point())


def _add_times(total: Tensor | None, block: Tensor, small: Tensor) -> Tensor | None:
    """`add_times` by the kernels, or None if they do not take it."""
    shape = *block.shape[:-1], small.shape[-1]
    if not _rewards_kernel(block, small) or (total is not None and total.shape != shape):
        return None
    if not (kernels.suits(block, small) if total is None else kernels.suits(block, small, total)):
        return adjoints.sum_products(block, [(None, small, 1.0)], total) if is_large(block.numel()) else None
    table = kernels.tabulate([(None, small, 1.0)], block, shape[-1])
    return None if table is None else kernels.add_table(table, block, shape, total, overwrites=True)


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` for small matrices. PyTorch's BLAS shares their product among threads, which doubles its time."""
    if a.ndim == b.ndim == 2:
        (m, depth), (rows, n) = a.shape, b.shape
        is_worthy = _TINY_WORK <= m * depth * n <= _SMALL_WORK and m > 1 < n and depth == rows <= _WIDEST
        is_worthy = is_worthy and (m > _SERIAL_SIDE or depth > _SERIAL_SIDE or n > _SERIAL_SIDE)
        if is_worthy and (product := kernels.multiply_small(a, b, 1, m, depth, n)) is not None:
            return product
    elif a.ndim == b.ndim == 3 and (members := a.shape[0]) == b.shape[0]:
        (_, m, depth), (_, rows, n) = a.shape, b.shape
        is_worthy = _KERNEL_WORK <= members * m * depth * n <= _SMALL_WORK and m > 1 < n and depth == rows <= _WIDEST
        product = kernels.multiply_small(a, b, members, m, depth, n) if is_worthy else None
        return a.bmm(b) if product is None else product  # `matmul` would add four views to the graph.
    return a.matmul(b)


def times(block: Tensor, small: Tensor) -> Tensor:
    """``block @ small``."""
    if small.ndim == 1 or _is_small(block, small):
        return multiply(block, small)
    if (result := _add_times(None, block, small)) is not None:
        return result
    out = None if small.ndim > 2 else buffers.output((*block.shape[:-1], small.shape[-1]), block, small)
    return multiply(block, small) if out is None else torch.matmul(block, small, out=out)


def solve_triangular_right(block: Tensor, upper: Tensor, out: Tensor | None = None) -> Tensor:
    """``block @ upper⁻¹`` for a triangular factor with a real diagonal, by substitution, which is stable."""
    is_fused = block.ndim == upper.ndim == 2 and block.shape[-1] <= _WIDEST and kernels.suits(block, upper)
    if not is_fused and (not is_large(block.numel()) or needs_grad(block, upper)):
        return torch.linalg.solve_triangular(upper, block, upper=True, left=False).contiguous()
    out = buffers.empty(block.shape, block) if out is None else out
    if is_fused and out.is_contiguous():
        return kernels.divide(block, upper, out)
    return torch.linalg.solve_triangular(upper, block, upper=True, left=False, out=out)


def invert_triangular(upper: Tensor) -> Tensor:
    return solve_triangular_right(identity(upper.shape[-1], upper), upper)


def add_times(total: Tensor | None, block: Tensor, small: Tensor) -> Tensor:
    """``total + block @ small``. May overwrite ``total``."""
    if total is None:
        return times(block, small)
    if total.numel() < buffers.TALL_ENTRIES and _is_small(block, small):
        return total + multiply(block, small)
    if block.numel() >= _FEW_ENTRIES and (result := _add_times(total, block, small)) is not None:
        return result
    if not total.ndim == block.ndim == small.ndim == 2:
        return total + multiply(block, small)
    if is_large(total.numel()) and not needs_grad(total, block, small):
        return total.addmm_(block, small)
    return torch.addmm(total, block, small)


def scaled(block: Tensor, weights: Tensor | Scalar) -> Tensor:
    """``block * weights``, entry by entry."""
    if block.numel() < buffers.LARGE_ENTRIES or (isinstance(weights, Tensor) and weights.ndim > block.ndim):
        return block * weights
    return torch.mul(block, weights, out=buffers.output(block.shape, block, weights))


def private(block: Tensor) -> Tensor:
    """``block`` in a form that the functions here may overwrite. They leave small ones alone."""
    return scaled(block, 1) if is_large(block.numel()) else block


def combine(base: Tensor, *terms: tuple[float | Tensor, Tensor]) -> Tensor:
    """``base + Σ weight · block`` as a new tensor. A weight is a real number or a scalar tensor."""
    out = None
    if terms and is_large(base.numel()) and all(x.shape == base.shape for _, x in terms):
        weights, blocks = zip((1.0, base), *terms, strict=True)
        is_plain = all(x.dtype is base.dtype and kernels.is_plain(x) for x in blocks)
        if is_plain and not any(isinstance(x, Tensor) for x in weights):
            is_trained = needs_grad(*blocks)
            return adjoints.Combination.run(weights, *blocks) if is_trained else kernels.combine(weights, blocks)
        out = buffers.output(base.shape, *blocks, *weights)
    for weight, block in terms:
        if isinstance(weight, Tensor):
            base = torch.addcmul(base, block, weight, out=out)
        else:
            base = torch.add(base, block, alpha=weight, out=out)
    return base


def join(*blocks: Tensor) -> Tensor:
    """The blocks side by side, broadcast to one batch shape."""
    shapes = {block.shape[:-1] for block in blocks}
    if len(shapes) > 1:
        return join(*(block.expand(*np.broadcast_shapes(*shapes), -1) for block in blocks))
    out = buffers.output((*shapes.pop(), sum([block.shape[-1] for block in blocks])), *blocks)
    return torch.cat(blocks, -1, out=out)


def row_products(a: Tensor, b: Tensor) -> Tensor:
    """Each column of ``a`` times each of ``b``, entry by entry."""
    if is_large(entries := a.numel() * b.shape[-1]):
        what = f"the entrywise product of the ranks {a.shape[-1]} and {b.shape[-1]}"
        require_memory(2 * entries, a.dtype, a.device, what, "Truncate its factors, or use Pointwise.")
    return (a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """``aᴴ b`` over the local rows."""
    m = a.shape[-2]
    if a.numel() < _FEW_ENTRIES > b.numel() or (m <= _WIDEST and _is_small(a, b)):
        return multiply(a.mH, b)
    if _rewards_kernel(b, a) and a.is_contiguous() and a.shape[:-1] == b.shape[:-1]:
        if kernels.suits(b, a):
            return kernels.pair_images(kernels.tabulate([_IDENTITY], b, b.shape[-1]), a, b).squeeze(-3)  # type: ignore[arg-type]
        if is_large(b.numel()) and (paired := adjoints.pairings(a, [None], b)) is not None:
            return paired[0]
    if m < 4 * _PANEL or a.ndim > 2 or b.ndim > 2 or not a.is_cpu:
        return multiply(a.mH, b)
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


def _measure(block: Tensor, rows: Rows | None) -> np.ndarray | None:
    """The norms of the members as a vector, if the kernel finds them."""
    return kernels.measure(block) if (rows is None or not rows.distributed) and kernels.is_plain(block) else None


def safe_norms(block: Tensor, rows: Rows | None = None) -> Tensor:
    """The Frobenius norm of each matrix of a batch in double precision, safe from overflow and underflow. Detached."""
    if (found := _measure(block, rows)) is not None:
        return torch.from_numpy(found.reshape(block.shape[:-2]))
    block, rows = block.detach(), rows or Rows.whole(block.shape[-2])
    if block.is_cpu or is_large(block.numel()):  # On a GPU, a small block's second pass costs less than this read.
        squares = rows.sum(squared_norms(block))
        if ((squares > (1e-280 if squares.dtype == torch.float64 else 1e-28)) & (squares < math.inf)).all():
            return squares.double().sqrt()
    peak = peaks(block, rows)
    return rows.sum(squared_norms(block / peak)).double().sqrt() * peak[..., 0, 0]


def norms(block: Tensor, rows: Rows | None = None) -> list[float]:
    """`safe_norms`, read from the device."""
    found = _measure(block, rows)
    return (safe_norms(block, rows).flatten() if found is None else found).tolist()


def lengths(block: Tensor, rows: Rows | None = None) -> Tensor:
    """`safe_norms` as a ``(..., 1, 1)`` tensor to divide by: one in place of zero."""
    values = safe_norms(block, rows).to(block.dtype.to_real())[..., None, None]
    return torch.where(values < torch.finfo(block.dtype).tiny, 1, values)


def find_reciprocals(block: Tensor, rows: Rows | None = None) -> Tensor | float:
    """1 / `lengths`. For one matrix on a CPU it is a number, which spares the operations on tensors."""
    if block.ndim > 2 or not block.is_cpu:
        return 1 / lengths(block, rows)
    (norm,) = norms(block, rows)
    return 1.0 if norm < torch.finfo(block.dtype).tiny else 1 / norm


def for_members(values: list[float], like: Tensor) -> Tensor | float:
    """One number for each member of ``like``, in a form that multiplies it."""
    return values[0] if like.ndim == 2 else like.real.new_tensor(values).view(*like.shape[:-2], 1, 1)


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
    if kernels.suits(matrix) and (dim == (-2, -1) or matrix.ndim == 1):
        found = kernels.measure(matrix if len(dim) == 2 else matrix[None]).reshape(*matrix.shape[:-2], *[1] * len(dim))
        return torch.from_numpy(found).to(matrix.dtype.to_real())
    peak = peaks(matrix, dim=dim)
    return torch.linalg.vector_norm(matrix / peak, dim=dim, keepdim=True) * peak


def are_finite(block: Tensor) -> Tensor:
    """Whether each matrix of a batch is finite. A finite norm proves that, with no temporary."""
    if (found := _measure(block, None)) is not None and (finite := np.isfinite(found)).all():
        return torch.from_numpy(finite.reshape(block.shape[:-2]))
    return block.isfinite().all(-1).all(-1)


def is_finite(block: Tensor, rows: Rows | None = None) -> bool:
    """Whether all of ``block`` is finite, on all processes."""
    if (found := _measure(block, rows)) is not None:
        return math.isfinite(sum(found.tolist())) or bool(block.isfinite().all())
    total = block.detach().sum()
    return bool((total if rows is None else rows.sum(total)).isfinite()) or all(map(math.isfinite, norms(block, rows)))


@constant_table
def as_constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A small tensor that is uploaded to a GPU only once. It must not be written to."""
    return torch.tensor(values, dtype=dtype, device=device)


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
    if matrix.ndim > 2 or (block.ndim == 2 and block.numel() < buffers.LARGE_ENTRIES):
        return multiply(matrix, block)
    shape = *block.shape[:-2], matrix.shape[-2], block.shape[-1]
    if block.ndim > 2 and block.shape[-1] == 1:
        return times(block.reshape(-1, block.shape[-2]), matrix.mT).view(shape)
    stacked = block.reshape(-1, *block.shape[-2:])
    out = buffers.output((count := stacked.shape[0], *shape[-2:]), block, matrix)
    if count == 1 and out is not None:
        return torch.mm(matrix, stacked[0], out=out[0]).view(shape)
    matrices = matrix.expand(count, -1, -1)
    return (multiply(matrices, stacked) if out is None else torch.bmm(matrices, stacked, out=out)).view(shape)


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
    reuse = is_large(total.numel()) and total.shape == block.shape and not needs_grad(total, block, weight)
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
