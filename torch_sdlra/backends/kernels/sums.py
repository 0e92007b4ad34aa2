"""The kernels for sums of products A Z C: the stages of a Runge–Kutta step, and the pairings Tᴴ A Z."""

import math
from typing import Any

import numpy as np

from .compilation import allocating, compiled, entry
from .links import apply_powers, find_moment, restrict_response
from .records import COUPLING, JOB, MATRIX, PIECE, POWERS, SCALE, SET, SHIFT, SLACK, SLOT, TERM
from .sweeps import sweep
from .tiles import begin, clear, dot, embed, join_parts, multiply, pad, product, scale
from .vectors import address_of, at, keep, pointer

# Numba compiles again only when this file changes. A test keeps this digest of the files that it calls up to date.
HELPERS = "1adb26ba5823"

# A panel and a chunk should stay within the second-level cache of any processor, and a slab within the third.
_PANEL_BYTES, _CHUNK_BYTES, _SLAB_BYTES = 2**16, 2**15, 2**21


@compiled
def _list_pieces(terms: Any, pieces: Any, size: int, is_square: bool, taps: Any, axes: Any, slots: Any) -> Any:
    """Give each real image a slot. The local pieces of a term are summed row by row, and each matrix stands alone.

    A pairing ``is_square`` if its two blocks are one. Returns the numbers of taps, axes and slots.
    """
    tap_count = axis_count = slot_count = 0
    for round_ in range(2):  # The local images come first, so that one product takes them all.
        first = image = 0
        for number in range(len(terms)):
            term = terms[number]
            for layer in range(term.layers):
                # Each local slot takes the real or the imaginary parts of the weights.
                for part in range(term.pieces if round_ else 2):
                    begun, sign = tap_count + axis_count, 1 if is_square and not term.source else 0
                    slot = slots[slot_count]
                    slot.real, slot.imag, slot.halved = 1 - part, part, 0
                    for k in range(first + part, first + part + 1) if round_ else range(first, first + term.pieces):
                        piece = pieces[k]
                        weight = piece.imag if part else piece.real
                        if round_ and piece.kind == MATRIX:
                            axes[axis_count] = piece
                            own, axis_count = axes[axis_count], axis_count + 1
                            slot.real, slot.imag, slot.halved = piece.real, piece.imag, piece.flip > 0
                            sign *= piece.symmetry
                        elif not round_ and piece.kind != MATRIX and weight != 0:
                            taps[tap_count] = piece
                            own, tap_count = taps[tap_count], tap_count + 1
                            own.real = weight
                            sign *= piece.kind == SCALE or (piece.kind == SHIFT and piece.offset == 0)
                        else:
                            continue
                        own.slot, own.source = slot_count, term.source
                        own.data = piece.data + layer * piece.layer * size
                    if tap_count + axis_count > begun:
                        slot.term, slot.layer, slot.image, slot.sign = number, layer, image + layer, sign
                        slot_count += 1
            first, image = first + term.pieces, image + term.layers
    for k in range(tap_count):
        taps[k].upper = slots[taps[k].slot].sign
    for k in range(axis_count):
        axes[k].upper = slots[axes[k].slot].sign
    return tap_count, axis_count, slot_count


@compiled
def _choose_tiles(job: Any, axes: Any, local: int, size: int) -> None:
    """A slab holds whole lines of as many axes as fit the cache, so that one pass serves them all."""
    widest, m = max(job.r, job.s), job.m
    sharers = 1 if job.members >= job.workers else 4 * job.workers
    job.chunk = min(m, max(16, _CHUNK_BYTES // (widest * size * max(1, local)) // 4 * 4))
    slab, room, job.far = 1, local * (job.chunk * job.r + SLACK) // 3 + 1, 0
    for k in range(len(axes)):
        piece = axes[k]
        piece.lines = 1
        while 2 * piece.lines * piece.length * widest * size <= _PANEL_BYTES and piece.lines * piece.length < m:
            piece.lines *= 2
        room = max(room, piece.length * piece.lines * widest + 5 * SLACK)
        joint = slab // math.gcd(slab, piece.length * piece.inner) * piece.length * piece.inner
        if joint * widest * size <= _SLAB_BYTES and sharers * joint <= m:
            slab, piece.far = joint, 0
        else:
            job.far += 1
            piece.far = job.far
    job.slab = slab * max(1, min(_SLAB_BYTES // 16 // (widest * size), m // sharers) // slab)
    job.room = pad(room)


@allocating
def _plan(terms: Any, pieces: Any, shape: Any, pairs: bool, is_square: bool, like: Any) -> Any:
    """The job of a pass, its pieces and its slots, and the memory for its small matrices and for its workers."""
    members, m, r, s, workers = shape
    count = 1
    for k in range(len(terms)):
        count += terms[k].layers * terms[k].pieces
    taps, axes = np.empty(2 * count, PIECE), np.empty(count, PIECE)
    slots, jobs = np.empty(2 * count, SLOT), np.empty(1, JOB)
    tap_count, axis_count, slot_count = _list_pieces(terms, pieces, like.itemsize, is_square, taps, axes, slots)
    job = jobs[0]
    job.members, job.m, job.r, job.s, job.workers = members, m, r, s, workers
    job.slots, job.pairs, job.ld, job.begun = slot_count, pairs, pad(r if pairs else s), 0
    _choose_tiles(job, axes[:axis_count], slot_count - axis_count, like.itemsize)
    rows = s * (1 if members >= workers else workers) if pairs else r
    smalls = np.empty(members * rows * slot_count * job.ld + 2 * SLACK, like.dtype)
    job.smalls = address_of(begin(smalls))
    scratch = np.empty(3 * workers * job.room + 2 * SLACK, like.dtype)
    return jobs, axes[:axis_count], taps[:tap_count], slots[:slot_count], smalls, scratch


@compiled
def _write_smalls(job: Any, terms: Any, slots: Any, unit: int, smalls: Any) -> None:
    for member in range(job.members):
        for k in range(len(slots)):
            slot, term = slots[k], terms[slots[k].term]
            real, imag = slot.real * term.real - slot.imag * term.imag, slot.real * term.imag + slot.imag * term.real
            target = at(smalls, (member * job.slots + k) * job.r * job.ld)
            if term.small:
                source = at(pointer(term.small, smalls), member * term.member + slot.layer * term.layer)
                embed(source, (job.r // unit, job.s // unit, term.row, term.column), unit, real, imag, target, job.ld)
                continue
            clear(target, job.r * job.ld)
            for i in range(job.r):
                target[i * job.ld + i] = real
                if unit == 2:
                    target[i * job.ld + (i ^ 1)] = -imag if i & 1 else imag


@allocating
def _measure_in_bases(blocks: Any, shape: Any, unit: int, left: int, right: int, squares: Any) -> None:
    """The squared norms of left · block · rightᵀ, for the ``(members, m, s)`` blocks of each row of ``squares``."""
    members, m, s = shape
    ld, n = pad(s), s // unit
    memory = np.empty((s + (1 + unit * (left != 0)) * m) * ld + 2 * SLACK, blocks.dtype)
    small = begin(memory)
    image, embedded = at(small, s * ld), at(small, (s + m) * ld)
    for member in range(members):
        embed(at(pointer(right, blocks), member * n * s), (n, n, unit, s), unit, 1.0, 0.0, small, ld)
        for k in range(squares.shape[1]):
            multiply(m, ld, s, at(begin(blocks), (k * members + member) * m * s), s, small, ld, image, ld)
            if left:
                embed(image, (m, n, ld, unit), unit, 1.0, 0.0, embedded, ld)
                factor = at(pointer(left, blocks), member * m * m * unit)
                multiply(m, ld, m * unit, factor, m * unit, embedded, ld, image, ld)
            squares[member, k] = dot(m * ld, image, image)
    keep(memory)


@entry
def take_stages(
    term_table: bytes,
    piece_table: bytes,
    first: int,
    last: int,
    link: Any,
    places: Any,
    rule: Any,
    h: float,
    squares: Any,
    members: int,
    m: int,
    r: int,
    s: int,
    unit: int,
    like: Any,
    workers: int,
) -> None:
    """The stages ``first:last`` of a Runge–Kutta ``rule``, as `stages.Step` defines them.

    ``places`` lists the addresses of a block to add to each slope, the two triangular factors of the norm, and the
    start. It goes on with the argument, the slope and the next argument of each stage. A stage without an argument has
    its slope already. The last stage adds the squared norms of the rule's measured combinations to ``squares``.

    A ``link`` describes `stages.Powers`; or a `stages.Coupling`, whose coefficients come first, and whose moment last.
    """
    if link[-1] == COUPLING and first < last:
        restrict_response(link, like)
    terms = np.frombuffer(term_table, TERM)
    shape, count, entries = (members, m, r, s, workers), rule.shape[1] - 1, members * m * s
    pieces = np.frombuffer(piece_table, PIECE)
    jobs, axes, taps, slots, smalls, scratch = _plan(terms, pieces, shape, False, False, like)
    job, total, measured = jobs[0], places[0], len(rule) - count if last == count else 0
    _write_smalls(job, terms, slots, unit, begin(smalls))
    sums, factors = np.empty((1 + measured, count + 3), np.int64), np.empty((1 + measured, count + 1), like.dtype)
    partial, far, has_powers = np.zeros((members, workers, SLACK)), job.far, link[-1] == POWERS
    stored = np.empty(measured * entries + SLACK if places[2] else 0, like.dtype)
    for stage in range(first, last):
        job.block, job.other, following = places[4 + 3 * stage], places[5 + 3 * stage], places[6 + 3 * stage]
        job.begun, job.far = total != 0 or has_powers, far if job.block else 0
        if job.block and has_powers:
            apply_powers(link, pointer(job.block, like), pointer(job.other, like), m, s, like)
        if job.block and total and total != job.other:
            scale(entries, 1.0, pointer(total, like), pointer(job.other, like), has_powers)
        elif job.block and not job.begun and not len(slots):
            clear(pointer(job.other, like), entries)
        rows = 1 + measured * (stage == count - 1)
        for row in range(rows):
            place = address_of(at(begin(stored), (row - 1) * entries)) if places[2] else 0
            sums[row, 0], parts = place if row else following, 0
            for k in range(stage + 2 if row or following else 0):
                weight = rule[count + row - 1, k] if row else rule[stage, k] * (h if k else 1)
                if weight:
                    sums[row, 2 + parts], factors[row, parts] = places[2 + 3 * k] if k else places[3], weight
                    parts += 1
            sums[row, 1] = parts
        skipped, used = 0 if following else 1, len(taps) + len(axes) if job.block else 0
        sweep(jobs, axes[:used], taps[:used], sums[skipped:rows], factors[skipped:rows], scratch, partial)
        if stage < count - 1:
            clear(pointer(partial.ctypes.data, partial), partial.size)
    if link[-1] == COUPLING and last < count:
        find_moment(link, last, pointer(places[4 + 3 * last], like), m, s, like)
    offset = 1 if places[3 * last + 3] else 0
    if places[2] and measured:
        _measure_in_bases(stored, (members, m, s), unit, places[1], places[2], squares)
    else:
        for member in range(members):
            for part in range(workers):
                for k in range(measured):
                    squares[member, k] += partial[member, part, offset + k]
    keep(smalls)


@entry
def multiply_small(a: int, a_strides: Any, b: int, b_strides: Any, out: int, shape: Any, like: Any) -> None:
    """A B on one thread for each member of a real batch. ``shape`` is its length, and the three sizes of a product."""
    (members, m, depth, n), (a_member, a_row, a_step), (b_member, b_row, b_step) = shape, a_strides, b_strides
    ld = pad(n)
    memory = np.empty((depth + 1) * ld + 3 * SLACK, like.dtype)
    for k in range(members):
        embed(at(pointer(b, like), k * b_member), (depth, n, b_row, b_step), 1, 1.0, 0.0, begin(memory), ld)
        left, target = at(pointer(a, like), k * a_member), at(pointer(out, like), k * m * n)
        product(m, n, left, (a_row, depth, a_step, 1, 0), begin(memory), ld, target, n, SET)
    keep(memory)


@compiled
def _complete_pairing(paired: Any, slot: Any, size: int, ld: int) -> None:
    """A pass finds only a triangle of a symmetric or skew pairing, or only the share of half of the rows."""
    for i in range(size):
        for j in range(i, size):
            value = paired[i * ld + j]
            if slot.halved:
                value += slot.sign * paired[j * ld + i]
            elif i == j and slot.sign < 0:
                value *= 0
            paired[j * ld + i], paired[i * ld + j] = slot.sign * value, value


@compiled
def _add_pairing(paired: Any, slot: Any, s: int, r: int, ld: int, unit: int, target: Any) -> None:
    """Add the slot's weight times ``paired`` to the real view ``target``."""
    if slot.sign:
        _complete_pairing(paired, slot, s, ld)
    if unit == 2:
        join_parts(paired, s, r, ld)
    for i in range(s // unit):
        for k in range(unit):
            scale(r, slot.imag if k else slot.real, at(paired, (unit * i + k) * ld), at(target, i * r), True)


@compiled
def _make_hermitian(matrix: Any, size: int, unit: int) -> None:
    for i in range(size):
        for j in range(i + 1):
            for k in range(unit):
                sign, here, there = 1 - 2 * k, (i * size + j) * unit + k, (j * size + i) * unit + k
                matrix[here] = (matrix[here] + sign * matrix[there]) / 2
                matrix[there] = sign * matrix[here]


@entry
def pair_images(
    term_table: bytes,
    piece_table: bytes,
    block: int,
    test: int,
    mixer: int,
    out: int,
    members: int,
    m: int,
    r: int,
    s: int,
    unit: int,
    like: Any,
    workers: int,
) -> None:
    """mixer · testᴴ · image for each layer of each term, as `products.pairings` defines it. No image is stored."""
    terms, is_square = np.frombuffer(term_table, TERM), block == test and r == s
    shape = members, m, r, s, workers
    pieces = np.frombuffer(piece_table, PIECE)
    jobs, axes, taps, slots, smalls, scratch = _plan(terms, pieces, shape, True, is_square, like)
    job, parts = jobs[0], 1 if members >= workers else workers
    job.block, job.other, ld, size = block, test, job.ld, s // unit * r
    clear(begin(smalls), members * parts * len(slots) * s * ld)
    sums, factors, squares = np.empty((0, 0), np.int64), np.empty((0, 0), like.dtype), np.empty((0, 0, 0))
    sweep(jobs, axes, taps, sums, factors, scratch, squares)
    images = 0
    for k in range(len(terms)):
        images += terms[k].layers
    clear(pointer(out, like), members * images * size)
    memory = np.empty(s * ld + 2 * SLACK, like.dtype)
    for member in range(members):
        result = at(pointer(out, like), member * images * size)
        for k in range(len(slots)):
            paired = at(begin(smalls), (member * parts * len(slots) + k) * s * ld)
            for part in range(1, parts):
                scale(s * ld, 1.0, at(paired, part * len(slots) * s * ld), paired, True)
            _add_pairing(paired, slots[k], s, r, ld, unit, at(result, slots[k].image * size))
        for k in range(len(terms)):
            for _ in range(terms[k].layers):
                if terms[k].hermitian and is_square:
                    _make_hermitian(result, s // unit, unit)
                if mixer:
                    embed(result, (s // unit, r // unit, r, unit), unit, 1.0, 0.0, begin(memory), ld)
                    factor = at(pointer(mixer, like), member * s // unit * s)
                    multiply(s // unit, r, s, factor, s, begin(memory), ld, result, r)
                result = at(result, size)
    keep(smalls)
    keep(memory)
