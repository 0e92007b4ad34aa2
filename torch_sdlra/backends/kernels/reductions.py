"""The kernels that reduce a block: its norm, the fold of a sketch, and the quadratic forms of its rows."""

import math
from typing import Any

import numpy as np
from numba import prange

from .compilation import compiled, entry, threaded
from .records import SLACK, SPILL
from .tiles import begin, clear, dot, embed, pad, product, scale, scale_rows, share
from .vectors import at, keep, pointer

# Numba compiles again only when this file changes. A test keeps this digest of the files that it calls up to date.
HELPERS = "1adb26ba5823"

_RUN, _FORM_ROWS = 4096, 96


@entry
def measure(block: int, count: int, norms: Any, like: Any) -> None:
    """The norm of each run of ``count`` numbers in double precision, safe from overflow and underflow."""
    floor = 1e-280 if like.itemsize == 8 else 1e-28
    for member in range(len(norms)):
        x, squares, peak = at(pointer(block, like), member * count), 0.0, 1.0
        for k in range(0, count, _RUN):  # Short sums keep their digits in single precision.
            squares += dot(min(_RUN, count - k), at(x, k), at(x, k))
        if squares < floor or squares == math.inf:
            peak, squares = 0.0, 0.0
            for k in range(count):
                peak = max(peak, abs(x[k]))
            for k in range(count if peak else 0):
                squares += (x[k] / peak) ** 2
        norms[member] = peak * math.sqrt(squares)


@compiled
def _fold_rows(job: Any, shifts: Any, scratch: Any, part: int) -> None:
    block, signs, start, m, r, panel, workers = job
    folded = at(begin(scratch), part * pad((panel + 1) * r + SLACK))
    clear(folded, (panel + 1) * r + SLACK)
    row, last = share(m, part, workers)
    while row < last:
        place = (start + row) % panel
        bucket = (place - shifts[(start + row) // panel]) % panel
        count = min(last - row, panel - place, panel - bucket)
        factors, source = at(pointer(signs, scratch), row), at(pointer(block, scratch), row * r)
        scale_rows(count, r, 1.0, factors, 1, source, at(folded, bucket * r), True)
        row += count


@threaded
def _fold_block(job: Any, shifts: Any, scratch: Any) -> None:
    workers = job[6]
    if workers == 1:
        _fold_rows(job, shifts, scratch, workers - 1)
    else:
        for part in prange(workers):
            _fold_rows(job, shifts, scratch, np.int64(part))


@entry
def fold(
    block: int, signs: int, shifts: Any, out: int, start: int, m: int, r: int, panel: int, like: Any, workers: int
) -> None:
    """The first stage of a `MultiSketch`, for the rows of a block that begins at the row ``start``."""
    room = pad((panel + 1) * r + SLACK)
    scratch = np.empty(workers * room + SLACK, like.dtype)
    _fold_block((block, signs, start, m, r, panel, workers), shifts, scratch)
    for part in range(workers):
        scale(panel * r, 1.0, at(begin(scratch), part * room), pointer(out, like), part > 0)
    keep(scratch)


@entry
def find_row_forms(
    left: int, smalls: int, right: int, out: int, count: int, m: int, r: int, s: int, unit: int, like: Any
) -> None:
    """out[k, i] = the real part of left[i] · smalls[k] · right[i]ᴴ, for real views of r and s columns."""
    ld = pad(s)
    memory = np.empty((r + _FORM_ROWS + 1) * ld + SLACK, like.dtype)
    small, image = begin(memory), at(begin(memory), r * ld)
    for k in range(count):
        source = at(pointer(smalls, like), k * r // unit * s)
        embed(source, (r // unit, s // unit, s, unit), unit, 1.0, 0.0, small, ld)
        for row in range(0, m, _FORM_ROWS):
            rows = min(_FORM_ROWS, m - row)
            product(rows, s, at(pointer(left, like), row * r), (r, r, 1, 1, 0), small, ld, image, ld, SPILL)
            for i in range(rows):
                pointer(out, like)[k * m + row + i] = dot(s, at(image, i * ld), at(pointer(right, like), (row + i) * s))
    keep(memory)
