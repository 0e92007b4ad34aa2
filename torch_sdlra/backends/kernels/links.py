"""The nonlinear terms that a stage can evaluate on one real block. A *link* lists their addresses and sizes."""

from typing import Any

import numpy as np

from .compilation import allocating
from .records import ADD, SET, SLACK, SPILL
from .tiles import begin, dot, embed, pad, product, scale, scale_rows
from .vectors import at, keep, pointer

_BAND = 32  # The rows of a polynomial's entries that are held at a time.


@allocating
def restrict_response(link: Any, like: Any) -> None:
    """The coefficients of a `stages.Coupling` from its response."""
    values, out = pointer(link[0], like), pointer(link[1], like)
    count, n, vectors, dual, r = link[2], link[3], link[4], link[5], link[6]
    if not vectors:
        scale(count * n, 1.0, values, out, False)
        return
    ld = pad(r)
    memory = np.empty(n * r + r * ld + 5 * SLACK, like.dtype)
    paired, scaled = begin(memory), at(begin(memory), r * ld)
    for k in range(count):
        scale_rows(n, r, 1.0, at(values, k * n), 1, pointer(vectors, like), scaled, False)
        product(r, r, pointer(dual, like), (1, n, r, 1, 0), scaled, r, paired, ld, SPILL)
        for i in range(r):
            scale(r, 1.0, at(paired, i * ld), at(out, (k * r + i) * r), False)
    keep(memory)


@allocating
def find_moment(link: Any, stage: int, block: Any, m: int, s: int, like: Any) -> None:
    """The moment of a `stages.Coupling` at the m × s ``block``."""
    n, vectors, r, weights = link[3], link[4], link[6], pointer(link[7], like)
    out, memory = at(pointer(link[9], like), stage * n), np.zeros(r + SLACK, like.dtype)
    sums = begin(memory) if vectors else out
    for i in range(m):
        if link[8]:
            scale(s, weights[i], at(block, i * s), sums, True)
        else:
            sums[i] = dot(s, at(block, i * s), weights)
    for i in range(n if vectors else 0):
        out[i] = dot(r, at(pointer(vectors, like), i * r), sums)
    keep(memory)


@allocating
def apply_powers(link: Any, block: Any, out: Any, m: int, r: int, like: Any) -> None:
    """Write the value of `stages.Powers` at the m × r ``block`` to ``out``."""
    n, degree, coefficients, vectors = link[2], link[4], pointer(link[3], like), link[5]
    rows, wide, ld = link[7] if vectors else m, pad(n), pad(r)
    memory = np.empty((r + 2 * _BAND) * wide + (n + m + _BAND) * ld + 4 * SLACK, like.dtype)
    nodes, entries, values = begin(memory), at(begin(memory), r * wide), at(begin(memory), (r + _BAND) * wide)
    weights = at(values, _BAND * wide)
    band, core = at(weights, n * ld), at(weights, (n + _BAND) * ld)
    embed(pointer(link[0], like), (r, n, 1, r), 1, 1.0, 0.0, nodes, wide)
    embed(pointer(link[1], like), (n, r, r, 1), 1, 1.0, 0.0, weights, ld)
    embed(block, (m if vectors else 0, r, r, 1), 1, 1.0, 0.0, core, ld)
    for row in range(0, rows, _BAND):
        count, source, step = min(_BAND, rows - row), at(block, row * r), r
        if vectors:
            product(count, ld, at(pointer(vectors, like), row * m), (m, m, 1, 1, 0), core, ld, band, ld, SET)
            source, step = band, ld
        product(count, wide, source, (step, r, 1, 1, 0), nodes, wide, entries, wide, SET)
        scale(count * wide, coefficients[degree], entries, values, False)
        for k in range(degree - 1, 0, -1):  # Horner's rule.
            coefficient = coefficients[k]
            for i in range(count * wide):
                values[i] = (values[i] + coefficient) * entries[i]
        shape, tests = (wide, n, 1, 1, 0), at(pointer(link[6], like), row * m)
        if vectors:
            product(count, ld, values, shape, weights, ld, band, ld, SET)
            product(m, r, tests, (1, count, m, 1, 0), band, ld, out, r, ADD if row else SET)
        else:
            product(count, r, values, shape, weights, ld, at(out, row * r), r, SET)
    keep(memory)
