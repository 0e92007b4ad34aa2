"""The stages of a Runge–Kutta step on a sum of products, with their combinations and their norms."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..support.control.reads import read
from . import buffers, kernels, tall
from .buffers import is_large
from .maps import Summand
from .products import ProductSum
from .rows import Rows

# From a time and a block: the sum, the summands that it lacks, and a block that is to be added to it.
Parts = Callable[[float, Tensor], tuple[ProductSum, Sequence[Summand], Tensor | None]]


class StageRule(NamedTuple):
    """Each row of ``weights`` combines the start and the slopes.

    Row k of the first ``slopes`` rows makes the argument that follows slope k, with the slopes times the length of the
    step. The last of them is zero if its argument is the result already. The other rows are only measured.
    """

    weights: np.ndarray
    slopes: int
    has_last_argument: bool


class Step:
    """A step of length ``h`` by a ``rule`` from ``start``, in progress. Its ``argument`` is that of the next stage.

    With the triangular factors ``left`` and ``right`` of its ``metric``, the norm of Z is that of left · Z · rightᵀ.
    The kernel takes the stages until one does not suit it. From then on, PyTorch does.
    """

    _squares: np.ndarray | None = None
    _work: Tensor | None = None  # The kernel's slopes, followed by its arguments.

    def __init__(
        self, rule: StageRule, h: float, start: Tensor, metric: tuple[Any, Any], first: Tensor | None = None
    ) -> None:
        self.rule, self.h, self.start, self.metric, self._first = rule, h, start, metric, first
        self.argument, self._taken = start, 0
        self._slopes: list[Tensor] | None = None

    def slope(self, number: int) -> Tensor:
        return self._work[number] if self._slopes is None else self._slopes[number]  # type: ignore[index]

    def take_constant_stages(self, products: ProductSum) -> bool:
        """Take all stages in one call, and return True, if the kernel can."""
        given = [x for x in (products.offset, self._first) if x is not None]
        if not products.is_constant or (table := self._tabulate(products, [], *given)) is None:
            return False
        self._begin(table)
        self._run(table, self.rule.slopes, products.offset)
        self.argument = self._result
        return True

    def take_stages(self, find_parts: Parts, times: Sequence[float]) -> None:
        """One at each of the ``times``, which leave out that of a known first slope."""
        table, known = None, None
        if self._first is not None:
            if kernels.suits(self.start, self._first):
                self._begin(kernels.EMPTY)
                self._run(kernels.EMPTY, 1, None)
                self.argument = self._find_argument()
            else:
                self._add_slope(self._first)
        for t in times:
            products, others, total = find_parts(t, self.argument)
            if others or total is not None or products is not known:
                others, total = products.complete(self.argument, others, total)
                is_changing = bool(others) or total is not None
                table = self._tabulate(products, others) if total is None else self._tabulate(products, others, total)
                known = None if is_changing or table is None else products
                if table is None:
                    self._add_slope(products.define(self.argument, others, total))
                    continue
                if self._work is None or self._layers < table.layers:
                    self._begin(table)
            self._run(table, self._taken + 1, total)
            self.argument = self._find_argument()

    def _tabulate(self, products: ProductSum, others: Any, *blocks: Tensor) -> kernels.Table | None:
        shape = self.start.shape
        if self._slopes is not None or (blocks and any(x.shape != shape for x in blocks)):
            return None
        return products.tabulate(self.argument, others, shape[-1], *blocks)

    def _begin(self, table: kernels.Table) -> None:
        """Bind the kernel, with as many threads as the ``table`` deserves."""
        start, self._layers = self.start, table.layers
        if self._work is None:
            self._lay_out(start := kernels.laid_out(start))
        self._kernel, self._rest = kernels.bind_stages(
            table, start, start.shape[-1], self._places, self.rule.weights, self.h, self._sums
        )

    def _lay_out(self, start: Tensor) -> None:
        """Give each slope and each argument its address. Large arguments take turns between two blocks."""
        (weights, count, has_last), shape, (left, right) = self.rule, start.shape, self.metric
        last, entries = count - 2 + has_last, start.numel()
        is_shared = entries >= buffers.LARGE_ENTRIES
        self._rows = [(None if (last - k) % 2 == 0 else count) if is_shared else count + k for k in range(last)]
        self._work = work = buffers.empty((count + (1 if is_shared else last), *shape), start)
        self._result, self._sums = buffers.empty(shape, start), np.zeros((shape[:-2].numel(), len(weights) - count))
        is_measured = right is None or right.shape[:-2] == shape[:-2]
        self._held = [x if x is None else kernels.laid_out(x) for x in (left, right if is_measured else None, start)]
        places = [0, *[0 if x is None else x.data_ptr() for x in self._held]]
        base, size, result = work.data_ptr(), entries * start.element_size(), self._result.data_ptr()
        here = places[3]
        if self._first is not None:
            work[0], here = self._first, 0
        for k, row in enumerate((*self._rows, None)):
            places += here, base + k * size, result if row is None else base + row * size
            here = places[-1]
        if not has_last:
            places += here, base + (count - 1) * size, 0
        self._places, self._squares = np.array(places), self._sums if is_measured else None

    def _run(self, table: Any, last: int, total: Tensor | None) -> None:
        self._places[0] = 0 if total is None else (total := kernels.laid_out(total)).data_ptr()
        self._kernel(table.terms, table.pieces, self._taken, last, *self._rest)
        self._taken = last

    def _find_argument(self) -> Tensor:
        row = self._rows[self._taken - 1] if self._taken <= len(self._rows) else None
        return self._result if row is None else self._work[row]  # type: ignore[index]

    def _add_slope(self, slope: Tensor) -> None:
        """The definition of a stage."""
        if self._slopes is None:
            self._slopes, self._squares = [self.slope(k) for k in range(self._taken)], None
        self._slopes.append(slope)
        if len(self._slopes) < self.rule.slopes or self.rule.has_last_argument:
            pairs = zip(self.rule.weights[len(self._slopes) - 1, 1:].tolist(), self._slopes, strict=False)
            self.argument = tall.combine(self.start, *[(self.h * w, x) for w, x in pairs if w])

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
        blocks, measured = (
            [self.start, *map(self.slope, range(self.rule.slopes))],
            self.rule.weights[self.rule.slopes :],
        )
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
