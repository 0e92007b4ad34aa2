"""The interpreter's instructions for PyTorch's entrywise operations, reductions and copies.

A rule takes the assembler, the views of the results, and the arguments of the ATen function of its name.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from . import codes as c
from .assembler import Assembler, Declined, Operand
from .views import View

Rule = Callable[..., None]
RULES: dict[str, Rule] = {}
ENTRYWISE: set[str] = set()  # The rules whose result may be one of their arguments.


def lowers(*names: str, entrywise: bool = False) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, rule))
        ENTRYWISE.update(names if entrywise else ())
        return rule

    return register


def _maps(function: int, *names: str, swapped: bool = False, logical: bool = False) -> None:
    def rule(asm: Assembler, out: View, *operands: Operand) -> None:
        if logical and out.dtype != torch.bool:
            raise Declined
        asm.map(function, out, *(operands[::-1] if swapped else operands))

    lowers(*names, entrywise=True)(rule)


_ELEMENTARY = ("sqrt", "exp", "exp2", "expm1", "log", "log2", "log1p", "sin", "cos", "tanh")
for _name in (*_ELEMENTARY, "abs", "ceil", "floor", "where"):
    _maps(getattr(c, _name.upper()), _name)
_maps(c.EQUAL, "eq")
_maps(c.UNEQUAL, "ne")
_maps(c.LESS, "lt")
_maps(c.AT_MOST, "le")
_maps(c.LESS, "gt", swapped=True)
_maps(c.AT_MOST, "ge", swapped=True)
_maps(c.AND, "bitwise_and", "logical_and", logical=True)
_maps(c.OR, "bitwise_or", "logical_or", logical=True)
_maps(c.EQUAL, "bitwise_not", "logical_not", logical=True)
_maps(c.LARGER, "maximum", "clamp_min")
_maps(c.SMALLER, "minimum", "clamp_max")


@lowers("add", entrywise=True)
def _(asm: Assembler, out: View, a: Operand, b: Operand, alpha: complex = 1) -> None:
    if isinstance(b, View):
        asm.affine(out, b, addend=a, x=alpha)
    else:
        asm.affine(out, a, addend=b * alpha)


@lowers("sub", entrywise=True)
def _(asm: Assembler, out: View, a: Operand, b: Operand, alpha: complex = 1) -> None:
    RULES["add"](asm, out, a, b, -alpha)


@lowers("rsub", entrywise=True)
def _(asm: Assembler, out: View, a: Operand, b: Operand, alpha: complex = 1) -> None:
    RULES["add"](asm, out, b, a, -alpha)


@lowers("mul", entrywise=True)
def _(asm: Assembler, out: View, a: Operand, b: Operand) -> None:
    asm.affine(out, a, b)


@lowers("neg", entrywise=True)
def _(asm: Assembler, out: View, a: View) -> None:
    asm.affine(out, a, -1)


@lowers("addcmul", entrywise=True)
def _(asm: Assembler, out: View, addend: View, a: View, b: View, value: complex = 1) -> None:
    asm.affine(out, a, b, addend, x=value)


@lowers("div", entrywise=True)
def _(asm: Assembler, out: View, a: Operand, b: Operand, rounding_mode: str | None = None) -> None:
    if rounding_mode is not None:
        raise Declined
    asm.map(c.DIVIDE, out, a, b)


@lowers("reciprocal", entrywise=True)
def _(asm: Assembler, out: View, a: View) -> None:
    asm.map(c.DIVIDE, out, 1, a)


@lowers("pow")
def _(asm: Assembler, out: View, a: Operand, power: Operand) -> None:
    if isinstance(power, View) or power not in (2, 3, 4, 0.5, -0.5):
        return asm.map(c.POWER, out, a, power)
    if power in (0.5, -0.5):  # As in PyTorch: the root of minus infinity is NaN, though its power is not.
        asm.map(c.SQRT, out, a)
        return None if power == 0.5 else asm.map(c.DIVIDE, out, 1, out)
    asm.affine(out, a, a)
    if power != 2:
        asm.affine(out, out, a if power == 3 else out)


@lowers("clamp")
def _(asm: Assembler, out: View, a: View, low: Operand | None = None, high: Operand | None = None) -> None:
    asm.map(c.LARGER, out, a, -math.inf if low is None else low)
    asm.map(c.SMALLER, out, out, math.inf if high is None else high)


@lowers("nan_to_num", entrywise=True)
def _(asm: Assembler, out: View, a: View, nan: Any = None, high: Any = None, low: Any = None) -> None:
    if not out.dtype.is_floating_point:
        raise Declined
    largest = torch.finfo(out.dtype).max
    asm.map(c.FINITE, out, a, largest if high is None else high, -largest if low is None else low, x=nan or 0)


@lowers("round", entrywise=True)
def _(asm: Assembler, out: View, a: View, decimals: int = 0) -> None:
    if decimals:
        raise Declined
    asm.map(c.ROUND, out, a)


@lowers("isnan")
def _(asm: Assembler, out: View, a: View) -> None:
    asm.map(c.UNEQUAL, out, a, a)


@lowers("tanh_backward")
def _(asm: Assembler, out: View, gradient: View, value: View) -> None:
    if out.dtype.is_complex:
        raise Declined
    asm.affine(out, value, value, 1, x=-1)
    asm.affine(out, out, gradient)


@lowers("softplus")
def _(asm: Assembler, out: View, a: View, beta: float = 1, threshold: float = 20) -> None:
    is_linear = _exponential_of_softplus(asm, out, a, beta, threshold)
    asm.map(c.LOG1P, out, out)
    asm.affine(out, out, 1 / beta)
    asm.map(c.WHERE, out, is_linear, a, out)


@lowers("softplus_backward")
def _(asm: Assembler, out: View, gradient: View, a: View, beta: float, threshold: float) -> None:
    is_linear = _exponential_of_softplus(asm, out, a, beta, threshold)
    asm.affine(below := asm.scratch(out.shape, out.dtype), out, addend=1)
    asm.affine(out, out, gradient)
    asm.map(c.DIVIDE, out, out, below)
    asm.map(c.WHERE, out, is_linear, gradient, out)


def _exponential_of_softplus(asm: Assembler, out: View, a: View, beta: float, threshold: float) -> View:
    """Write exp(beta·a), and return where softplus is the identity."""
    if not beta:
        raise Declined
    asm.affine(out, a, beta)
    asm.map(c.LESS, is_linear := asm.scratch(out.shape, torch.bool), asm.constant(threshold, out.dtype), out)
    asm.map(c.EXP, out, out)
    return is_linear


@lowers("select_backward")
def _(asm: Assembler, out: View, gradient: View, sizes: list[int], dim: int, index: int) -> None:
    asm.copy(out, 0)
    asm.copy(out.narrowed(dim, index % sizes[dim], 1), gradient.unsqueezed(dim))


@lowers("slice_backward")
def _(asm: Assembler, out: View, gradient: View, sizes: list[int], dim: int, start: int, end: int, step: int) -> None:
    if step != 1 or not gradient.size:
        raise Declined
    asm.copy(out, 0)
    asm.copy(out.narrowed(dim, slice(start, end).indices(sizes[dim])[0], gradient.shape[dim]), gradient)


@lowers("clone", "_to_copy")
def _(asm: Assembler, out: View, a: View, **layout: Any) -> None:
    asm.copy(out, a)


@lowers("copy", entrywise=True)
def _(asm: Assembler, out: View, old: View, a: View, non_blocking: bool = False) -> None:
    asm.copy(out, a)


@lowers("cat")
def _(asm: Assembler, out: View, parts: list[View], dim: int = 0) -> None:
    start = 0
    for part in (part for part in parts if part.size):
        asm.copy(out.narrowed(dim, start, part.shape[dim]), part)
        start += part.shape[dim]


@lowers("stack")
def _(asm: Assembler, out: View, parts: list[View], dim: int = 0) -> None:
    RULES["cat"](asm, out, [part.unsqueezed(dim) for part in parts], dim)


@lowers("flip")
def _(asm: Assembler, out: View, a: View, dims: list[int]) -> None:
    dims = _dims(a, dims) if dims else []
    strides = tuple(-stride if k in dims else stride for k, stride in enumerate(a.strides))
    asm.copy(out, a.laid_out(a.shape, strides, sum((a.shape[k] - 1) * a.strides[k] for k in dims)))


@lowers("constant_pad_nd")
def _(asm: Assembler, out: View, a: View, pads: list[int], value: complex = 0) -> None:
    if min(pads) < 0 or not a.size:
        raise Declined
    asm.copy(out, value)
    for k, start in enumerate(pads[::2], 1):
        out = out.narrowed(-k, start, a.shape[-k])
    asm.copy(out, a)


def _dims(a: View, dims: int | Sequence[int] | None) -> list[int]:
    count = len(a.shape)
    dims = [dims] if isinstance(dims, int) else dims or range(count)
    return sorted(k % count for k in dims) if count else []


def _reduces(function: int, *names: str, logical: bool = False) -> None:
    def rule(asm: Assembler, out: View, a: View, dims: Any = None, keepdim: bool = False, dtype: Any = None) -> None:
        if isinstance(dims, View) or not a.size or out.dtype.is_complex != a.dtype.is_complex and not logical:
            raise Declined
        if logical and a.dtype != torch.bool:
            asm.map(c.UNEQUAL, nonzero := asm.scratch(a.shape, torch.bool), a, 0)
            a = nonzero
        asm.reduce(function, out, a, _dims(a, dims))

    lowers(*names)(rule)


_reduces(c.SUM, "sum")
_reduces(c.MAX, "amax", "max")
_reduces(c.MIN, "amin", "min")
_reduces(c.MAX, "any", logical=True)
_reduces(c.MIN, "all", logical=True)


@lowers("linalg_vector_norm")
def _(asm: Assembler, out: View, a: View, order: float = 2, dims: Any = None, *keepdim: bool, **dtype: Any) -> None:
    if order != 2 or not a.size:
        raise Declined
    asm.reduce(c.NORM, out, a, _dims(a, dims))


@lowers("cumsum")
def _(asm: Assembler, out: View, a: View, dim: int, dtype: Any = None) -> None:
    asm.scan(c.SUM, out, a, dim)


@lowers("cumprod")
def _(asm: Assembler, out: View, a: View, dim: int, dtype: Any = None) -> None:
    asm.scan(c.PRODUCT_OF, out, a, dim)
