"""How the interpreter's kernels read the operands of an instruction.

Each kernel gets a pointer ``w`` to them. Most run a *nest* of four loops: four counts, the innermost last, and then for
each tensor its address and its four strides in bytes. The output comes first.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..kernels.tiles import inlined


@intrinsic
def as_float(_: Any, word: Any) -> Any:
    """The float whose bits are ``word``."""
    return types.float64(types.int64), lambda _, builder, __, values: builder.bitcast(values[0], ir.DoubleType())


@inlined
def row_address(w: Any, operand: int, i: int, j: int, k: int) -> int:
    """The address at which the innermost loop starts."""
    first = 4 + 5 * operand
    return w[first] + i * w[first + 1] + j * w[first + 2] + k * w[first + 3]


@inlined
def four_rows(w: Any, i: int, j: int, k: int) -> tuple[int, int, int, int]:
    first, second = row_address(w, 0, i, j, k), row_address(w, 1, i, j, k)
    return first, second, row_address(w, 2, i, j, k), row_address(w, 3, i, j, k)
