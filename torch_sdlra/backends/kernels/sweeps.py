"""The pass over a real, row-major tall block that applies operators to it, and multiplies or pairs their images.

Each worker takes a fixed share and has its own buffers and partial sums, so results repeat bit for bit.
"""

from typing import Any

import numpy as np
from numba import prange

from .compilation import compiled, inlined, threaded
from .records import ADD, ROWS, SCALE, SET, SHIFT, SLACK, SPILL
from .tiles import begin, fold, get, pair, product, put, request, scale, scale_rows, share, unfold
from .vectors import at, fma, length, load, pointer, store, total, zeros

_PAIR = -1  # Beside the modes SET and ADD of a product.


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
def _request_runs(source: Any, first: int, last: int, step: int, run: int) -> None:
    """The runs of a panel lie too far apart for the processor to see them coming."""
    for i in range(first, last):
        request(at(source, i * step), run)


@compiled
def _along(job: Any, piece: Any, member: int, blocks: Any, rows: int, part: int, parts: int, mode: int) -> None:
    """A matrix along one axis, a panel of lines at a time: its image times C goes to ``other``, or meets it.

    With ``mode`` SET or ADD, other = (+) A Z C. Otherwise the piece's small matrix gains otherᵀ A Z.
    """
    z, other, smalls, work = blocks
    n, inner, order, flip, lines, upper = piece.length, piece.inner, piece.order, piece.flip, piece.lines, piece.upper
    r, s, ld, q = job.r, job.s, job.ld, n // order
    data = at(pointer(piece.data, z), member * piece.member)
    small = at(smalls, piece.slot * ld * (s if mode == _PAIR else r))
    outer, across, width = rows // (n * inner), max(1, lines // inner), min(lines, inner)
    columns = (inner + width - 1) // width
    packed, folded, image = work, at(work, job.room), at(work, 2 * job.room)
    first, last = share((outer + across - 1) // across * columns, part, parts)
    for panel in range(first, last):
        line, column = panel // columns * across, panel % columns * width
        runs, run, start = min(across, outer - line), min(width, inner - column), line * n * inner + column
        count = q * runs * run
        stride = count * max(r, s) + SLACK
        source, target = at(z, start * r), at(other, start * s)
        _gather(source, n, order, inner * r, runs, run * r, packed, stride)
        tested = packed
        if mode == _PAIR and not upper:
            tested = folded
            _gather(target, n, order, inner * s, runs, run * s, tested, stride)
        for kind in range(order):
            if upper and kind ^ flip < kind:  # Its share is the transpose of its partner's.
                continue
            if columns > 1 and column + run < inner:
                _request_runs(at(source, run * r), kind * q, (kind + 1) * q, inner * r, run * r)
            wide, turned, shape = runs * run * r, (kind ^ flip) * stride, (piece.row, q, piece.column, 1, 0)
            product(q, wide, at(data, kind * q * q), shape, at(packed, kind * stride), wide, image, wide, SPILL)
            if mode == _PAIR:
                pair(count, at(tested, turned), s, image, r, small, ld, upper != 0 and flip == 0)
                continue
            if columns > 1:
                _request_runs(target, kind * q, (kind + 1) * q, inner * s, run * s)
            product(count, s, image, (r, r, 1, 1, 0), small, ld, at(folded, turned), s, SPILL)
        if mode != _PAIR:
            for i in range(q):
                places = _places(n, order, i, inner * s)
                for k in range(runs):
                    result = at(folded, (i * runs + k) * run * s)
                    unfold(run * s, order, result, stride, at(target, k * n * inner * s), places, mode == ADD)


@compiled
def _shift_rows(tap: Any, source: Any, m: int, r: int, first: int, last: int, target: Any, adds: bool) -> None:
    shift = tap.offset % tap.length * tap.inner
    period = tap.length * tap.inner if shift else m
    direct, wrapped, row = source, at(source, -period * r), first
    if tap.halo and tap.offset > 0:
        wrapped = at(pointer(tap.halo, source), -period * r)
    elif tap.halo:  # It stands for the last rows.
        direct = at(pointer(tap.halo, source), (tap.halo_rows - m) * r)
    while row < last:
        place = row % period
        wraps = place + shift >= period
        count = min(last - row, period - place - (0 if wraps else shift))
        origin = at(wrapped if wraps else direct, (row + shift) * r)
        scale(count * r, tap.real, origin, at(target, (row - first) * r), adds)
        row += count


@compiled
def _mix_rows(tap: Any, starts: Any, source: Any, r: int, first: int, last: int, target: Any, adds: bool) -> None:
    """A sparse matrix along an axis. Writing spills."""
    indices, values, zero = pointer(tap.indices, starts), pointer(tap.data, source), zeros(source, 1)
    i, place = first // tap.inner % tap.length, first % tap.inner
    for row in range(first, last):
        line, result = at(source, (row - i * tap.inner) * r), at(target, (row - first) * r)
        for k in range(0, r, length(zero)):
            value = zero
            for entry in range(starts[i], starts[i + 1]):
                value = fma(values[entry], get(at(line, indices[entry] * tap.inner * r + k), zero, r - k), value)
            store(at(result, k), fma(tap.real, value, load(at(result, k), zero) if adds else zero))
        place += 1
        if place == tap.inner:
            i, place = i + 1 if i + 1 < tap.length else 0, 0


@compiled
def _make_images(job: Any, taps: Any, integers: Any, member: int, first: int, last: int, work: Any) -> None:
    """The rows ``first:last`` of each local image, which is a sum of shifted, scaled or mixed rows."""
    m, r = job.m, job.r
    for k in range(len(taps)):
        tap = taps[k]
        target, adds = at(work, tap.slot * (job.chunk * r + SLACK)), k > 0 and taps[k - 1].slot == tap.slot
        source = at(pointer(tap.source or job.block, work), member * m * r)
        if tap.kind == SHIFT:
            _shift_rows(tap, source, m, r, first, last, target, adds)
        elif tap.kind == SCALE:
            factors = at(pointer(tap.data, work), member * tap.member + first * tap.row)
            scale_rows(last - first, r, tap.real, factors, tap.row, at(source, first * r), target, adds)
        else:
            _mix_rows(tap, pointer(tap.starts, integers), source, r, first, last, target, adds)


@compiled
def _combine(sums: Any, factors: Any, start: int, count: int, like: Any, squares: Any) -> None:
    """Linear combinations of blocks: each is stored if it has a place, and its squares are summed.

    A row of ``sums`` holds that place, the number of its blocks, and their addresses.
    """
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
def _sweep_rows(
    job: Any, taps: Any, sums: Any, member: int, row: int, count: int, smalls: Any, work: Any, mode: int
) -> None:
    """The local images of one chunk of rows, times their small matrices or paired with the other block."""
    m, r, s, ld = job.m, job.r, job.s, job.ld
    first, slots, stride = taps[0], taps[len(taps) - 1].slot + 1, job.chunk * r + SLACK
    target, images, start = at(pointer(job.other, work), (member * m + row) * s), work, (member * m + row) * r
    is_plain = len(taps) == 1 and first.kind == SHIFT and first.offset == 0 and first.real == 1
    if is_plain and (mode != _PAIR or start + count * r + SLACK <= job.members * m * r):
        images = at(pointer(first.source or job.block, work), start)
    else:
        _make_images(job, taps, sums, member, row, row + count, work)
    request(at(pointer(job.block, work), start + count * r), min(count, m - row - count) * r)
    if mode == _PAIR:
        if s > r:  # The product walks down the columns of a wide block, which hides its rows' order.
            request(target, count * s)
        for k in range(len(taps)):
            slot = taps[k].slot
            if k == 0 or taps[k - 1].slot != slot:
                pair(count, target, s, at(images, slot * stride), r, at(smalls, slot * s * ld), ld, taps[k].upper != 0)
        return
    # A masked store is slow on some processors, so only the chunk's last rows are written exactly.
    shape, free = (r, r, 1, slots, stride), max(0, count - SLACK // s - 1) // ROWS * ROWS * (mode == SET)
    product(free, s, images, shape, smalls, ld, target, s, SPILL)
    product(count - free, s, at(images, free * r), shape, smalls, ld, at(target, free * s), s, mode)


@compiled
def _sweep(
    jobs: Any, axes: Any, taps: Any, sums: Any, factors: Any, scratch: Any, squares: Any, turn: int, part: int
) -> None:
    """One worker's share of a pass. In the first turns, the workers share the panels of an axis that no slab holds."""
    job = jobs[0]
    m, r, s, work = job.m, job.r, job.s, at(begin(scratch), part * 3 * job.room)
    whole = job.members >= job.workers  # Then a worker takes whole members.
    own, parts = (0, 1) if whole else (part, job.workers)
    lowest, highest = share(job.members, part, job.workers) if whole else (0, job.members)
    for member in range(lowest, highest):
        z, other = at(pointer(job.block, work), member * m * r), at(pointer(job.other, work), member * m * s)
        place = (member * parts + own) * s if job.pairs else member * r
        smalls = at(pointer(job.smalls, work), place * job.slots * job.ld)
        mode = _PAIR if job.pairs else ADD if job.begun or turn else SET
        is_far = turn < job.far
        slab = m if is_far else job.slab
        first, last = (0, 1) if is_far else share((m + slab - 1) // slab, own, parts)
        for start in range(first * slab, min(m, last * slab), slab):
            stop, now = min(m, start + slab), mode
            for k in range(len(axes)):
                if axes[k].far == (turn + 1) * is_far:
                    blocks = at(z, start * r), at(other, start * s), smalls, work
                    _along(job, axes[k], member, blocks, stop - start, own * is_far, parts if is_far else 1, now)
                    now = _PAIR if job.pairs else ADD
            for row in range(start, start if is_far else stop, job.chunk):
                count = min(job.chunk, stop - row)
                if len(taps):
                    _sweep_rows(job, taps, sums, member, row, count, smalls, work, now)
                sizes = at(pointer(squares.ctypes.data, squares), (member * job.workers + part) * SLACK)
                _combine(sums, factors, (member * m + row) * s, count * s, work, sizes)


@threaded
def sweep(jobs: Any, axes: Any, taps: Any, sums: Any, factors: Any, scratch: Any, squares: Any) -> None:
    """Sum the images times their small matrices and combine the sum with other blocks, or else pair the images.

    ``squares`` ``(members, workers, SLACK)`` gain those of the combinations.
    """
    workers = jobs[0].workers
    for turn in range(jobs[0].far + 1):
        if workers == 1:
            _sweep(jobs, axes, taps, sums, factors, scratch, squares, turn, workers - 1)
            continue
        for part in prange(workers):
            _sweep(jobs, axes, taps, sums, factors, scratch, squares, turn, np.int64(part))
