"""The kernels on tensors. To them a complex block is a real one of twice the width, and a batch is one long block."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.checks import DTYPES
from .. import buffers
from .loader import loader
from .tables import EMPTY, Table, laid_out, suits

# For each dtype: an array that selects the kernels of its precision, and the real numbers in an entry.
_SINGLE, _DOUBLE = np.zeros(0, np.float32), np.zeros(0)
_FORMS = {x: (_DOUBLE if x.to_real() == torch.float64 else _SINGLE, 1 + x.is_complex) for x in DTYPES}
_ONE_SLOPE, _NO_SQUARES, NO_LINK = np.zeros((1, 2)), np.zeros((0, 0)), np.zeros(1, np.int64)


def bind_stages(
    table: Table, block: Tensor, width: int, places: np.ndarray, rule: np.ndarray, h: float, squares: np.ndarray
) -> tuple[Any, tuple[Any, ...]]:
    """`sums.take_stages`, and its arguments from ``places`` on. It takes blocks like ``block`` to ``width`` columns."""
    (like, unit), shape, entries = _FORMS[block.dtype], block.shape, block.numel()
    kernel, workers = loader.bind("sums.take_stages", entries * unit * (width * unit * table.layers + 8))
    m, r = shape[-2], shape[-1]
    return kernel, (places, rule, h, squares, entries // (m * r), m, r * unit, width * unit, unit, like, workers)


def add_table(table: Table, block: Tensor, shape: Sequence[int], total: Tensor | None, overwrites: bool) -> Tensor:
    """``total`` plus the sum that the ``table`` describes. If it ``overwrites``, a large total takes the result."""
    block, total = laid_out(block), None if total is None else laid_out(total)
    out = total if total is not None and overwrites and buffers.is_large(total.numel()) else buffers.empty(shape, block)
    places = np.array((0 if total is None else total.data_ptr(), 0, 0, 0, block.data_ptr(), out.data_ptr(), 0))
    kernel, rest = bind_stages(table, block, shape[-1], places, _ONE_SLOPE, 0.0, _NO_SQUARES)
    kernel(table.terms, table.pieces, 0, 1, NO_LINK, *rest)
    return out


def multiply_small(a: Tensor, b: Tensor, members: int, m: int, depth: int, n: int) -> Tensor | None:
    """``a @ b`` for matrices of m × depth and depth × n, or batches of them. None unless they suit, and are real."""
    is_real = (dtype := a.dtype) is torch.float64 or dtype is torch.float32
    if not (is_real and suits(a, b)) or a.is_neg() or b.is_neg():
        return None
    first, second, kernel = a.stride(), b.stride(), loader.bind("sums.multiply_small", 0)[0]
    if len(first) == 2:
        out, first, second = a.new_empty(m, n), (0, *first), (0, *second)
    else:
        out = a.new_empty(members, m, n)
    kernel(a.data_ptr(), first, b.data_ptr(), second, out.data_ptr(), (members, m, depth, n), _FORMS[dtype][0])
    return out


def combine(weights: Sequence[float], blocks: Sequence[Tensor]) -> Tensor:
    """Σ weight · block, as the argument that follows a stage whose slopes are all known."""
    (start, *others), count = map(laid_out, blocks), len(blocks) - 1
    out, rule = buffers.empty(start.shape, start), np.tile(np.array(weights, float), (count, 1))
    places = np.array((0, 0, 0, start.data_ptr(), *(k for x in others for k in (0, x.data_ptr(), out.data_ptr()))))
    kernel, rest = bind_stages(EMPTY, start, start.shape[-1], places, rule, 1.0, _NO_SQUARES)
    kernel(b"", b"", count - 1, count, NO_LINK, *rest)
    return out


def pair_images(table: Table, test: Tensor, block: Tensor, mixer: Tensor | None = None) -> Tensor:
    """mixer · testᴴ · image for each layer of the ``table``, as ``(..., layers, s, r)``. The batches are equal."""
    (like, unit), (*batch, m, r), s = _FORMS[block.dtype], block.shape, test.shape[-1]
    first = laid_out(block)
    second, mixer = first if test is block else laid_out(test), None if mixer is None else laid_out(mixer)
    out, members = block.new_empty(*batch, table.layers, s, r), math.prod(batch)
    places = first.data_ptr(), second.data_ptr(), 0 if mixer is None else mixer.data_ptr(), out.data_ptr()
    kernel, workers = loader.bind("sums.pair_images", members * m * r * s * unit * unit * table.layers)
    kernel(table.terms, table.pieces, *places, members, m, r * unit, s * unit, unit, like, workers)
    return out


class Update(NamedTuple):
    """block = ``basis`` · ``coefficients``, where each member has as many columns as its rank, and then zeros.

    Unless a member has such zeros, the Gram matrix, its Cholesky factor and its inverse are valid. So are the bounds
    on the Gram matrices: the ``largest`` and the ``least`` on their norms, and the ``condition``.
    """

    basis: Tensor
    coefficients: Tensor
    gram: Tensor
    cholesky: Tensor
    inverse: Tensor
    ranks: list[int]
    largest: float
    least: float
    condition: float


def update_basis(
    block: Tensor,
    sketched: Tensor | None,
    floor: float = 0.0,
    columnwise: bool = False,
    pivots: bool = True,
    polishes: bool = False,
    narrows: bool = False,
    out: Tensor | None = None,
) -> Update:
    """See `factors.update_basis`. Without ``sketched`` the basis is ``block``, and the coefficients are void."""
    (like, unit), (*batch, m, width) = _FORMS[block.dtype], block.shape
    source, members, smalls = laid_out(block), math.prod(batch), block.new_empty(4, *batch, width, width)
    basis, place, size = block, 0, 0
    if sketched is not None:
        sketched = source if sketched is block else laid_out(sketched)
        basis = buffers.empty((*batch, m, width), block) if out is None else out
        place, size = sketched.data_ptr(), sketched.shape[-2]
    places = source.data_ptr(), place, basis.data_ptr(), smalls.data_ptr()
    (kernel, workers), report = loader.bind("factors.update_basis", 2 * m * (width * unit) ** 2), np.empty(members + 3)
    kernel(*places, members, m, width, size, unit, floor, columnwise, pivots, polishes, narrows, report, like, workers)
    found = report.tolist()
    ranks, bounds = list(map(int, found[:-3])), found[-3:]
    if not narrows or not 0 < (rank := ranks[0]) < width:
        gram, cholesky, inverse, coefficients = smalls.unbind()
        return Update(basis, coefficients, gram, cholesky, inverse, ranks, *bounds)
    ones = [1] * len(batch)
    gram, cholesky, inverse = smalls.as_strided((3, *ones, rank, rank), (width * width, *ones, rank, 1)).unbind()
    basis = basis.as_strided((*ones, m, rank), (*ones, rank, 1))
    return Update(basis, smalls[3, ..., :rank, :], gram, cholesky, inverse, ranks, *bounds)


def measure_core(left: Tensor, core: Tensor, right: Tensor) -> Any:
    """The two rows of `factors.measure_core`, for triangular factors with the batch of the ``core``."""
    (like, unit), (*batch, m, n) = _FORMS[core.dtype], core.shape
    held = laid_out(left), laid_out(core), laid_out(right)
    report = np.empty((2, math.prod(batch)))
    loader.bind("factors.measure_core", 0)[0](*map(Tensor.data_ptr, held), m, n, unit, report, like)
    return report.tolist()


def divide(block: Tensor, upper: Tensor, out: Tensor) -> Tensor:
    """``block @ upper⁻¹`` by substitution, into a contiguous ``out``. The diagonal of ``upper`` is real."""
    (like, unit), (m, width), block, upper = _FORMS[block.dtype], block.shape, laid_out(block), laid_out(upper)
    places = block.data_ptr(), upper.data_ptr(), out.data_ptr()
    kernel, workers = loader.bind("factors.divide", m * (width * unit) ** 2)
    kernel(*places, m, width, unit, like, workers)
    return out


def measure(block: Tensor) -> np.ndarray:
    """The Frobenius norm of each matrix of a batch, as a vector."""
    (like, unit), (*batch, m, r), block = _FORMS[block.dtype], block.shape, laid_out(block)
    norms = np.empty(math.prod(batch))
    loader.bind("reductions.measure", 0)[0](block.data_ptr(), m * r * unit, norms, like)
    return norms


def fold(block: Tensor, signs: Tensor, shifts: Tensor, start: int, panel: int) -> Tensor:
    """See `reductions.fold`, for a real block."""
    block, signs, (*batch, m, r) = laid_out(block), laid_out(signs), block.shape
    out, table, size = block.new_empty((*batch, panel, r)), shifts.contiguous().numpy(), block.element_size()
    kernel, workers = loader.bind("reductions.fold", 8 * m * r)
    for k in range(math.prod(batch)):
        places = block.data_ptr() + k * m * r * size, signs.data_ptr(), table, out.data_ptr() + k * panel * r * size
        kernel(*places, start, m, r, panel, _FORMS[block.dtype][0], workers)
    return out


def find_row_forms(left: Tensor, smalls: Tensor, right: Tensor) -> Tensor:
    """The diagonals of left · smallₖ · rightᴴ, as ``(k, m)``."""
    (like, unit), (m, r), s = _FORMS[left.dtype], left.shape, right.shape[-1]
    smalls = torch.cat([smalls, -1j * smalls]) if unit == 2 else smalls  # The real, and then the imaginary parts.
    tensors: Sequence[Tensor] = [*map(laid_out, (left, smalls, right)), left.real.new_empty(len(smalls), m)]
    places = (x.data_ptr() for x in tensors)
    loader.bind("reductions.find_row_forms", 0)[0](*places, len(smalls), m, r * unit, s * unit, unit, like)
    return torch.complex(*tensors[-1].chunk(2)) if unit == 2 else tensors[-1]
