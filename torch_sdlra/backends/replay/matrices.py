"""The interpreter's instructions for matrix products and decompositions. The rules are as in `lowering`."""

from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from . import codes as c
from .assembler import MOST_GENERAL, Assembler, Declined
from .foreign import by_columns, call, leading
from .lowering import lowers
from .views import View

# Multiplications in one product: from the first count BLAS pays for its packing, and from the second threads do.
_PACKED, _THREADED = 2**19, 2**24
_NARROW = 8  # Below this size, one call of BLAS is quicker than two real products and their sum.
_WORK = 64  # LAPACK's work space, in rows or columns.


@lowers("mm", "bmm")
def _product(asm: Assembler, out: View, a: View, b: View) -> None:
    out, a, b = (x.unsqueezed(0) if len(x.shape) == 2 else x for x in (out, a, b))
    (batch, m, n), k = out.shape, a.shape[-1]
    if not k or out.dtype.to_real() != asm.real or not out.has_contiguous_rows() or a.neg or b.neg:
        raise Declined
    if not out.dtype.is_complex and (table := _compressed_rows(asm, a)):
        b = b if b.has_contiguous_rows() else asm.packed(b)
        return asm.emit(c.SPARSE, [batch, m, n, out, *out.strides[:2], b, *b.strides[:2], *table], out)
    if batch * m * n * k >= _THREADED and torch.get_num_threads() > 1:
        raise Declined
    if out.dtype == torch.complex128 and min(m, n, k) >= _NARROW and m * n * k < _PACKED and out.size <= MOST_GENERAL:
        return _by_real_products(asm, out, a, b)
    if out.dtype.is_complex or (m * n * k >= _PACKED and min(m, n) > 32):
        return _by_blas(asm, out, a, b)
    if n == 1 and a.has_contiguous_rows():
        b = b.transposed if b.transposed.has_contiguous_rows() else asm.packed(b.transposed)
        loops = [
            (1, 0, 0, 0),
            (batch, out.strides[0], a.strides[0], b.strides[0]),
            (m, out.strides[1], a.strides[1], 0),
        ]
        return asm.emit_nest(c.DOTS, [*loops, (k, 0, 1, 1)], [out, a, b])
    if n == 1 < m and out.transposed.has_contiguous_rows() and a.transposed.has_contiguous_rows():
        out, a, b, m, n = out.transposed, b.transposed, a.transposed, n, m
    b = b if b.has_contiguous_rows() else asm.packed(b)
    asm.emit(c.PRODUCT, [batch, m, n, k, out, *out.strides[:2], a, *a.strides, b, *b.strides[:2]], out)


def _compressed_rows(asm: Assembler, a: View) -> list[View]:
    """The row starts, columns and values of a constant matrix that is mostly zeros, as a stencil's is. Else nothing."""
    if (storage := a.buffer.constant) is None or (a.shape[0] > 1 and a.strides[0]) or a.shape[2] < 8:
        return []
    if a not in asm.tables:
        asm.tables[a] = list(map(asm.hold, _compress(a.tensor(storage))))
        asm.prologue.derive(_compress, a, asm.tables[a])
    return asm.tables[a]


def _compress(matrices: Tensor) -> list[Tensor]:
    if 4 * int(matrices[0].count_nonzero()) > matrices[0].numel():
        return []
    matrix = scipy.sparse.csr_array(matrices[0].numpy())
    return [torch.tensor(matrix.indptr).long(), torch.tensor(matrix.indices).long(), torch.tensor(matrix.data)]


def _by_real_products(asm: Assembler, out: View, a: View, b: View) -> None:
    """Re(a)·b + i·Im(a)·b, in which a complex row is a real one of twice the length."""
    b = b if b.has_contiguous_rows() and not b.conj else asm.packed(b)
    (batch, m, n), k, parts, right = out.shape, a.shape[-1], a.as_real(), b.as_real()
    first, second = (asm.scratch(out.shape, out.dtype) for _ in range(2))
    for shift, target in enumerate((first.as_real(), second.as_real())):
        left = parts.laid_out((), (), shift), *parts.strides[:3]
        asm.emit(c.PRODUCT, [batch, m, 2 * n, k, target, *target.strides[:2], *left, right, *right.strides[:2]], target)
    asm.affine(out, second, addend=first, x=-1j if a.conj else 1j)


def _by_blas(asm: Assembler, out: View, a: View, b: View) -> None:
    """BLAS stores by columns, so it computes outᵀ = bᵀ aᵀ."""

    def operand(x: View) -> tuple[str, View, int | None]:
        if leading(x.transposed) and not x.conj:
            return "N", x, leading(x.transposed)
        return ("C" if x.conj else "T", x, leading(x)) if leading(x) else operand(asm.packed(x))

    (first, *of_b), (second, *of_a), (_, m, n) = operand(b), operand(a), out.shape
    sizes = n, m, a.shape[-1]
    call(asm, "gemm", out, first, second, *sizes, 1.0, *of_b, *of_a, 0.0, out, leading(out.transposed), writes=[out])


@lowers("addmm", "baddbmm")
def _(asm: Assembler, out: View, addend: View, a: View, b: View, beta: complex = 1, alpha: complex = 1) -> None:
    _product(asm, out, a, b)
    asm.affine(out, out, addend=addend if beta else 0, x=alpha, y=beta)


@lowers("mv")
def _(asm: Assembler, out: View, a: View, b: View) -> None:
    _product(asm, out.unsqueezed(1), a, b.unsqueezed(1))


@lowers("dot")
def _dot(asm: Assembler, out: View, a: View, b: View) -> None:
    _product(asm, out.laid_out((1, 1), (1, 1)), a.unsqueezed(0), b.unsqueezed(1))


@lowers("vdot")
def _(asm: Assembler, out: View, a: View, b: View) -> None:
    _dot(asm, out, a._replace(conj=a.dtype.is_complex and not a.conj), b)


def _stored(*views: View) -> None:
    if not all(leading(x) and not x.conj for x in views):
        raise Declined


def _work(asm: Assembler, like: View, count: int, dtype: torch.dtype | None = None) -> View:
    """Work space that all matrices of a batch share."""
    batch = like.shape[:-2]
    return asm.scratch((count,), dtype or like.dtype).laid_out((*batch, count), (*[0] * len(batch), 1))


def _clear_triangle(asm: Assembler, matrix: View, lower: bool) -> None:
    m, n = matrix.shape[-2:]
    if (m if lower else n) > 1:
        part = matrix.narrowed(-2, 1, m - 1) if lower else matrix.narrowed(-1, 1, n - 1)
        sizes = part.shape[-2:]
        call(asm, "laset", part, "L" if lower else "U", *sizes, 0.0, 0.0, part, leading(matrix), writes=[part])


@lowers("linalg_cholesky_ex")
def _(asm: Assembler, out: View, info: View, a: View, upper: bool = False, check_errors: bool = False) -> None:
    _stored(out)
    asm.copy(out, a)
    call(asm, "potrf", out, "U" if upper else "L", a.shape[-1], out, leading(out), info, writes=[out, info])
    _clear_triangle(asm, out, lower=upper)
    if check_errors:
        asm.require_all(info, 0)


@lowers("linalg_inv_ex")
def _(asm: Assembler, out: View, info: View, a: View, check_errors: bool = False) -> None:
    _stored(out)
    n, pivots, spare = a.shape[-1], asm.scratch(a.shape[:-1], torch.int32), _work(asm, a, 1, torch.int32)
    factors = by_columns(asm, a)
    call(asm, "getrf", out, n, n, factors, n, pivots, info, writes=[factors, pivots, info])
    call(asm, "laset", out, "A", n, n, 0.0, 1.0, out, leading(out), writes=[out])
    call(asm, "getrs", out, "N", n, n, factors, n, pivots, out, leading(out), spare, writes=[out])
    if check_errors:
        asm.require_all(info, 0)


@lowers("_linalg_check_errors")
def _(asm: Assembler, info: View, name: str, is_matrix: bool) -> None:
    asm.require_all(info, 0)


@lowers("linalg_solve_triangular")
def _(asm: Assembler, out: View, a: View, b: View, upper: bool, left: bool = True, unitriangular: bool = False) -> None:
    asm.copy(out._replace(conj=False), b._replace(conj=b.conj != out.conj))
    a = a._replace(conj=a.conj != out.conj)
    if not leading(out):  # Solve the transposed system.
        out, a, upper, left = out.transposed, a.transposed, not upper, not left
    _stored(out := out._replace(conj=False))
    letter = "N"
    if leading(a.transposed) and (a.conj or not leading(a)):
        letter, a, upper = "C" if a.conj else "T", a.transposed, not upper
    elif a.conj or not leading(a):
        a = by_columns(asm, a)
    a = a.laid_out(shape := (*out.shape[:-2], *a.shape[-2:]), (*a.strides_for(shape)[:-2], *a.strides[-2:]))
    letters = "L" if left else "R", "U" if upper else "L", letter, "U" if unitriangular else "N"
    call(asm, "trsm", out, *letters, *out.shape[-2:], 1.0, a, leading(a), out, leading(out), writes=[out])


@lowers("linalg_qr")
def _(asm: Assembler, basis: View, upper: View, a: View, mode: str = "reduced") -> None:
    m, n = a.shape[-2:]
    if mode == "complete" or m < n:
        raise Declined
    if mode == "r":
        basis = by_columns(asm, a)
    else:
        asm.copy(basis, a, always=True)
    _stored(basis, upper)
    scales, spare = asm.scratch((*a.shape[:-2], n), a.dtype), _work(asm, a, 1, torch.int32)
    rest = basis, leading(basis), scales, _work(asm, a, _WORK * n), _WORK * n, spare
    call(asm, "geqrf", basis, m, n, *rest, writes=[basis, scales])
    asm.copy(upper, basis.narrowed(-2, 0, n), always=True)
    _clear_triangle(asm, upper, lower=True)
    if mode != "r":
        call(asm, "ungqr" if a.dtype.is_complex else "orgqr", basis, m, n, n, *rest, writes=[basis])


@lowers("_linalg_svd")
def _(
    asm: Assembler, left: View, values: View, right: View, a: View, full: bool = False, uv: bool = True, **driver: Any
) -> None:
    m, n = a.shape[-2:]
    small, large, matrix = min(m, n), max(m, n), by_columns(asm, a)
    asm.require_finite(matrix)  # LAPACK may not return from an infinity.
    if uv:
        _stored(left, right)
    vectors = (left, leading(left), right, leading(right)) if uv else (_work(asm, a, 1), 1) * 2
    size, info = 4 * small * (small + 2) + 2 * _WORK * large, asm.scratch(a.shape[:-2], torch.int32)
    work = [_work(asm, a, size), size, _work(asm, a, 8 * small, torch.int32)]
    if a.dtype.is_complex:
        work.insert(2, _work(asm, a, small * (5 * small + 2 * large + 7), values.dtype))
    job = "N" if not uv else "A" if full else "S"
    call(asm, "gesdd", matrix, job, m, n, matrix, m, values, *vectors, *work, info, writes=[left, values, right, info])
    asm.require_all(info, 0)
