"""Threaded passes over a real, row-major tall block.

Each worker takes a fixed share and has its own buffers and partial sums, so results repeat bit for bit. Tensors
arrive as addresses, and a term as a row of a table that `tables.py` describes.
"""

from typing import Any

from numba import njit, prange

from .cache import cached
from .tiles import ADD, ROWS, SET, SPILL, compiled, fold, get, inlined, pair, product, put, scale, scale_rows, unfold
from .vectors import at, fma, length, load, pointer, prefetch, store, total, zeros

threaded = njit(nogil=True, error_model="numpy", parallel=True)
SLACK = 16  # One register of the widest kind, in numbers.


@inlined
def _share(count: int, part: int, parts: int) -> tuple[int, int]:
    return count * part // parts, count * (part + 1) // parts


@inlined
def _places(n: int, order: int, i: int, step: int) -> tuple[int, int, int, int]:
    """Point i of an axis, and its images under the reflection, the half turn, and both."""
    if order < 4:
        return i * step, (n - 1 - i) * step, 0, 0
    return i * step, (n - 1 - i) * step, (i + n // 2) * step, (n // 2 - 1 - i) * step


@compiled
def _gather(source: Any, n: int, order: int, step: int, runs: int, run: int, target: Any, stride: int) -> None:
    for i in range(n // order):
        places = _places(n, order, i, step)
        for k in range(runs):
            fold(run, order, at(source, k * n * step), places, at(target, (i * runs + k) * run), stride)


@compiled
def _request(source: Any, first: int, last: int, step: int, run: int) -> None:
    """Fetch ahead. The runs of a panel lie too far apart for the processor to see them coming."""
    for i in range(first, last):
        for k in range(0, run, 8):
            prefetch(at(source, i * step + k))


@compiled
def _along(
    term: Any, z: Any, r: int, other: Any, s: int, rows: int, share: Any, work: Any, room: int, mode: int
) -> None:
    """A matrix along one axis, a panel of lines at a time: its image times C goes to ``other``, or meets it.

    With ``mode`` SET or ADD, other = (+) A Z C. Otherwise the term's small matrix gains otherᵀ A Z.
    """
    n, inner, order, flip, lines, ld, upper = term[0], term[1], term[2], term[3], term[4], term[5], term[6] != 0
    blocks, small, q = pointer(term[7], z), at(pointer(term[8], z), term[9] * share[2]), n // order
    outer, across, width = rows // (n * inner), max(1, lines // inner), min(lines, inner)
    columns = (inner + width - 1) // width
    packed, folded, image = work, at(work, room), at(work, 2 * room)
    first, last = _share((outer + across - 1) // across * columns, share[0], share[1])
    for panel in range(first, last):
        line, column = panel // columns * across, panel % columns * width
        runs, run, start = min(across, outer - line), min(width, inner - column), line * n * inner + column
        count = q * runs * run
        stride = count * max(r, s) + SLACK
        source, target = at(z, start * r), at(other, start * s)
        _gather(source, n, order, inner * r, runs, run * r, packed, stride)
        tested = packed
        if mode < 0 and not upper:
            tested = folded
            _gather(target, n, order, inner * s, runs, run * s, tested, stride)
        for kind in range(order):
            if upper and kind ^ flip < kind:  # Its share is the transpose of its partner's.
                continue
            if columns > 1 and column + run < inner:
                _request(at(source, run * r), kind * q, (kind + 1) * q, inner * r, run * r)
            wide, turned = runs * run * r, (kind ^ flip) * stride
            product(
                q, wide, at(blocks, kind * q * q), (q, q, 1, 1, 0), at(packed, kind * stride), wide, image, wide, SPILL
            )
            if mode < 0:
                pair(count, at(tested, turned), s, image, r, small, ld, upper and flip == 0)
                continue
            if columns > 1:
                _request(target, kind * q, (kind + 1) * q, inner * s, run * s)
            product(count, s, image, (r, r, 1, 1, 0), small, ld, at(folded, turned), s, SPILL)
        if mode >= 0:
            for i in range(q):
                places = _places(n, order, i, inner * s)
                for k in range(runs):
                    result = at(folded, (i * runs + k) * run * s)
                    unfold(run * s, order, result, stride, at(target, k * n * inner * s), places, mode == ADD)


@compiled
def _images(taps: Any, weights: Any, first: int, last: int, r: int, work: Any, stride: int) -> None:
    """The rows ``first:last`` of each local term's image, which is a sum of shifted or scaled rows."""
    for k in range(len(taps)):
        target, source, adds = (
            at(work, taps[k, 0] * stride),
            pointer(taps[k, 1], work),
            k > 0 and taps[k - 1, 0] == taps[k, 0],
        )
        period, shift, values = taps[k, 2], taps[k, 3], taps[k, 4]
        if values:
            factors = at(pointer(values, work), first)
            scale_rows(last - first, r, weights[k], factors, at(source, first * r), target, adds)
            continue
        row = first
        while row < last:
            place = row % period
            wraps = place + shift >= period
            count = min(last - row, period - place - (0 if wraps else shift))
            origin = at(pointer(taps[k, 6], work), -period * r) if wraps else source  # Either may be a halo.
            scale(count * r, weights[k], at(origin, (row + shift) * r), at(target, (row - first) * r), adds)
            row += count


@compiled
def _combine(sums: Any, factors: Any, start: int, count: int, like: Any, squares: Any) -> None:
    """Linear combinations of blocks: each is stored if it has a place, and its squares are summed."""
    wide, zero = zeros(like, 4), zeros(like, 1)
    body = count - count % length(wide)
    for o in range(len(sums)):
        target, parts, many, few = at(pointer(sums[o, 0], like), start), sums[o, 1], wide, zero
        for k in range(0, body, length(wide)):
            value = wide
            for j in range(parts):
                value = fma(factors[o, j], load(at(pointer(sums[o, 2 + j], like), start + k), wide), value)
            many = fma(value, value, many)
            if sums[o, 0]:
                store(at(target, k), value)
        for k in range(body, count, length(zero)):
            rest = zero
            for j in range(parts):
                rest = fma(factors[o, j], get(at(pointer(sums[o, 2 + j], like), start + k), zero, count - k), rest)
            few = fma(rest, rest, few)
            if sums[o, 0]:
                put(at(target, k), rest, count - k)
        squares[o] += total(many) + total(few)


@compiled
def _sweep(
    job: Any,
    axes: Any,
    taps: Any,
    weights: Any,
    sums: Any,
    factors: Any,
    work: Any,
    squares: Any,
    part: int,
    parts: int,
) -> None:
    z, other, small = pointer(job[0], work), pointer(job[1], work), at(pointer(job[2], work), job[3] * part)
    m, r, s, ld, slab, chunk, room, begun, pairs = (
        job[4],
        job[5],
        job[6],
        job[7],
        job[8],
        job[9],
        job[10],
        job[11],
        job[12],
    )
    mode = -1 if pairs else ADD if begun else SET
    if slab == 0:  # An axis too long for a slab has a pass of its own, in which the workers share its panels.
        _along(pointer(axes.ctypes.data, axes), z, r, other, s, m, (part, parts, part), work, room, mode)
        return
    terms, stride = taps[-1, 0] + 1 if len(taps) else 0, chunk * r + SLACK
    plain = len(taps) == 1 and taps[0, 3] == 0 and taps[0, 4] == 0 and weights[0] == 1
    first, last = _share((m + slab - 1) // slab, part, parts)
    for start in range(first * slab, min(m, last * slab), slab):
        stop, now = min(m, start + slab), mode
        for k in range(len(axes)):
            term, whole = at(pointer(axes.ctypes.data, axes), k * axes.shape[1]), (part * 0, parts // parts, part)
            _along(term, at(z, start * r), r, at(other, start * s), s, stop - start, whole, work, room, now)
            now = -1 if pairs else ADD
        for row in range(start, stop, chunk):
            count, target = min(chunk, stop - row), at(other, row * s)
            images = work
            if plain and (row + count) * r + SLACK <= m * r:
                images = at(pointer(taps[0, 1], work), row * r)
            else:
                _images(taps, weights, row, row + count, r, work, stride)
            if terms:
                _request(at(z, (row + count) * r), 0, 1, 0, count * r)
            if pairs:
                if terms and s > r:  # The product walks down the columns of a wide block, which hides its rows' order.
                    _request(target, 0, 1, 0, count * s)
                for k in range(len(taps)):
                    if k == 0 or taps[k - 1, 0] != taps[k, 0]:
                        image, result = at(images, taps[k, 0] * stride), at(small, taps[k, 0] * s * ld)
                        pair(count, target, s, image, r, result, ld, taps[k, 5] != 0)
            elif terms:
                # A masked store is slow on some processors, so only the chunk's last rows are written exactly.
                shape, free = (r, r, 1, terms, stride), max(0, count - SLACK // s - 1) // ROWS * ROWS * (now == SET)
                product(free, s, images, shape, small, ld, target, s, SPILL)
                product(count - free, s, at(images, free * r), shape, small, ld, at(target, free * s), s, now)
            _combine(sums, factors, row * s, count * s, work, squares)


@cached
@threaded
def sweep(job: Any, axes: Any, taps: Any, weights: Any, sums: Any, factors: Any, work: Any, squares: Any) -> None:
    """One pass that sums the terms' images times small matrices and blends the sum, or that pairs the images."""
    parts = len(work)
    for part in prange(parts):
        mine = at(pointer(work.ctypes.data, work), part * work.shape[1])
        sizes = at(pointer(squares.ctypes.data, squares), part * squares.shape[1])
        _sweep(job, axes, taps, weights, sums, factors, mine, sizes, part + 0, parts)


@compiled
def _substitute(source: Any, target: Any, rows: int, r: int, lower: Any, work: Any, ld: int) -> None:
    """Forward substitution on the transpose of ``rows`` rows, whose columns then fill whole registers."""
    for i in range(rows):
        for j in range(r):
            work[j * ld + i] = source[i * r + j]
    for j in range(0, r, ROWS):
        count = min(ROWS, r - j)
        if j:
            product(count, ld, at(lower, j * r), (r, j, 1, 1, 0), work, ld, at(work, j * ld), ld, ADD)
        zero = zeros(work, 3)
        for i in range(j, j + count):
            for k in range(0, ld, length(zero)):
                value = load(at(work, i * ld + k), zero)
                for before in range(j, i):
                    value = fma(lower[i * r + before], load(at(work, before * ld + k), zero), value)
                store(at(work, i * ld + k), fma(lower[i * r + i], value, zero))
    for i in range(rows):
        for j in range(r):
            target[i * r + j] = work[j * ld + i]


@cached
@threaded
def divide(source: int, target: int, m: int, lower: Any, work: Any) -> None:
    """Z R⁻¹. ``lower`` is −Rᵀ below its diagonal, and holds the reciprocals of R's diagonal on it."""
    parts, r, ld = work.shape
    for part in prange(parts):
        mine, factors = at(pointer(work.ctypes.data, work), part * r * ld), pointer(lower.ctypes.data, work)
        first, last = _share(m, part + 0, parts)
        for row in range(first, last, ld):
            x, y = at(pointer(source, work), row * r), at(pointer(target, work), row * r)
            _request(at(x, ld * r), 0, 1, 0, ld * r)
            _substitute(x, y, min(ld, last - row), r, factors, mine, ld)


@compiled
def _row_forms(left: Any, r: int, right: Any, s: int, rows: int, small: Any, ld: int, out: Any, work: Any) -> None:
    product(rows, s, left, (r, r, 1, 1, 0), small, ld, work, ld, SPILL)
    zero = zeros(work, 1)
    for i in range(rows):
        value = zero
        for j in range(0, s, length(zero)):
            value = fma(get(at(work, i * ld + j), zero, s - j), get(at(right, i * s + j), zero, s - j), value)
        out[i] = total(value)


@cached
@threaded
def row_forms(left: int, right: int, out: int, m: int, s: int, smalls: Any, work: Any) -> None:
    """out[k, i] = left[i] · smalls[k] · right[i], for a ``right`` block of ``s`` columns."""
    count, r, ld = smalls.shape
    parts, chunk = len(work), work.shape[1] - 1
    for part in prange(parts):
        mine = at(pointer(work.ctypes.data, work), part * (chunk + 1) * ld)
        first, last = _share(m, part + 0, parts)
        for row in range(first, last, chunk):
            x, y = at(pointer(left, work), row * r), at(pointer(right, work), row * s)
            for k in range(count):
                small, target = at(pointer(smalls.ctypes.data, work), k * r * ld), pointer(out, work)
                _row_forms(x, r, y, s, min(chunk, last - row), small, ld, at(target, k * m + row), mine)
