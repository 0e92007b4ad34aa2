"""Sums of products A Z C with a tall block Z, the Runge–Kutta stages on them, and the small matrices Tᴴ A Z.

Each operation is defined here in PyTorch, for devices and derivatives. On a CPU, a kernel serves it at every size.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..support.control.reads import read
from . import adjoints, buffers, kernels, tall
from .buffers import is_large, needs_grad
from .maps import Bound, Diagonals, Image, Left, Matrices, Summand
from .rows import Rows


def _is_trained(summands: Sequence[Summand]) -> bool:
    for left, right, _ in summands:
        data = left[0] if isinstance(left, tuple) else left
        if (right is not None and right.requires_grad) or (isinstance(data, Tensor) and data.requires_grad):
            return True
    return False


class ProductSum:
    """Z ↦ ``offset`` + Σ weight · left · Z · right over the ``summands``, bound once for blocks that resemble ``like``.

    It ``is_constant`` if the kernels can apply all of it with no call of an operator.
    """

    def __init__(self, summands: Sequence[Summand], like: Tensor, offset: Tensor | None = None) -> None:
        self.offset, self.like = offset, like
        self._fixed: list[Summand] = []
        self._applied: list[Summand] = []
        for summand in summands:
            left = summand[0]
            is_applied = type(left) is Bound and (left.pieces is None or left.has_halos)
            (self._applied if is_applied else self._fixed).append(summand)
        self.is_constant, self._is_trained = not self._applied, _is_trained(self._fixed)
        self._table: Any = False

    def _complete(self, block: Tensor, more: Sequence[Summand], total: Tensor | None) -> tuple[list[Summand], Any]:
        """The summands that are not fixed, where operators without pieces have acted; and all that is to be added."""
        others = [
            (Image(x[0].action(block)), x[1], x[2]) if type(x[0]) is Bound and x[0].pieces is None else x
            for x in (*self._applied, *more)
        ]
        if self.offset is not None and total is not None:
            return others, tall.add_scaled(total, self.offset)
        return others, self.offset if total is None else total

    def _own(self, total: Any) -> Any:
        """``total`` in a form that may be overwritten."""
        return tall.private(total) if total is not None and total is self.offset else total

    def _tabulate(self, block: Tensor, others: list[Summand], width: int, *tensors: Tensor) -> kernels.Table | None:
        """None unless the kernels take the whole sum at ``block``, together with these ``tensors``."""
        if not kernels.suits(block, *tensors):
            return None
        if (self._is_trained or (others and _is_trained(others))) and torch.is_grad_enabled():
            return None
        if self._table is False or block.shape != self.like.shape:
            self.like, self._table = block, kernels.tabulate(self._fixed, block, width)
        return kernels.tabulate(others, block, width, self._table) if others and self._table else self._table

    def __call__(self, block: Tensor, more: Sequence[Summand] = (), total: Tensor | None = None) -> Tensor:
        """With ``more`` summands, and added to a ``total`` that may be overwritten. So may the result."""
        others, total = self._complete(block, more, total)
        summands = self._fixed + others
        if not summands and total is not None:
            return self._own(total)
        width = next((x[1].shape[-1] for x in summands if x[1] is not None), block.shape[-1])
        shape = *block.shape[:-1], width
        if total is None:
            table = self._tabulate(block, others, width)
        else:
            table = self._tabulate(block, others, width, total) if total.shape == shape else None
        if table is None:
            return _add_products(block, summands, self._own(total))
        return kernels.add_table(table, block, shape, total, overwrites=total is not self.offset)

    def take_stages(
        self, step: "Step", block: Tensor, count: int = 1, more: Sequence[Summand] = (), total: Tensor | None = None
    ) -> Tensor:
        """Give the ``step`` its next ``count`` slopes, the first at ``block``. Return the argument after them."""
        others, total = self._complete(block, more, total)
        tensors = (step.start, *step.slopes) if total is None else (step.start, *step.slopes, total)
        is_alike = total is None or total.shape == block.shape
        if is_alike and (table := self._tabulate(block, others, block.shape[-1], *tensors)) is not None:
            return step.run_kernel(table, block, count, total, overwrites=total is not self.offset)
        for _ in range(count):
            block = step.add_slope(_add_products(block, self._fixed + others, self._own(total)), block)
        return block


def sum_products(block: Tensor, summands: Sequence[Summand], total: Tensor | None = None) -> Tensor:
    """``total`` + Σ weight · left · block · right. May overwrite ``total``."""
    return ProductSum(summands, block)(block, (), total)


def _add_products(block: Tensor, summands: Sequence[Summand], total: Tensor | None) -> Tensor:
    """The definition of `sum_products`. With a gradient, a large block still goes to the kernels."""
    large = is_large(block.numel())
    if large and (found := adjoints.sum_products(block, summands, total)) is not None:
        return found
    for left, right, weight in summands:
        kind, image = type(left), block
        if kind is Diagonals and large:
            for values, small in zip(left.values.unbind(-2), right.unbind(-3), strict=True):  # type: ignore[union-attr]
                total = tall.add_times(total, tall.scaled(block, values[..., None]), small * weight)
            continue
        if kind is Diagonals:  # The scaled blocks side by side, times the small matrices one above the other.
            image, right = (left.values.mT[..., None] * block[..., None, :]).flatten(-2), right.flatten(-3, -2)  # type: ignore[union-attr]
        elif kind is Matrices:
            image, right = (left.values @ block[..., None, :, :] @ right).sum(-3), None  # type: ignore[union-attr,operator]
        elif left is not None:
            image = left.action(block) if kind is Bound else left.block if kind is Image else left @ block  # type: ignore[union-attr,operator]
        if right is None:
            total = tall.add_scaled(total, image, weight)
        elif large:
            total = tall.add_times(total, image, right if weight == 1 else right * weight)
        elif total is None:
            total = image @ (right if weight == 1 else right * weight)
        elif total.ndim == image.ndim == right.ndim == 2:
            total = torch.addmm(total, image, right, alpha=weight)
        else:
            total = torch.add(total, image @ right, alpha=weight)
    return torch.zeros_like(block) if total is None else total


class StageRule(NamedTuple):
    """Each row of ``weights`` combines the start and the slopes.

    Row k of the first ``slopes`` rows makes the argument that follows slope k, with the slopes times the length of the
    step. The last of them is zero if its argument is the result already. The other rows are only measured.
    """

    weights: np.ndarray
    slopes: int
    has_last_argument: bool


class Step:
    """A step of length ``h`` by a ``rule`` from ``start``, in progress.

    With the triangular factors ``left`` and ``right`` of its ``metric``, the norm of Z is that of left · Z · rightᵀ.
    """

    def __init__(self, rule: StageRule, h: float, start: Tensor, metric: tuple[Tensor | None, Tensor | None]) -> None:
        self.rule, self.h, self.start, self.metric = rule, h, start, metric
        self.slopes: list[Tensor] = []
        self._squares: np.ndarray | None = None

    def add_slope(self, slope: Tensor, argument: Tensor) -> Tensor:
        """Note the ``slope`` at ``argument``, and return the next argument."""
        self.slopes.append(slope)
        if len(self.slopes) == self.rule.slopes and not self.rule.has_last_argument:
            return argument
        weights = self.rule.weights[len(self.slopes) - 1, 1:].tolist()
        return tall.combine(self.start, *[(self.h * w, x) for w, x in zip(weights, self.slopes, strict=False) if w])

    def run_kernel(
        self, table: kernels.Table, block: Tensor, count: int, total: Tensor | None, overwrites: bool
    ) -> Tensor:
        """`ProductSum.take_stages` in one call."""
        rule, first, shape = self.rule, len(self.slopes), block.shape
        last, lay_out = first + count, kernels.laid_out
        left, right = self.metric if last == rule.slopes else (None, None)
        is_measured = right is None or right.shape[:-2] == shape[:-2]
        given: list[Any] = [
            x if x is None else lay_out(x)
            for x in (total, left, right if is_measured else None, self.start, *self.slopes)
        ]
        addresses = [0 if x is None else x.data_ptr() for x in given[:4]]
        for slope in given[4:]:
            addresses += 0, slope.data_ptr(), 0
        if count > 1:
            *slopes, spare = buffers.empty((count + 1, *shape), block).unbind()
        elif overwrites and total is not None and is_large(total.numel()):
            slopes = given[:1]
        else:
            slopes = [buffers.empty(shape, block)]
        block = result = lay_out(block)
        # The arguments take turns between two blocks, so that the last lands in the result.
        here, left_over = block.data_ptr(), count - (last == rule.slopes and not rule.has_last_argument)
        result = buffers.empty(shape, block) if left_over else block
        for slope in slopes:
            following = 0 if not left_over else result.data_ptr() if left_over % 2 else spare.data_ptr()
            addresses += here, slope.data_ptr(), following
            here, left_over = following, max(0, left_over - 1)
        squares = kernels.take_stages(table, block, shape[-1], addresses, rule.weights, first, last, self.h)
        self.slopes += slopes
        self._squares = squares if last == rule.slopes and is_measured else None
        return result

    def measure(self, rows: Rows | None) -> list[list[float]]:
        """For each member, the norms of the measured combinations. Processes may share the ``rows`` of the blocks."""
        rows = rows if rows is not None and rows.distributed else None
        squares, floor = self._squares, 1e-240 if self.start.dtype.to_real() is torch.float64 else 1e-18
        if squares is None:
            with torch.no_grad():
                found = torch.cat([tall.squared_norms(x).view(len(x), -1) for x in self._combine()]).mT
            squares = read(found if rows is None else rows.sum(found.double()))[0]
        elif rows is not None:
            squares = rows.sum(torch.from_numpy(squares)).numpy()
        listed = squares.tolist()
        for member in listed:  # Squaring must neither overflow nor lose a norm that matters beside the largest.
            if not floor < sum(member) < np.inf:
                with torch.no_grad():
                    norms = [tall.safe_norms(x, rows).view(len(x), -1) for x in self._combine()]
                return read(torch.cat(norms).mT)[0].tolist()
        return [[x**0.5 for x in member] for member in listed]

    def _combine(self) -> Any:
        """The measured combinations in stacks: all at once, or for a large block one at a time."""
        blocks, measured = [self.start, *self.slopes], self.rule.weights[self.rule.slopes :]
        if is_large(self.start.numel()):
            pairs = ([(w, x) for w, x in zip(row, blocks, strict=True) if w] for row in measured.tolist())
            stacks: Any = (tall.combine(tall.scaled(x[0][1], x[0][0]), *x[1:])[None] for x in pairs)
        else:
            stacked = torch.stack(blocks)
            mixer = tall.as_constant(tuple(map(tuple, measured.tolist())), stacked.dtype, stacked.device)
            stacks = [(mixer @ stacked.flatten(1)).view(-1, *stacked.shape[1:])]
        left, right = self.metric
        for stack in stacks:
            stack = stack if right is None else stack @ right.mT
            yield stack if left is None else left @ stack


def pairings(test: Tensor, lefts: Sequence[Bound | Diagonals], block: Tensor, mixer: Tensor | None = None) -> Tensor:
    """``mixer`` · testᴴ · A · block over the local rows, as ``(..., k, s, r)`` for the k operators A in ``lefts``.

    On a fine grid, rounding in A · block is large enough to hide a symmetry from an eigensolver. So if ``test`` is the
    block, the pairing of a Hermitian operator is made Hermitian.
    """
    images: list[Left] = [Image(x.action(block)) if type(x) is Bound and x.pieces is None else x for x in lefts]
    summands, paired = [(x, None, 1.0) for x in images], None
    is_exact = test is not block or all(x is y or not x.hermitian for x, y in zip(lefts, images, strict=True))  # type: ignore[union-attr]
    if test.shape[:-1] == block.shape[:-1]:
        mixers = (
            (mixer,)
            if mixer is not None and is_exact and mixer.shape == (*test.shape[:-2], test.shape[-1], test.shape[-1])
            else ()
        )
        if kernels.suits(block, test, *mixers) and not (torch.is_grad_enabled() and _is_trained(summands)):
            if (table := kernels.tabulate(summands, block, block.shape[-1])) is not None:
                paired = kernels.pair_images(table, test, block, *mixers)
                if is_exact and (mixers or mixer is None):
                    return paired
        elif is_large(block.numel()) and needs_grad(test, block, *(x[0] for x in images if isinstance(x, tuple))):
            paired = adjoints.pairings(test, images, block)
    if paired is None:
        parts = [_pair(test, x, block) for x in images]
        paired = parts[0] if len(parts) == 1 else _stack_layers(parts)
    if test is block and any(marks := [type(x) is Bound and x.hermitian for x in lefts]):
        parts = [(x + x.mH) / 2 if mark else x for mark, x in zip(marks, paired.unbind(-3), strict=True)]
        paired = torch.stack(parts, -3)
    return paired if mixer is None else mixer[..., None, :, :] @ paired


def _stack_layers(parts: list[Tensor]) -> Tensor:
    if len(batches := {x.shape[:-3] for x in parts}) > 1:
        parts = [x.expand(*torch.broadcast_shapes(*batches), -1, -1, -1) for x in parts]
    return torch.cat(parts, -3)


def _pair(test: Tensor, left: Any, block: Tensor) -> Tensor:
    if type(left) is not Diagonals:
        return tall.inner(test, left.block if type(left) is Image else left.action(block))[..., None, :, :]
    if is_large(block.numel()):
        return torch.stack([tall.inner(test, tall.scaled(block, x[..., None])) for x in left.values.unbind(-2)], -3)
    return test.mH[..., None, :, :] @ (block[..., None, :, :] * left.values[..., None])
