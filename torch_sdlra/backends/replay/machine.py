"""The interpreter, in Numba. It knows no equation and no size, so it is compiled once for each precision.

The general kernels here take any dtype, one entry at a time. The vector kernels are in `arithmetic`, and `operands`
tells how both read an instruction.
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
from ..kernels.vectors import at, pointer
from . import codes as c
from .arithmetic import affine, dots, product, sparse_product
from .operands import as_float, four_rows, row_address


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
def _get(address: int, kind: int) -> float:
    if kind == c.F64:
        return pointer(address, np.float64)[0]
    if kind == c.BOOL:
        return float(pointer(address, np.uint8)[0])
    if kind == c.F32:
        return float(pointer(address, np.float32)[0])
    return float(pointer(address, np.int64)[0] if kind == c.I64 else pointer(address, np.int32)[0])


@inlined
def _put(address: int, kind: int, value: float) -> None:
    if kind == c.F64:
        pointer(address, np.float64)[0] = value
    elif kind == c.BOOL:
        pointer(address, np.uint8)[0] = value != 0
    elif kind == c.F32:
        pointer(address, np.float32)[0] = value
    elif kind == c.I64:
        pointer(address, np.int64)[0] = value
    else:
        pointer(address, np.int32)[0] = value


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
    if function == c.FLOOR:
        return np.floor(a)
    if function == c.ROUND:
        return np.rint(a)
    if function == c.LOG2:
        return np.log2(a)
    if function == c.EXP2:
        return np.exp2(a)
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
    function, x, y, count = w[28], as_float(w[29]), as_float(w[30]), w[3]
    so, sa, sb, sc = w[8] // 8, w[13] // 8, w[18] // 8, w[23] // 8
    for i in range(w[0]):
        for j in range(w[1]):
            for k in range(w[2]):
                out, a = (
                    pointer(row_address(w, 0, i, j, k), np.float64),
                    pointer(row_address(w, 1, i, j, k), np.float64),
                )
                b, addend = (
                    pointer(row_address(w, 2, i, j, k), np.float64),
                    pointer(row_address(w, 3, i, j, k), np.float64),
                )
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
    function, x, y = w[28], as_float(w[29]), as_float(w[30])
    kinds, steps = (w[24], w[25], w[26], w[27]), (w[8], w[13], w[18], w[23])
    for i in range(w[0]):
        for j in range(w[1]):
            for k in range(w[2]):
                out, pa, pb, pc = four_rows(w, i, j, k)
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
def _affine_of_complex_doubles(w: Any) -> None:
    """The commonest case of `_complex_map`, with no branch in the inner loop."""
    x, y = complex(as_float(w[29]), as_float(w[31])), complex(as_float(w[30]), as_float(w[32]))
    count, so, sa, sb, sc, like = w[3], w[8], w[13], w[18], w[23], np.complex128
    for i in range(w[0]):
        for j in range(w[1]):
            for k in range(w[2]):
                out, a, b, addend = four_rows(w, i, j, k)
                if so == sa == sc == 16 and sb == 0:  # In this form the compiler makes vector code.
                    factor, target = x * pointer(b, like)[0], pointer(out, like)
                    for n in range(count):
                        target[n] = factor * pointer(a, like)[n] + y * pointer(addend, like)[n]
                    continue
                for n in range(count):
                    value = x * pointer(a + n * sa, like)[0] * pointer(b + n * sb, like)[0]
                    pointer(out + n * so, like)[0] = value + y * pointer(addend + n * sc, like)[0]


@compiled
def _complex_map(w: Any) -> None:
    """As `_map`, with the imaginary parts of x and y at the end."""
    function, kind = w[28], w[24]
    x, y = complex(as_float(w[29]), as_float(w[31])), complex(as_float(w[30]), as_float(w[32]))
    for i in range(w[0]):
        for j in range(w[1]):
            for k in range(w[2]):
                out, pa, pb, pc = four_rows(w, i, j, k)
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
            out = row_address(w, 0, i, j, 0)
            for k in range(w[2]):
                source = row_address(w, 1, i, j, k)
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
                out, a = row_address(w, 0, i, j, k), row_address(w, 1, i, j, k)
                for _ in range(count):
                    pointer(out, like)[0] = pointer(a, like)[0]
                    out, a = out + ahead, a + step


@compiled
def _move(w: Any) -> None:
    """Copy the ``w[2]`` bytes at ``w[1]`` to ``w[0]``."""
    target, source = pointer(w[0], np.uint8), pointer(w[1], np.uint8)
    for n in range(w[2]):
        target[n] = source[n]


@compiled
def _clear(w: Any) -> None:
    """Set the ``w[1]`` bytes at ``w[0]`` to zero."""
    target = pointer(w[0], np.uint8)
    for n in range(w[1]):
        target[n] = 0


@cached
@njit(nogil=True, error_model="numpy", _nrt=False)
def run(program: int, place: int, like: Any) -> int:
    """Run the words at the address ``program`` from ``place``. Return the place of the instruction that stops it.

    HALT always stops. GUARD (address, kind, expected, found) stops if the two differ.
    REPEAT_IF (address of a boolean, distance) jumps back. FOREIGN (routine, count, arguments) is as for `_call`.
    """
    words = pointer(program, np.int64)
    while True:
        code, w = words[place], at(words, place + 2)
        if code == c.MAP:
            if c.AFFINE <= w[28] <= c.ABS and w[24] | w[25] | w[26] | w[27] == c.F64:
                _map_doubles(w)
            else:
                _map(w)
        elif code == c.SCALE or code == c.MULTIPLY:
            affine(w, like, code == c.SCALE)
        elif code == c.PRODUCT:
            product(w, like)
        elif code == c.COPY:
            _copy(w, like)
        elif code == c.DOTS:
            dots(w, like)
        elif code == c.REDUCE:
            _reduce(w)
        elif code == c.SPARSE:
            sparse_product(w, like)
        elif code == c.COMPLEX_MAP:
            if w[28] == c.AFFINE and w[24] == w[25] == w[26] == w[27] == c.C128:
                _affine_of_complex_doubles(w)
            else:
                _complex_map(w)
        elif code == c.FOREIGN:
            for index in range(w[1]):
                _call(w[0], at(w, 2), index)
        elif code == c.GUARD:
            w[3] = int(_get(w[0], w[1]))
            if w[3] != w[2]:
                return place
        elif code == c.REPEAT_IF:
            if pointer(w[0], np.uint8)[0]:
                place -= w[1]
                continue
        elif code == c.MOVE:
            _move(w)
        elif code == c.CLEAR:
            _clear(w)
        else:
            return place
        place += words[place + 1]
