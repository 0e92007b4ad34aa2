"""The interpreter's vector kernels. They work on the real numbers of the type of ``like``."""

from typing import Any

import numpy as np

from ..kernels.tiles import compiled, inlined
from ..kernels.vectors import (
    add,
    at,
    fma,
    length,
    load,
    load_first,
    load_overlapping,
    pointer,
    store,
    store_first,
    store_overlapping,
    total,
    zeros,
)
from .operands import as_float, four_rows, row_address

# A long sum in a product is cut into parts of this length, so that their operands stay in the first cache.
_DEPTH = 96


@inlined
def _read(source: Any, zero: Any, count: int, masked: bool) -> Any:
    """``count`` numbers. They must be ``masked`` if they do not fill one register."""
    return load_first(source, zero, count) if masked else load_overlapping(source, zero, count)


@inlined
def _write(target: Any, value: Any, count: int, masked: bool) -> None:
    if masked:
        store_first(target, value, count)
    else:
        store_overlapping(target, value, count)


@inlined
def _affine_part(a: Any, b: Any, addend: Any, x: float, y: float, n: int, count: int, scales: bool) -> Any:
    zero = zeros(a, 1)
    masked = count < length(zero)
    value = _read(at(a, n), zero, count, masked)
    rest = fma(y, _read(at(addend, n), zero, count, masked), zero) if y else zero
    if scales:
        return fma(x, value, rest)
    return fma(fma(x, value, zero), _read(at(b, n), zero, count, masked), rest)


@compiled
def affine(w: Any, like: Any, scales: bool) -> None:
    """out = x·a·b + y·c, for a nest over (out, a, b, c) with contiguous rows; then x and y.

    If it ``scales``, b is constant along each row. A y of zero leaves out c.
    """
    lanes, count, x, y = length(zeros(like, 1)), w[3], as_float(w[24]), as_float(w[25])
    last, width = max(count - lanes, 0), min(count, lanes)
    rows, so, sa, sb, sc = w[2], w[7], w[12], w[17], w[22]  # The compiler would read them again after each store.
    for i in range(w[0]):
        for j in range(w[1]):
            po, pa, pb, pc = four_rows(w, i, j, 0)
            for k in range(rows):
                out, a = pointer(po + k * so, like), pointer(pa + k * sa, like)
                b, addend = pointer(pb + k * sb, like), pointer(pc + k * sc, like)
                factor = x * b[0] if scales else x
                # The last register may overlap the one before it, so it is read before the row is overwritten.
                end = _affine_part(a, b, addend, factor, y, last, width, scales)
                for n in range(0, last, lanes):
                    store(at(out, n), _affine_part(a, b, addend, factor, y, n, lanes, scales))
                _write(at(out, last), end, width, width < lanes)


@compiled
def dots(w: Any, like: Any) -> None:
    """A nest over (out, a, b) that sums a·b along contiguous rows."""
    zero, count = zeros(like, 1), w[3]
    lanes = length(zero)
    for i in range(w[0]):
        for j in range(w[1]):
            for k in range(w[2]):
                a, b = pointer(row_address(w, 1, i, j, k), like), pointer(row_address(w, 2, i, j, k), like)
                even, odd, n = zero, zero, 0
                while n + 2 * lanes <= count:
                    even = fma(load(at(a, n), zero), load(at(b, n), zero), even)
                    odd = fma(load(at(a, n + lanes), zero), load(at(b, n + lanes), zero), odd)
                    n += 2 * lanes
                while n < count:
                    even = fma(load_first(at(a, n), zero, count - n), load_first(at(b, n), zero, count - n), even)
                    n += lanes
                pointer(row_address(w, 0, i, j, k), like)[0] = total(add(even, odd))


@inlined
def _panel(w: Any, out: Any, a: Any, b: Any, first: int, width: int, zero: Any, masked: bool) -> None:
    """As many columns of a product as fill the registers of ``zero``, four rows at a time.

    It takes the part of the sum that begins at the term ``first``.
    """
    rows, last, ahead, down, along, below = w[1], min(w[3], first + _DEPTH), w[6], w[9], w[10], w[13]
    for i in range(0, rows, 4):
        i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
        a0, a1, a2, a3 = at(a, i * down), at(a, i1 * down), at(a, i2 * down), at(a, i3 * down)
        t0, t1, t2, t3 = at(out, i * ahead), at(out, i1 * ahead), at(out, i2 * ahead), at(out, i3 * ahead)
        s0 = s1 = s2 = s3 = zero
        if first:
            s0, s1 = _read(t0, zero, width, masked), _read(t1, zero, width, masked)
            s2, s3 = _read(t2, zero, width, masked), _read(t3, zero, width, masked)
        for k in range(first, last):
            row, place = _read(at(b, k * below), zero, width, masked), k * along
            s0, s1 = fma(at(a0, place)[0], row, s0), fma(at(a1, place)[0], row, s1)
            s2, s3 = fma(at(a2, place)[0], row, s2), fma(at(a3, place)[0], row, s3)
        _write(t0, s0, width, masked)
        _write(t1, s1, width, masked)
        _write(t2, s2, width, masked)
        _write(t3, s3, width, masked)


@compiled
def _vector_times_matrix(w: Any, out: Any, a: Any, b: Any) -> None:
    """For a result of at least eight registers. Its last band may repeat columns."""
    zero, count, along, below = zeros(out, 8), w[2], w[10], w[13]
    for j in range(0, count, length(zero)):
        start, value = min(j, count - length(zero)), zero
        for k in range(w[3]):
            value = fma(at(a, k * along)[0], load(at(b, k * below + start), zero), value)
        store(at(out, start), value)


@compiled
def product(w: Any, like: Any) -> None:
    """out = a·b. The counts (batch, m, n, k); then for each matrix its address, and its strides in entries.

    These are the strides of the batch and of the rows, and for a alone also that of the columns.
    """
    lanes, count = length(zeros(like, 1)), w[2]
    for i in range(w[0]):
        out, a = at(pointer(w[4], like), i * w[5]), at(pointer(w[7], like), i * w[8])
        b = at(pointer(w[11], like), i * w[12])
        if w[1] == 1 and count >= 8 * lanes:
            _vector_times_matrix(w, out, a, b)
            continue
        for first in range(0, w[3], _DEPTH):
            j = 0
            while j < count:  # No band of one register is left over, which could not overlap within itself.
                width = 2 * lanes if 3 * lanes < count - j <= 4 * lanes else min(3 * lanes, count - j)
                if width > 2 * lanes:
                    _panel(w, at(out, j), a, at(b, j), first, width, zeros(like, 3), False)
                elif width > lanes:
                    _panel(w, at(out, j), a, at(b, j), first, width, zeros(like, 2), False)
                else:
                    _panel(w, at(out, j), a, at(b, j), first, width, zeros(like, 1), True)
                j += width


@compiled
def sparse_product(w: Any, like: Any) -> None:
    """out = a·b for a in compressed rows.

    The counts (batch, m, n); out and b as for `product`; and the addresses of a's row starts, columns and values.
    """
    starts, columns, values = pointer(w[9], np.int64), pointer(w[10], np.int64), pointer(w[11], like)
    zero, count, below = zeros(like, 1), w[2], w[8]
    width, masked = min(count, length(zero)), count < length(zero)
    for i in range(w[0]):
        b = at(pointer(w[6], like), i * w[7])
        for row in range(w[1]):
            out, first, last = at(pointer(w[3], like), i * w[4] + row * w[5]), starts[row], starts[row + 1]
            for j in range(0, count, length(zero)):
                start, value = min(j, count - width), zero
                for k in range(first, last):
                    value = fma(values[k], _read(at(b, columns[k] * below + start), zero, width, masked), value)
                _write(at(out, start), value, width, masked)
