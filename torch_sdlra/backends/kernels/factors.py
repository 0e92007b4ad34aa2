"""The kernels of a basis update: the QR of a sketch with its rank, the division of the block, and the Gram matrix."""

import math
from typing import Any

import numpy as np
from numba import prange

from .compilation import allocating, compiled, entry, threaded
from .records import ADD, ROWS, SET, SLACK
from .tiles import begin, clear, dot, embed, join_parts, multiply, pad, pair, product, request, scale, share
from .vectors import address_of, at, fma, keep, length, load, pointer, store, total, zeros

# Numba compiles again only when this file changes. A test keeps this digest of the files that it calls up to date.
HELPERS = "1adb26ba5823"

_CHUNK = 48  # The rows that are divided together: three registers of the widest kind.
# The columns that the sketch reports as null may truly be this many times as large as the floor.
_DISTORTION = 8.0


@compiled
def _remove(count: int, first: Any, real: Any, second: Any, imag: Any, column: Any) -> Any:
    """Subtract real · first + imag · second from ``column``, and return its squared norm. All are padded."""
    zero = zeros(column, 2)
    squares = zero
    for k in range(0, count, length(zero)):
        value = fma(-real, load(at(first, k), zero), load(at(column, k), zero))
        if imag:
            value = fma(-imag, load(at(second, k), zero), value)
        store(at(column, k), value)
        squares = fma(value, value, squares)
    return total(squares)


@allocating
def _find_triangle(sketched: Any, shape: Any, floor: float, modes: Any, order: Any, scales: Any, upper: Any) -> int:
    """The R of sketched[:, order] · diag(scales), by modified Gram–Schmidt. Returns the rank, or −1 unless finite.

    The null columns come last. Their diagonal entry is the largest pivot, so a division leaves their relative size.
    """
    (rows, width, unit), (columnwise, pivots) = shape, modes
    count, ld, like = (rows * unit + 31) // 32 * 32, width * unit, scales
    memory, squares = np.zeros((width + 1) * count + SLACK, like.dtype), np.empty(width)
    columns, peak = begin(memory), 0.0
    turned = at(columns, width * count)
    for j in range(width):
        column, largest = at(columns, j * count), 0.0
        for i in range(rows):
            for k in range(unit):
                column[i * unit + k] = value = sketched[i * ld + j * unit + k]
                largest = max(largest, abs(value))
        order[j], squares[j], peak = j, largest, max(peak, largest)
    for j in range(width):
        column, largest = at(columns, j * count), squares[j] if columnwise else peak
        # A power of two changes no digit. It must not overflow itself.
        scales[j] = math.ldexp(1.0, min(-math.frexp(largest)[1], 1000 if like.itemsize == 8 else 120))
        scale(count, scales[j], column, column, False)
        squares[j] = dot(count, column, column)
        if not squares[j] < math.inf:
            return -1
    clear(upper, width * ld)
    rank, first = 0, 0.0
    for j in range(width):
        best = j
        for k in range(j + 1, width if pivots else 0):
            best = k if squares[order[k]] > squares[order[best]] else best
        order[j], order[best] = order[best], order[j]
        for k in range(j * unit):
            place, other = k // unit * ld + j * unit + k % unit, k // unit * ld + best * unit + k % unit
            upper[place], upper[other] = upper[other], upper[place]
        column, pivot = at(columns, order[j] * count), math.sqrt(squares[order[j]])
        if not pivot > floor * first:
            break
        upper[j * ld + j * unit], rank, first = pivot, j + 1, max(first, pivot)
        scale(count, 1 / pivot, column, column, False)
        for i in range(0, 2 * rows * (unit - 1), 2):
            turned[i], turned[i + 1] = -column[i + 1], column[i]
        for k in range(j + 1, width):
            other_column, entries = at(columns, order[k] * count), at(upper, j * ld + k * unit)
            entries[0] = dot(count, column, other_column)
            if unit == 2:
                entries[1] = dot(count, turned, other_column)
            squares[order[k]] = _remove(count, column, entries[0], turned, entries[unit - 1] * (unit - 1), other_column)
    for j in range(rank, width):
        upper[j * ld + j * unit] = first if first else 1.0
    keep(memory)
    return rank


@compiled
def _substitute(columns: Any, r: int, triangle: Any, ld: int) -> None:
    """Forward substitution on the transpose of a chunk, whose columns fill whole registers.

    ``triangle`` is −R above its diagonal, and holds the reciprocals of R's diagonal on it.
    """
    zero = zeros(columns, 3)
    for j in range(0, r, ROWS):
        count = min(ROWS, r - j)
        if j:
            target = at(columns, j * _CHUNK)
            product(count, _CHUNK, at(triangle, j), (1, j, ld, 1, 0), columns, _CHUNK, target, _CHUNK, ADD)
        for i in range(j, j + count):
            for k in range(0, _CHUNK, length(zero)):
                value = load(at(columns, i * _CHUNK + k), zero)
                for before in range(j, i):
                    value = fma(triangle[before * ld + i], load(at(columns, before * _CHUNK + k), zero), value)
                store(at(columns, i * _CHUNK + k), fma(triangle[i * ld + i], value, zero))


@compiled
def _pass_rows(job: Any, order: Any, scales: Any, scratch: Any, part: int) -> None:
    """One worker's rows: divide them if there is a triangle, store the first columns, and add to its Gram matrix."""
    source, target, triangle, m, r, kept, stride, unit, measures, workers = job
    ld = pad(r)
    gram = at(begin(scratch), part * (r + 2 * _CHUNK + 1) * ld)
    columns, rows = at(gram, r * ld), at(gram, (r + _CHUNK) * ld)
    clear(gram, (r + _CHUNK) * ld)
    first, last = share(m, part, workers)
    for row in range(first, last, _CHUNK):
        x, count = at(pointer(source, scratch), row * r), min(_CHUNK, last - row)
        request(at(x, count * r), min(count, last - row - count) * r)
        if triangle:
            for j in range(r):
                origin, factor = at(x, order[j // unit] * unit + j % unit), scales[order[j // unit]]
                for i in range(count):
                    columns[j * _CHUNK + i] = factor * origin[i * r]
            _substitute(columns, r, pointer(triangle, scratch), ld)
            for i in range(count):
                for j in range(r):
                    rows[i * r + j] = columns[j * _CHUNK + i]
            y = at(pointer(target, scratch), row * stride)
            if kept == r:
                scale(count * r, 1.0, rows, y, False)
            for i in range(count if kept < r else 0):
                for j in range(stride):
                    y[i * stride + j] = rows[i * r + j] if j < kept else 0
        else:
            scale(count * r, 1.0, x, rows, False)
        if measures:
            pair(count, rows, r, rows, r, gram, ld, True)


@threaded
def _pass_block(job: Any, order: Any, scales: Any, scratch: Any) -> None:
    """`_pass_rows` on all rows. It leaves E(Gram matrix) at the start of ``scratch``."""
    r, unit, workers = job[4], job[7], job[9]
    if workers == 1:
        _pass_rows(job, order, scales, scratch, workers - 1)
    else:
        for part in prange(workers):
            _pass_rows(job, order, scales, scratch, np.int64(part))
    _finish_gram(begin(scratch), r, unit, workers)


@compiled
def _finish_gram(gram: Any, r: int, unit: int, workers: int) -> None:
    ld = pad(r)
    for part in range(1, workers):
        scale(r * ld, 1.0, at(gram, part * (r + 2 * _CHUNK + 1) * ld), gram, True)
    for i in range(r):
        for j in range(i):
            gram[i * ld + j] = gram[j * ld + i]
    if unit == 2:
        join_parts(gram, r, r, ld)


@compiled
def _write_triangle(upper: Any, width: int, row: int, column: int, unit: int, triangle: Any) -> None:
    """In the form that `_substitute` takes."""
    ld = pad(width * unit)
    embed(upper, (width, width, row, column), unit, -1.0, 0.0, triangle, ld)
    for i in range(width * unit):
        triangle[i * ld + i] = -1 / triangle[i * ld + i]


@compiled
def _bound_norm(matrix: Any, n: int, ld: int) -> float:
    """The lesser of two bounds on the norm of a symmetric matrix."""
    squares = widest = 0.0
    for i in range(n):
        row = 0.0
        for j in range(n):
            row, squares = row + abs(matrix[i * ld + j]), squares + matrix[i * ld + j] ** 2
        widest = max(widest, row)
    return widest if widest < math.sqrt(squares) else math.sqrt(squares)


@compiled
def _describe(gram: Any, n: int, ld: int, unit: int, work: Any, outs: Any) -> tuple[float, float]:
    """Write the leading n × n of E(G), its Cholesky factor and its inverse to ``outs`` as real views.

    Returns bounds on the norms of G and of its inverse. The second is NaN unless G is definite.
    """
    width = pad(n)
    rows, inverse = work, at(work, 2 * n * width)  # A row holds that of the factor U, and then that of U⁻ᵀ.
    clear(rows, 2 * n * width)
    for i in range(n):
        row = at(rows, 2 * i * width)
        for j in range(i, n):
            row[j] = gram[i * ld + j]
        row[width + i] = 1
        for k in range(i):
            scale(2 * width, -rows[2 * k * width + i], at(rows, 2 * k * width), row, True)
        scale(2 * width, 1 / math.sqrt(row[i]) if row[i] > 0 else math.nan, row, row, False)
        clear(row, i)
    product(n, width, at(rows, width), (1, n, 2 * width, 1, 0), at(rows, width), 2 * width, inverse, width, SET)
    for i in range(n // unit):
        for j in range(n):
            place = i * n + j
            outs[0][place], outs[1][place] = gram[unit * i * ld + j], rows[unit * i * 2 * width + j]
            outs[2][place] = inverse[unit * i * width + j]
        if unit == 2:
            outs[1][i * n + 2 * i + 1] = 0
    return _bound_norm(gram, n, ld), _bound_norm(inverse, n, width)


@entry
def update_basis(
    block: int,
    sketched: int,
    basis: int,
    smalls: int,
    members: int,
    m: int,
    width: int,
    size: int,
    unit: int,
    floor: float,
    columnwise: bool,
    pivots: bool,
    polishes: bool,
    narrows: bool,
    report: Any,
    like: Any,
    workers: int,
) -> None:
    """Factor each block as P R from its sketch of ``size`` rows, and describe the Gram matrix G of P.

    ``smalls`` ``(4, members, width, width)`` receive G, its Cholesky factor, its inverse, and R. If it ``narrows``, a
    block of lower rank has smaller results at the same addresses. Otherwise it has zeros beyond its rank, and no G.
    Without ``sketched``, the block itself is described, and ``smalls`` need no room for R.

    ``report`` receives the ranks, or −1 where the sketch has failed. They are followed by the largest bound on ‖G‖, the
    least, and that on cond(G).
    """
    r = width * unit
    ld, square = pad(r), width * r
    scratch = np.empty(workers * (r + 2 * _CHUNK + 1) * ld + 2 * SLACK, like.dtype)
    memory = np.empty(6 * r * ld + 2 * SLACK, like.dtype)
    gram, triangle = begin(scratch), begin(memory)
    upper, work = at(triangle, r * ld), at(triangle, 2 * r * ld)
    order, scales = np.empty(width, np.int64), np.empty(width, like.dtype)
    largest, least, condition = 0.0, math.inf, 0.0
    for member in range(members):
        source = address_of(at(pointer(block, like), member * m * r))
        target = address_of(at(pointer(basis, like), member * m * r))
        first = at(pointer(smalls, like), member * square)
        outs, rank = (first, at(first, members * square), at(first, 2 * members * square)), width
        coefficients = at(first, 3 * members * square)
        if sketched:
            own = at(pointer(sketched, like), member * size * r)
            rank = _find_triangle(own, (size, width, unit), floor, (columnwise, pivots), order, scales, upper)
        report[member], kept = rank, rank * unit
        if rank < 0:
            continue
        if sketched:
            _write_triangle(upper, width, r, unit, unit, triangle)
            for i in range(width):
                for j in range(r):
                    column = order[j // unit]
                    value = upper[i * r + j] / scales[column] if i < rank else 0
                    coefficients[i * r + column * unit + j % unit] = value
        stride, division = kept if narrows and kept else r, address_of(triangle) if sketched else 0
        _pass_block((source, target, division, m, r, kept, stride, unit, 1, workers), order, scales, scratch)
        for j in range(kept, r):  # A sketch can miss a direction, so the block itself must confirm the rank.
            if not gram[j * ld + j] <= (_DISTORTION * floor) ** 2 * (rank > 0):
                report[member] = -1
        norm, inverse_norm = _describe(gram, kept, ld, unit, work, outs)
        if polishes and stride == kept and norm * inverse_norm < 1e4:
            _write_triangle(outs[1], rank, kept, unit, unit, triangle)
            embed(coefficients, (rank, width, r, unit), unit, 1.0, 0.0, work, ld)
            multiply(rank, r, kept, outs[1], kept, work, ld, coefficients, r)
            for j in range(width):
                order[j], scales[j] = j, 1
            _pass_block((target, target, division, m, kept, kept, kept, unit, 1, workers), order, scales, scratch)
            norm, inverse_norm = _describe(gram, kept, pad(kept), unit, work, outs)
        elif polishes and stride == kept:
            inverse_norm = math.nan
        if stride == kept:
            largest, least = max(largest, norm), min(least, norm)
            condition = max(condition, norm * inverse_norm) if norm * inverse_norm < math.inf else math.inf
    keep(memory)
    report[members], report[members + 1], report[members + 2] = largest, least, condition


@entry
def divide(source: int, upper: int, target: int, m: int, width: int, unit: int, like: Any, workers: int) -> None:
    """Z R⁻¹, for a row-major R with a real diagonal."""
    r = width * unit
    scratch = np.empty(workers * (r + 2 * _CHUNK + 1) * pad(r) + 2 * SLACK, like.dtype)
    memory = np.empty(r * pad(r) + 2 * SLACK, like.dtype)
    _write_triangle(pointer(upper, like), width, r, unit, unit, begin(memory))
    job = source, target, address_of(begin(memory)), m, r, r, r, unit, 0 * unit, workers
    _pass_block(job, np.arange(width), np.ones(width, like.dtype), scratch)
    keep(memory)


@entry
def measure_core(left: int, core: int, right: int, m: int, n: int, unit: int, report: Any, like: Any) -> None:
    """For each member, the norm of left · core · rightᵀ and the ratio of its last pivot to its first, as two rows."""
    ld, count = pad(n * unit), min(m, n)
    memory = np.empty((n * unit + (1 + unit) * m + n + 1) * ld + 2 * SLACK, like.dtype)
    small = begin(memory)
    image, embedded = at(small, n * unit * ld), at(small, (n * unit + m) * ld)
    upper = at(small, (n * unit + (1 + unit) * m) * ld)
    order, scales, r = np.empty(n, np.int64), np.empty(n, like.dtype), n * unit
    for member in range(report.shape[1]):
        embed(at(pointer(right, like), member * n * r), (n, n, unit, r), unit, 1.0, 0.0, small, ld)
        multiply(m, ld, r, at(pointer(core, like), member * m * r), r, small, ld, image, ld)
        embed(image, (m, n, ld, unit), unit, 1.0, 0.0, embedded, ld)
        multiply(m, r, m * unit, at(pointer(left, like), member * m * m * unit), m * unit, embedded, ld, image, r)
        rank = _find_triangle(image, (m, n, unit), 0.0, (False, True), order, scales, upper)
        scale(m * r, scales[0], image, image, False)
        report[0, member] = math.nan if rank < 0 else math.sqrt(dot(m * r, image, image)) / np.float64(scales[0])
        report[1, member] = math.nan if rank < 0 else upper[(count - 1) * (r + unit)] / upper[0] * (rank >= count)
    keep(memory)
