"""Writes the interpreter's instructions for arithmetic on views, and runs each one at once.

So the step that is recorded has the very bits of its replay, and no result depends on which recordings a process has.
"""

from __future__ import annotations

import functools
import itertools
import math
import struct
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, UntypedStorage

from . import codes as c
from .constants import Prologue
from .outcomes import CheckFailed, Stop
from .tape import Instruction, Interpreter
from .views import Buffer, View

Operand = View | complex
# PyTorch's vector code takes longer to call, and beyond this many entries less time than a general kernel.
MOST_GENERAL, _MOST_QUICK, _MOST_TANH = 4096, 2**16, 512
_REMEMBERED, _MOST_UNROLLED = 16, 8


class Declined(Exception):
    """The interpreter has no good instruction for an operation, which is then left to PyTorch."""


def _bits(number: float) -> int:
    return int(struct.unpack("q", struct.pack("d", number))[0])


def _kind(view: View) -> int:
    if view.neg or view.dtype not in c.KINDS:
        raise Declined
    return c.KINDS[view.dtype] + (c.CONJUGATE if view.conj else 0)


@functools.lru_cache(maxsize=4096)
def merge_loops(shape: tuple[int, ...], strides: tuple[tuple[int, ...], ...], most: int) -> tuple[tuple[int, ...], ...]:
    """``most`` loops over ``shape``, each as its count and the stride of every tensor. The first sets the order."""
    loops: list[tuple[int, ...]] = []
    for loop in sorted((x for x in zip(shape, *strides, strict=True) if x[0] != 1), key=lambda x: -abs(x[1])):
        if loops and all(outer == loop[0] * inner for outer, inner in zip(loops[-1][1:], loop[1:], strict=True)):
            loop = (loop[0] * loops.pop()[0], *loop[1:])
        loops.append(loop)
    if len(loops) > most:
        raise Declined
    return (*[(1, *[0] * len(strides))] * (most - len(loops)), *loops)


def _loops(out: View, *others: View) -> tuple[tuple[int, ...], ...]:
    return merge_loops(out.shape, (out.strides, *[x.strides_for(out.shape) for x in others]), 4)


class Assembler:
    """``real`` is the dtype of the vector kernels."""

    def __init__(self, real: torch.dtype, interpreter: Interpreter, prologue: Prologue) -> None:
        self.real, self.interpreter, self.prologue = real, interpreter, prologue
        self.instructions: list[Instruction] = []
        self.alive: list[UntypedStorage | None] = []  # Memory that must outlast the present operation or loop.
        self._constants: dict[Hashable, View] = {}
        self._copies: dict[Hashable, tuple[View, Any]] = {}
        self.tables: dict[View, list[View]] = {}

    def instruction(
        self, code: int, operands: Sequence[Any], writes: Sequence[View] = (), event: Any = None
    ) -> Instruction:
        """An operand is an integer or a view, which stands for its address."""
        words, links = [code, len(operands) + 2, *operands], []
        for position, x in enumerate(words):
            if type(x) is View:
                links.append((position, x.buffer))
                words[position] = x.buffer.address + x.offset * x.dtype.itemsize
        return Instruction(words, links, [x for _, x in links], [x.buffer for x in writes], event)

    def append(self, instruction: Instruction) -> None:
        self.instructions.append(instruction)
        self.alive += [buffer.storage() for buffer in (*instruction.reads, *instruction.writes)]
        for buffer in instruction.writes:
            buffer.writes += 1

    def emit(self, code: int, operands: Sequence[Any], *writes: View) -> None:
        self.append(instruction := self.instruction(code, operands, writes))
        words = np.array([*instruction.words, c.HALT, 2], np.int64)
        self.interpreter(words.__array_interface__["data"][0], 0)

    def emit_nest(self, code: int, loops: Sequence[Sequence[int]], views: Sequence[View], *rest: int) -> None:
        counts, *strides = zip(*loops, strict=True)
        operands: list[Any] = [*counts]
        for view, (s0, s1, s2, s3) in zip(views, strides, strict=True):
            size = view.dtype.itemsize
            operands += view, s0 * size, s1 * size, s2 * size, s3 * size
        self.emit(code, [*operands, *rest], views[0])

    def scratch(self, shape: Sequence[int], dtype: torch.dtype) -> View:
        tensor = torch.empty(shape, dtype=dtype, device="cpu")
        self.alive.append(storage := tensor.untyped_storage())
        return View.of(tensor, Buffer(storage, variable=True))

    def hold(self, tensor: Tensor) -> View:
        """A view of a constant that the assembler has made."""
        buffer = Buffer(tensor.untyped_storage(), variable=False)
        buffer.constant = tensor.untyped_storage()
        return View.of(tensor, buffer)

    def constant(self, value: Operand, dtype: torch.dtype = torch.float64) -> View:
        if isinstance(value, View):
            return value
        if (key := (repr(value), dtype)) not in self._constants:
            exact = torch.complex128 if isinstance(value, complex) else torch.float64
            tensor = torch.tensor(value, dtype=exact, device="cpu")
            self._constants[key] = self.hold(tensor if tensor.is_complex() else tensor.to(dtype))
        return self._constants[key]

    def packed(self, view: View, dtype: torch.dtype | None = None) -> View:
        """A contiguous copy, which serves again while ``view`` is unchanged."""
        key = view, view.buffer.writes, dtype
        if key not in self._copies:
            if len(self._copies) >= _REMEMBERED:
                del self._copies[next(iter(self._copies))]
            self.copy(out := self.scratch(view.shape, dtype or view.dtype), view, always=True)
            self._copies[key] = out, out.buffer.storage()
        return self._copies[key][0]

    def forget_copies(self) -> None:
        self._copies.clear()

    def _is_plain(self, *views: View) -> bool:
        return all(x.dtype == self.real and not x.neg for x in views)

    def map(
        self, function: int, out: View, *operands: Operand, x: complex = 1, y: complex = 0, always: bool = False
    ) -> None:
        """The general kernel. A number is rounded as PyTorch rounds it: to the precision of the first operand."""
        is_quick = c.AFFINE <= function <= c.ABS and out.dtype == torch.float64
        most = _MOST_QUICK if is_quick else _MOST_TANH if function == c.TANH else MOST_GENERAL
        if out.size > most and not always:
            raise Declined
        dtype = torch.float32 if getattr(operands[0], "dtype", None) == torch.float32 else torch.float64
        operands = (*operands, 0, 0)[:3]
        if function == c.AFFINE and out.dtype == getattr(operands[0], "dtype", None) == torch.complex128:
            operands = tuple(z if isinstance(z, View) else complex(z) for z in operands)  # One kind is quicker.
        views = [out, *[self.constant(operand, dtype) for operand in operands]]
        rest = [*map(_kind, views), function, _bits(x.real), _bits(y.real)]
        if max(rest[:4]) < c.C128 and not (x.imag or y.imag):
            self.emit_nest(c.MAP, _loops(*views), views, *rest)
        elif function <= c.LAST_COMPLEX and not out.conj:
            self.emit_nest(c.COMPLEX_MAP, _loops(*views), views, *rest, _bits(x.imag), _bits(y.imag))
        else:
            raise Declined

    def copy(self, out: View, source: Operand, always: bool = False) -> None:
        if isinstance(source, View) and source.dtype == out.dtype and not any(x.conj or x.neg for x in (out, source)):
            pair = [out.as_real(), source.as_real()] if out.dtype.is_complex else [out, source]
            if self._is_plain(*pair) and out.size > 1:
                return self._copy_plain(*pair)
        if not isinstance(source, View) and out.size > 1 and out.dtype.to_real() == self.real and not out.conj:
            return self.copy(out, self.hold(torch.tensor(source, dtype=out.dtype, device="cpu")))
        self.map(c.CONVERT, out, source, always=always)

    def _copy_plain(self, out: View, source: View) -> None:
        """Two loops beyond the four of a nest are unrolled, if they are short."""
        *outer, inner = merge_loops(out.shape, (out.strides, source.strides_for(out.shape)), 6)
        first, second = (outer.pop(outer.index(min(outer))) for _ in range(2))
        if first[0] * second[0] > _MOST_UNROLLED:
            raise Declined
        for i, j in itertools.product(range(first[0]), range(second[0])):
            pair = [x.laid_out((), (), i * first[k] + j * second[k]) for k, x in ((1, out), (2, source))]
            if inner[1:] == (1, 1) and inner[0] > 2:
                one = self.constant(1, self.real)
                self.emit_nest(c.SCALE, [(*x, 0, 0) for x in (*outer, inner)], [*pair, one, one], _bits(1), 0)
            else:
                self.emit_nest(c.COPY, (inner, *outer) if inner[0] == 2 else (*outer, inner), pair)

    def affine(
        self, out: View, a: Operand, b: Operand = 1, addend: Operand = 0, x: complex = 1, y: complex = 1
    ) -> None:
        """out = x·a·b + y·addend."""
        if not isinstance(a, View):
            a, b = b, a
        if not isinstance(b, View):
            x, b = x * b, 1
        y = y if isinstance(addend, View) or addend else 0
        if not (out.size > 3 and isinstance(a, View) and self._by_vectors(out, a, b, addend, x, y)):
            self.map(c.AFFINE, out, a, b, addend, x=x, y=y)

    def _by_vectors(self, out: View, a: View, b: Operand, addend: Operand, x: complex, y: complex) -> bool:
        if x.imag or y.imag or (y and not isinstance(addend, View)) or out.dtype.to_real() != self.real:
            return False
        b = self.constant(b, self.real)
        a, b = (b, a) if a.size < b.size or (b.dtype == out.dtype != a.dtype) else (a, b)
        views = [out, a, addend if y and isinstance(addend, View) else a]
        if b.dtype.is_complex or any(view.dtype != out.dtype or view.conj or view.neg for view in views):
            return False
        b = b if self._is_plain(b) else self.packed(b, self.real)
        if out.dtype.is_complex:
            views, b = [view.as_real() for view in views], b.unsqueezed(-1)
        views.insert(2, b)
        steps = (loops := _loops(*views))[-1][1:]
        if steps == (1, 0, 1, 1) and y:
            views[1:3] = views[2], views[1]
        elif steps[:3] == (1, 0, 1) and not y:
            views[1:] = views[2], views[1], views[2]
        steps = (loops := _loops(*views))[-1][1:]
        if steps not in ((1, 1, 1, 1), (1, 1, 0, 1)):
            return False
        self.emit_nest(c.MULTIPLY if steps[2] else c.SCALE, loops, views, _bits(x.real), _bits(y.real))
        return True

    def reduce(self, function: int, out: View, source: View, dims: Sequence[int]) -> None:
        """Reduce ``dims``, which ``out`` may keep with length 1."""
        if source.dtype.is_complex:
            if function not in (c.SUM, c.NORM) or source.neg or (function == c.SUM and source.conj):
                raise Declined
            source = source.as_real()
            out, dims = (out.as_real(), dims) if function == c.SUM else (out, [*dims, len(source.shape) - 1])
        kept = source.permuted([k for k in range(len(source.shape)) if k not in dims])
        gone = source.permuted(list(dims))
        kept, out = (x.permuted([k for k, n in enumerate(x.shape) if n != 1]) for x in (kept, out))
        outer, inner = (
            merge_loops(out.shape, (out.strides, kept.strides), 2),
            merge_loops(gone.shape, (gone.strides,), 2),
        )
        loops = [*outer, *((count, 0, stride) for count, stride in inner)]
        if function == c.NORM and self._is_plain(out, source) and inner[0][0] == 1 and inner[1][1] == 1:
            self.emit_nest(c.DOTS, [(*loop, loop[2]) for loop in loops], [out, source, source])
            return self.map(c.SQRT, out, out, always=True)
        if function == c.SUM and self._is_plain(out, source) and gone.size <= 8 < out.size and inner[0][0] == 1:
            self.copy(out, kept)
            for k in range(1, gone.size):
                self.affine(out, kept.laid_out(kept.shape, kept.strides, k * inner[1][1]), addend=out)
            return None
        if function == c.SUM and self._is_plain(out, source) and gone.size > 8 and inner[0][0] == outer[0][0] == 1:
            (count, ahead, across), (length, down) = outer[1], inner[1]
            if ahead == across == 1:  # The sums of columns are the product with a row of ones.
                ones = self.constant(1, self.real)
                return self.emit(c.PRODUCT, [1, 1, count, length, out, 0, 0, ones, 0, 0, 0, source, 0, down], out)
        if source.size > 2 * MOST_GENERAL:
            raise Declined
        self.emit_nest(c.REDUCE, loops, [out, source], _kind(out), _kind(source), function)

    def scan(self, function: int, out: View, source: View, dim: int) -> None:
        if source.dtype.is_complex or not source.shape:
            raise Declined
        first, second = (x.narrowed(dim, 0, 1) for x in (out, source))
        outer = merge_loops(first.shape, (first.strides, second.strides), 2)
        loops = [*outer, (1, 0, 0), (out.shape[dim], out.strides[dim], source.strides[dim])]
        self.emit_nest(c.REDUCE, loops, [out, source], _kind(out), _kind(source), function)

    def require(self, condition: View, value: int) -> None:
        """Make the step eager unless the scalar ``condition`` has this ``value``."""
        self.append(self.instruction(c.GUARD, [condition, _kind(condition), value, 0], event=Stop.FAILED))
        if condition.tensor(condition.buffer.storage()).item() != value:  # type: ignore[arg-type]
            raise CheckFailed("a decomposition failed")

    def require_all(self, conditions: View, value: int) -> None:
        """`require` that all ``conditions`` are true, for a value of 1, or that all are zero."""
        if conditions.size > 1:
            self.reduce(
                c.MIN if value else c.NORM,
                total := self.scratch((), torch.bool),
                conditions,
                range(len(conditions.shape)),
            )
            conditions = total
        self.require(conditions, value)

    def require_finite(self, view: View) -> None:
        self.affine(zero := self.scratch(view.shape, view.dtype), view, x=0)
        self.reduce(c.NORM, norm := self.scratch((), view.dtype.to_real()), zero, range(len(view.shape)))
        self.map(c.LESS, finite := self.scratch((), torch.bool), norm, math.inf)
        self.require(finite, 1)
