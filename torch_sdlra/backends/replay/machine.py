"""The interpreter, in Numba. It knows no equation and no size, so it is compiled once for each precision.

Each kernel gets a pointer ``w`` to the operands of its instruction. Most run a *nest* of four loops: four counts, the
innermost last, and then for each tensor its address and its four strides in bytes. The output comes first. The vector
kernels work on the real numbers of the type of ``like``; the general ones take any dtype, one entry at a time.
"""

import cmath
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from ..kernels.cache import cached
from ..kernels.tiles import compiled, inlined
from ..kernels.vectors import add, at, fma, length, load, load_first, pointer, store, store_first, total, zeros
from . import codes as c


@intrinsic
def _typed(_: Any, address: Any, kind: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return types.CPointer(kind.instance_type)(types.int64, kind), emit


@intrinsic
def _number(_: Any, word: Any) -> Any:
    """The float whose bits are ``word``."""
    return types.float64(types.int64), lambda _, builder, __, values: builder.bitcast(values[0], ir.DoubleType())


@intrinsic
def _call(_: Any, function: Any, words: Any, index: Any) -> Any:
    """Call a BLAS or LAPACK routine with the pointers ``words[2k] + index · words[2k + 1]``. It ignores spare ones."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        word = ir.IntType(64)
        row = [builder.load(builder.gep(values[1], [word(k)])) for k in range(2 * c.MOST_FOREIGN_ARGUMENTS)]
        arguments = [builder.add(x, builder.mul(values[2], step)) for x, step in zip(row[::2], row[1::2], strict=True)]
        kind = ir.FunctionType(ir.VoidType(), [word] * len(arguments))
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)

    return types.void(types.int64, words, types.int64), emit


@inlined
def _row(w: Any, operand: int, i: int, j: int, k: int) -> int:
    """The address at which the innermost loop starts."""
    first = 4 + 5 * operand
    return w[first] + i * w[first + 1] + j * w[first + 2] + k * w[first + 3]


@inlined
def _get(address: int, kind: int) -> float:
    if kind == c.F64:
        return _typed(address, np.float64)[0]
    if kind == c.BOOL:
        return float(_typed(address, np.uint8)[0])
    if kind == c.F32:
        return float(_typed(address, np.float32)[0])
    return float(_typed(address, np.int64)[0] if kind == c.I64 else _typed(address, np.int32)[0])


@inlined
def _put(address: int, kind: int, value: float) -> None:
    if kind == c.F64:
        _typed(address, np.float64)[0] = value
    elif kind == c.BOOL:
        _typed(address, np.uint8)[0] = value != 0
    elif kind == c.F32:
        _typed(address, np.float32)[0] = value
    elif kind == c.I64:
        _typed(address, np.int64)[0] = value
    else:
        _typed(address, np.int32)[0] = value


@compiled
def _get_complex(address: int, kind: int) -> complex:
    if kind < c.C128:
        return complex(_get(address, kind), 0.0)
    part, size = (c.F64, 8) if kind % c.CONJUGATE == c.C128 else (c.F32, 4)
    imaginary = _get(address + size, part)
    return complex(_get(address, part), -imaginary if kind > c.CONJUGATE else imaginary)


@compiled
def _rare(function: int, a: float, b: float) -> float:
    if function == c.EXP:
        return math.exp(a)
    if function == c.EXPM1:
        return math.expm1(a)
    if function == c.POWER:
        return a**b
    if function == c.CEIL:
        return np.ceil(a)
    if function == c.LOG:
        return math.log(a)
    if function == c.LOG1P:
        return math.log1p(a)
    if function == c.SIN:
        return math.sin(a)
    return math.cos(a) if function == c.COS else math.tanh(a)


@compiled
def _map_doubles(w: Any) -> None:
    """`_map` for the commonest functions of doubles, with no branch in the inner loop."""
    function, x, y, count = w[28], _number(w[29]), _number(w[30]), w[3]
    so, sa, sb, sc = w[8] // 8, w[13] // 8, w[18] // 8, w[23] // 8
    for i in range(w[0]):
        for j in range(w[1]):
            for k in range(w[2]):
                out, a = _typed(_row(w, 0, i, j, k), np.float64), _typed(_row(w, 1, i, j, k), np.float64)
                b, addend = _typed(_row(w, 2, i, j, k), np.float64), _typed(_row(w, 3, i, j, k), np.float64)
                if function == c.AFFINE:
                    for n in range(count):
                        out[n * so] = x * a[n * sa] * b[n * sb] + y * addend[n * sc]
                elif function == c.DIVIDE:
                    for n in range(count):
                        out[n * so] = a[n * sa] / b[n * sb]
                else:
                    for n in range(count):
                        out[n * so] = abs(a[n * sa])


@compiled
def _map(w: Any) -> None:
    """A nest over (out, a, b, c); then their four kinds, the function, and the numbers x and y."""
    function, x, y = w[28], _number(w[29]), _number(w[30])
    kinds, steps = (w[24], w[25], w[26], w[27]), (w[8], w[13], w[18], w[23])
    for i in range(w[0]):
        for j in range(w[1]):
            for k in range(w[2]):
                out, pa, pb, pc = _row(w, 0, i, j, k), _row(w, 1, i, j, k), _row(w, 2, i, j, k), _row(w, 3, i, j, k)
                for _ in range(w[3]):
                    value = a = _get(pa, kinds[1])
                    if function == c.ABS:
                        value = abs(a)
                    elif function != c.CONVERT:
                        b = _get(pb, kinds[2])
                        if function == c.AFFINE:
                            value = x * a * b + y * _get(pc, kinds[3])
                        elif function == c.DIVIDE:
                            value = a / b
                        elif function == c.WHERE:
                            value = b if a else _get(pc, kinds[3])
                        elif function == c.EQUAL:
                            value = np.float64(a == b)
                        elif function == c.UNEQUAL:
                            value = np.float64(a != b)
                        elif function == c.LESS:
                            value = np.float64(a < b)
                        elif function == c.AT_MOST:
                            value = np.float64(a <= b)
                        elif function == c.AND:
                            value = np.float64((a != 0) & (b != 0))
                        elif function == c.OR:
                            value = np.float64((a != 0) | (b != 0))
                        elif function == c.LARGER:
                            value = a if (a > b) | (a != a) else b
                        elif function == c.SMALLER:
                            value = a if (a < b) | (a != a) else b
                        elif function == c.SQRT:
                            value = math.sqrt(a)
                        elif function == c.FINITE:
                            value = x if a != a else b if a == math.inf else _get(pc, kinds[3]) if a == -math.inf else a
                        else:
                            value = _rare(function, a, b)
                    _put(out, kinds[0], value)
                    out, pa, pb, pc = out + steps[0], pa + steps[1], pb + steps[2], pc + steps[3]


@compiled
def _complex_map(w: Any) -> None:
    """As `_map`, with the imaginary parts of x and y at the end."""
    function, kind = w[28], w[24]
    x, y = complex(_number(w[29]), _number(w[31])), complex(_number(w[30]), _number(w[32]))
    for i in range(w[0]):
        for j in range(w[1]):
            for k in range(w[2]):
                out, pa, pb, pc = _row(w, 0, i, j, k), _row(w, 1, i, j, k), _row(w, 2, i, j, k), _row(w, 3, i, j, k)
                for _ in range(w[3]):
                    value = a = _get_complex(pa, w[25])
                    b = _get_complex(pb, w[26])
                    if function == c.AFFINE:
                        value = x * a * b + y * _get_complex(pc, w[27])
                    elif function == c.DIVIDE and b == 0:
                        value = complex(a.real / abs(b.real), a.imag / abs(b.real))
                    elif function == c.DIVIDE:
                        size = max(abs(b.real), abs(b.imag))
                        unit = complex(b.real / size, -b.imag / size)
                        value, size = a * unit, size * (unit.real * unit.real + unit.imag * unit.imag)
                        value = complex(value.real / size, value.imag / size)
                    elif function == c.ABS:
                        square = a.real * a.real + a.imag * a.imag
                        value = complex(math.sqrt(square) if 1e-290 < square < math.inf else abs(a), 0.0)
                    elif function == c.WHERE:
                        value = b if a.real else _get_complex(pc, w[27])
                    elif function == c.EQUAL or function == c.UNEQUAL:
                        value = complex(np.float64((a == b) == (function == c.EQUAL)), 0.0)
                    elif function == c.EXP:
                        size = math.exp(a.real)
                        value = complex(size * math.cos(a.imag), size * math.sin(a.imag))
                    elif function == c.SQRT:
                        value = cmath.sqrt(a)
                    part, apart = (kind, 0) if kind < c.C128 else (c.F64, 8) if kind == c.C128 else (c.F32, 4)
                    _put(out + apart, part, value.imag)
                    _put(out, part, value.real)
                    out, pa, pb, pc = out + w[8], pa + w[13], pb + w[18], pc + w[23]


@compiled
def _reduce(w: Any) -> None:
    """A nest over (out, a) whose two inner loops reduce; then both kinds and the function. It also scans."""
    kind, function, step, scans = w[15], w[16], w[13], w[8] != 0
    for i in range(w[0]):
        for j in range(w[1]):
            value = (
                -math.inf
                if function == c.MAX
                else math.inf
                if function == c.MIN
                else np.float64(function == c.PRODUCT_OF)
            )
            out = _row(w, 0, i, j, 0)
            for k in range(w[2]):
                source = _row(w, 1, i, j, k)
                for n in range(w[3]):
                    a = _get(source + n * step, kind)
                    if function == c.MAX:
                        value = a if (a > value) | (a != a) else value
                    elif function == c.MIN:
                        value = a if (a < value) | (a != a) else value
                    else:
                        value = value * a if function == c.PRODUCT_OF else value + (a * a if function == c.NORM else a)
                    if scans:
                        _put(out + n * w[8], w[14], value)
            if not scans:
                _put(out, w[14], math.sqrt(value) if function == c.NORM else value)


@compiled
def _copy(w: Any, like: Any) -> None:
    """A nest over (out, a) with any strides."""
    count, ahead, step = w[3], w[8], w[13]
    for i in range(w[0]):
        for j in range(w[1]):
            for k in range(w[2]):
                out, a = _row(w, 0, i, j, k), _row(w, 1, i, j, k)
                for _ in range(count):
                    pointer(out, like)[0] = pointer(a, like)[0]
                    out, a = out + ahead, a + step


@compiled
def _affine(w: Any, like: Any, scales: bool) -> None:
    """out = x·a·b + y·c, for a nest over (out, a, b, c) with contiguous rows; then x and y.

    If it ``scales``, b is constant along each row. A y of zero leaves out c.
    """
    zero, count, x, y = zeros(like, 1), w[3], _number(w[24]), _number(w[25])
    lanes = length(zero)
    for i in range(w[0]):
        for j in range(w[1]):
            for k in range(w[2]):
                out, a = pointer(_row(w, 0, i, j, k), like), pointer(_row(w, 1, i, j, k), like)
                b, addend = pointer(_row(w, 2, i, j, k), like), pointer(_row(w, 3, i, j, k), like)
                factor, n = x * b[0], 0
                while n + lanes <= count:
                    value, rest = load(at(a, n), zero), fma(y, load(at(addend, n), zero), zero) if y else zero
                    value = fma(factor, value, rest) if scales else fma(fma(x, value, zero), load(at(b, n), zero), rest)
                    store(at(out, n), value)
                    n += lanes
                left = count - n
                if left > 0:
                    value = load_first(at(a, n), zero, left)
                    rest = fma(y, load_first(at(addend, n), zero, left), zero) if y else zero
                    if scales:
                        value = fma(factor, value, rest)
                    else:
                        value = fma(fma(x, value, zero), load_first(at(b, n), zero, left), rest)
                    store_first(at(out, n), value, left)


@compiled
def _dots(w: Any, like: Any) -> None:
    """A nest over (out, a, b) that sums a·b along contiguous rows."""
    zero, count = zeros(like, 1), w[3]
    lanes = length(zero)
    for i in range(w[0]):
        for j in range(w[1]):
            for k in range(w[2]):
                a, b = pointer(_row(w, 1, i, j, k), like), pointer(_row(w, 2, i, j, k), like)
                even, odd, n = zero, zero, 0
                while n + 2 * lanes <= count:
                    even = fma(load(at(a, n), zero), load(at(b, n), zero), even)
                    odd = fma(load(at(a, n + lanes), zero), load(at(b, n + lanes), zero), odd)
                    n += 2 * lanes
                while n < count:
                    even = fma(load_first(at(a, n), zero, count - n), load_first(at(b, n), zero, count - n), even)
                    n += lanes
                pointer(_row(w, 0, i, j, k), like)[0] = total(add(even, odd))


@compiled
def _panel(w: Any, out: Any, a: Any, b: Any, width: int, zero: Any) -> None:
    """As many columns of a product as fill the registers of ``zero``, four rows at a time."""
    rows, inner, ahead, down, along, below = w[1], w[3], w[6], w[9], w[10], w[13]
    for i in range(0, rows, 4):
        i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
        a0, a1, a2, a3 = at(a, i * down), at(a, i1 * down), at(a, i2 * down), at(a, i3 * down)
        s0 = s1 = s2 = s3 = zero
        for k in range(inner):
            row, place = load_first(at(b, k * below), zero, width), k * along
            s0, s1 = fma(at(a0, place)[0], row, s0), fma(at(a1, place)[0], row, s1)
            s2, s3 = fma(at(a2, place)[0], row, s2), fma(at(a3, place)[0], row, s3)
        store_first(at(out, i * ahead), s0, width)
        store_first(at(out, i1 * ahead), s1, width)
        store_first(at(out, i2 * ahead), s2, width)
        store_first(at(out, i3 * ahead), s3, width)


@compiled
def _product(w: Any, like: Any) -> None:
    """out = a·b. The counts (batch, m, n, k); then for each matrix its address, and its strides in entries.

    These are the strides of the batch and of the rows, and for a alone also that of the columns.
    """
    lanes = length(zeros(like, 1))
    for i in range(w[0]):
        out, a, b = at(pointer(w[4], like), i * w[5]), at(pointer(w[7], like), i * w[8]), pointer(w[11], like)
        for j in range(0, w[2], 3 * lanes):
            width, target, source = min(3 * lanes, w[2] - j), at(out, j), at(b, i * w[12] + j)
            if width > 2 * lanes:
                _panel(w, target, a, source, width, zeros(like, 3))
            elif width > lanes:
                _panel(w, target, a, source, width, zeros(like, 2))
            else:
                _panel(w, target, a, source, width, zeros(like, 1))


@compiled
def _sparse(w: Any, like: Any) -> None:
    """out = a·b for a in compressed rows.

    The counts (batch, m, n); out and b as for `_product`; and the addresses of a's row starts, columns and values.
    """
    zero, starts, columns, values = (
        zeros(like, 1),
        _typed(w[9], np.int64),
        _typed(w[10], np.int64),
        pointer(w[11], like),
    )
    count, below = w[2], w[8]
    for i in range(w[0]):
        b = at(pointer(w[6], like), i * w[7])
        for row in range(w[1]):
            out, first, last = at(pointer(w[3], like), i * w[4] + row * w[5]), starts[row], starts[row + 1]
            for j in range(0, count, length(zero)):
                value = zero
                for k in range(first, last):
                    value = fma(values[k], load_first(at(b, columns[k] * below + j), zero, count - j), value)
                store_first(at(out, j), value, count - j)


@compiled
def _move(w: Any) -> None:
    """Copy the ``w[2]`` bytes at ``w[1]`` to ``w[0]``."""
    target, source = _typed(w[0], np.uint8), _typed(w[1], np.uint8)
    for n in range(w[2]):
        target[n] = source[n]


@cached
@njit(nogil=True, error_model="numpy", _nrt=False)
def run(program: int, place: int, like: Any) -> int:
    """Run the words at the address ``program`` from ``place``. Return the place of the instruction that stops it.

    HALT always stops. GUARD (address, kind, expected, found) stops if the two differ.
    REPEAT_IF (address of a boolean, distance) jumps back. FOREIGN (routine, count, arguments) is as for `_call`.
    """
    words = _typed(program, np.int64)
    while True:
        code, w = words[place], at(words, place + 2)
        if code == c.MAP:
            if c.AFFINE <= w[28] <= c.ABS and w[24] | w[25] | w[26] | w[27] == c.F64:
                _map_doubles(w)
            else:
                _map(w)
        elif code == c.SCALE or code == c.MULTIPLY:
            _affine(w, like, code == c.SCALE)
        elif code == c.PRODUCT:
            _product(w, like)
        elif code == c.COPY:
            _copy(w, like)
        elif code == c.DOTS:
            _dots(w, like)
        elif code == c.REDUCE:
            _reduce(w)
        elif code == c.SPARSE:
            _sparse(w, like)
        elif code == c.COMPLEX_MAP:
            _complex_map(w)
        elif code == c.FOREIGN:
            for index in range(w[1]):
                _call(w[0], at(w, 2), index)
        elif code == c.GUARD:
            w[3] = int(_get(w[0], w[1]))
            if w[3] != w[2]:
                return place
        elif code == c.REPEAT_IF:
            if _typed(w[0], np.uint8)[0]:
                place -= w[1]
                continue
        elif code == c.MOVE:
            _move(w)
        else:
            return place
        place += words[place + 1]
