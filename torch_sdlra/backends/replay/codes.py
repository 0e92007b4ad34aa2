"""The instruction set of the interpreter.

An instruction is a row of 64-bit words: its code, its length, and its operands. `machine` describes the operands.
"""

import torch

HALT, GUARD, REPEAT_IF, MOVE, CLEAR, FOREIGN = range(6)
COPY, SCALE, MULTIPLY, PRODUCT, SPARSE, DOTS, MAP, COMPLEX_MAP, REDUCE = range(6, 15)

# The functions of MAP and COMPLEX_MAP. AFFINE is x·a·b + y·c, and FINITE replaces NaN by x and infinities by b and c.
CONVERT, AFFINE, DIVIDE, ABS, WHERE, EQUAL, UNEQUAL, SQRT, EXP = range(9)
LESS, AT_MOST, AND, OR, LARGER, SMALLER, POWER, FINITE, CEIL, EXPM1, LOG, SIN, COS, TANH, LOG1P = range(9, 24)
FLOOR, ROUND, LOG2, EXP2 = range(24, 28)
LAST_COMPLEX = EXP

# The functions of REDUCE.
SUM, NORM, MAX, MIN, PRODUCT_OF = range(5)

F64, BOOL, F32, I64, I32, C128, C64 = range(7)
KINDS = {
    torch.float64: F64,
    torch.bool: BOOL,
    torch.float32: F32,
    torch.int64: I64,
    torch.int32: I32,
    torch.complex128: C128,
    torch.complex64: C64,
}
CONJUGATE = 8  # Added to a complex kind.
MOST_FOREIGN_ARGUMENTS = 16
