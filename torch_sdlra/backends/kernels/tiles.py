"""The innermost loops: products, sums and butterflies on pieces of a block that lie in the cache.

Every size is an argument, so nothing is compiled again for another rank. Reading or writing a whole register past
the end of a row is called spilling, and happens only in the kernels' own buffers, which leave room for it.
"""

from typing import Any

import numpy as np

from .compilation import compiled, inlined
from .records import ADD, ROWS, SET, SLACK, SPILL
from .vectors import add, at, fma, length, load, load_first, pointer, prefetch, store, store_first, sub, total, zeros


@inlined
def pad(count: int) -> int:
    """``count``, rounded up to whole registers."""
    return (count + SLACK - 1) // SLACK * SLACK


@inlined
def share(count: int, part: int, parts: int) -> tuple[int, int]:
    """The range of ``count`` things that one of some workers takes."""
    return count * part // parts, count * (part + 1) // parts


@inlined
def request(source: Any, count: int) -> None:
    """Fetch ``count`` numbers ahead of their use."""
    for k in range(0, count, 8):
        prefetch(at(source, k))


@inlined
def get(source: Any, kind: Any, count: int) -> Any:
    return load(source, kind) if count >= length(kind) else load_first(source, kind, count)


@inlined
def put(target: Any, value: Any, count: int) -> None:
    if count >= length(value):
        store(target, value)
    else:
        store_first(target, value, count)


@compiled
def _columns(zero: Any, m: int, n: int, a: Any, shape: Any, b: Any, ldb: int, c: Any, ldc: int, mode: int) -> None:
    """One band of `product`'s columns, four rows at a time. A row past the last repeats it."""
    a_row, depth, a_step, terms, a_term = shape
    for i in range(0, m, ROWS):
        i1, i2, i3 = min(i + 1, m - 1), min(i + 2, m - 1), min(i + 3, m - 1)
        t0, t1, t2, t3 = at(c, i * ldc), at(c, i1 * ldc), at(c, i2 * ldc), at(c, i3 * ldc)
        a0, a1, a2, a3 = at(a, i * a_row), at(a, i1 * a_row), at(a, i2 * a_row), at(a, i3 * a_row)
        c0 = c1 = c2 = c3 = zero
        row = b
        for term in range(terms):
            place = term * a_term
            for _ in range(depth):
                x = load(row, zero)
                c0, c1 = fma(a0[place], x, c0), fma(a1[place], x, c1)
                c2, c3 = fma(a2[place], x, c2), fma(a3[place], x, c3)
                row, place = at(row, ldb), place + a_step
        if mode == ADD:
            c0, c1 = add(c0, get(t0, zero, n)), add(c1, get(t1, zero, n))
            c2, c3 = add(c2, get(t2, zero, n)), add(c3, get(t3, zero, n))
        count = length(zero) if mode == SPILL else n
        put(t0, c0, count)
        put(t1, c1, count)
        put(t2, c2, count)
        put(t3, c3, count)


@compiled
def product(m: int, n: int, a: Any, shape: Any, b: Any, ldb: int, c: Any, ldc: int, mode: int) -> None:
    """C = A B, or with ADD C += A B, for C of m × n. Reading B spills.

    ``shape`` is A's row stride, then the length and stride of its rows, then the count and stride of the
    matrices that stand side by side in it.
    """
    lanes = length(zeros(c, 1))
    left = (n + lanes - 1) // lanes
    while left > 0:  # From the right, so that a later band overwrites what one spills into the next row.
        taken = 2 if left == 4 else min(left, 3)
        left -= taken
        start = left * lanes
        if taken == 3:
            _columns(zeros(c, 3), m, n - start, a, shape, at(b, start), ldb, at(c, start), ldc, mode)
        elif taken == 2:
            _columns(zeros(c, 2), m, n - start, a, shape, at(b, start), ldb, at(c, start), ldc, mode)
        else:
            _columns(zeros(c, 1), m, n - start, a, shape, at(b, start), ldb, at(c, start), ldc, mode)


@compiled
def pair(rows: int, a: Any, r: int, b: Any, s: int, c: Any, ldc: int, upper: bool) -> None:
    """C += Aᵀ B for A of rows × r and B of rows × s. With ``upper``, parts below the diagonal are left out."""
    lanes = length(zeros(c, 1))
    padded = (s + lanes - 1) // lanes * lanes
    for i in range(0, r, ROWS):
        start = i // lanes * lanes if upper else 0
        shape, target = (1, rows, r, 1, 0), at(c, i * ldc + start)
        product(min(ROWS, r - i), padded - start, at(a, i), shape, at(b, start), s, target, ldc, ADD)


@compiled
def multiply(m: int, n: int, depth: int, a: Any, lda: int, b: Any, ldb: int, c: Any, ldc: int) -> None:
    """`product` for a row-major A, with no write past the rows of C."""
    product(m, n, a, (lda, depth, 1, 1, 0), b, ldb, c, ldc, SET)


@compiled
def clear(target: Any, count: int) -> None:
    for k in range(count):
        target[k] = 0


@compiled
def dot(count: int, first: Any, second: Any) -> Any:
    wide, zero = zeros(first, 4), zeros(first, 1)
    body, many, few = count - count % length(wide), wide, zero
    for k in range(0, body, length(wide)):
        many = fma(load(at(first, k), wide), load(at(second, k), wide), many)
    for k in range(body, count, length(zero)):
        few = fma(get(at(first, k), zero, count - k), get(at(second, k), zero, count - k), few)
    return total(many) + total(few)


@compiled
def embed(source: Any, shape: Any, unit: int, real: float, imag: float, target: Any, ld: int) -> None:
    """Write the real matrix E(w·M), whose rows are filled with zeros up to ``ld``, for the weight w and a small M.

    ``shape`` is M's rows and columns and their strides. An entry has ``unit`` numbers: two if it is complex. The real
    view of Z, times E(M), is the real view of Z M. E turns products into products and adjoints into transposes, so
    the kernels need no complex arithmetic.
    """
    rows, columns, row, column = shape
    for i in range(rows):
        first, second = at(target, unit * i * ld), at(target, (unit * i + 1) * ld)
        for j in range(columns):
            x = source[i * row + j * column]
            if unit == 1:
                first[j] = real * x
                continue
            y = source[i * row + j * column + 1]
            first[2 * j], first[2 * j + 1] = real * x - imag * y, real * y + imag * x
            second[2 * j], second[2 * j + 1] = -first[2 * j + 1], first[2 * j]
        for k in range(unit * i, unit * (i + 1)):
            for j in range(unit * columns, ld):
                target[k * ld + j] = 0


@compiled
def join_parts(paired: Any, rows: int, columns: int, ld: int) -> None:
    """Turn the product of the real views of T and Z into E(Tᴴ Z), in place."""
    for i in range(0, rows, 2):
        first, second = at(paired, i * ld), at(paired, (i + 1) * ld)
        for j in range(0, columns, 2):
            real, imag = first[j] + second[j + 1], first[j + 1] - second[j]
            first[j], first[j + 1], second[j], second[j + 1] = real, imag, -imag, real


@compiled
def scale(count: int, weight: Any, source: Any, target: Any, adds: bool) -> None:
    """target = weight · source, or with ``adds`` that added to it."""
    zero = zeros(target, 1)
    for k in range(0, count, length(zero)):
        base = get(at(target, k), zero, count - k) if adds else zero
        put(at(target, k), fma(weight, get(at(source, k), zero, count - k), base), count - k)


@compiled
def scale_rows(rows: int, r: int, weight: Any, values: Any, step: int, source: Any, target: Any, adds: bool) -> None:
    """`scale`, with ``weight · values[i · step]`` for row i. Writing spills."""
    zero = zeros(target, 1)
    last = (r - 1) // length(zero) * length(zero)
    for i in range(rows):
        factor, x, y = weight * values[i * step], at(source, i * r), at(target, i * r)
        for k in range(0, last, length(zero)):
            store(at(y, k), fma(factor, load(at(x, k), zero), load(at(y, k), zero) if adds else zero))
        base = load(at(y, last), zero) if adds else zero
        store(at(y, last), fma(factor, load_first(at(x, last), zero, r - last), base))


@inlined
def _butterfly(a: Any, b: Any, c: Any, d: Any) -> Any:
    a, b, c, d = add(a, b), sub(a, b), add(c, d), sub(c, d)
    return add(a, c), add(b, d), sub(a, c), sub(b, d)


@inlined
def fold(count: int, order: int, source: Any, places: Any, target: Any, stride: int) -> None:
    """The Hadamard transform across the 1, 2 or 4 runs at ``places`` in ``source``. Writing spills."""
    zero = zeros(target, 1)
    p0, p1, p2, p3 = at(source, places[0]), at(source, places[1]), at(source, places[2]), at(source, places[3])
    for k in range(0, count, length(zero)):
        n = count - k
        a = get(at(p0, k), zero, n)
        if order == 4:
            a, b, c, d = _butterfly(a, get(at(p1, k), zero, n), get(at(p2, k), zero, n), get(at(p3, k), zero, n))
            store(at(target, stride + k), b)
            store(at(target, 2 * stride + k), c)
            store(at(target, 3 * stride + k), d)
        elif order == 2:
            b = get(at(p1, k), zero, n)
            store(at(target, stride + k), sub(a, b))
            a = add(a, b)
        store(at(target, k), a)


@inlined
def _deposit(target: Any, value: Any, count: int, adds: bool) -> None:
    put(target, add(value, get(target, value, count)) if adds else value, count)


@inlined
def unfold(count: int, order: int, source: Any, stride: int, target: Any, places: Any, adds: bool) -> None:
    """The transpose of `fold`, written or added to ``target``. Reading spills."""
    zero = zeros(target, 1)
    p0, p1, p2, p3 = at(target, places[0]), at(target, places[1]), at(target, places[2]), at(target, places[3])
    for k in range(0, count, length(zero)):
        n, x = count - k, at(source, k)
        a = load(x, zero)
        if order == 4:
            b, c, d = load(at(x, stride), zero), load(at(x, 2 * stride), zero), load(at(x, 3 * stride), zero)
            a, b, c, d = _butterfly(a, b, c, d)
            _deposit(at(p1, k), b, n, adds)
            _deposit(at(p2, k), c, n, adds)
            _deposit(at(p3, k), d, n, adds)
        elif order == 2:
            b = load(at(x, stride), zero)
            _deposit(at(p1, k), sub(a, b), n, adds)
            a = add(a, b)
        _deposit(at(p0, k), a, n, adds)


@inlined
def begin(array: Any) -> Any:
    """A pointer to the first number of ``array`` that starts a cache line. Allocate `SLACK` more for it."""
    return pointer((np.int64(array.ctypes.data) + 63) // 64 * 64, array)
