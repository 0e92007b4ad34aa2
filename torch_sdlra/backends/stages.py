"""The stages of a Runge–Kutta step on a sum of products, with their combinations and their norms."""

import functools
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


class Coupling(NamedTuple):
    """Coefficients that depend on a real block Z through one moment, in the form in which the kernel finds them.

    The moment is Z · ``weights``, or Zᵀ · ``weights`` if it ``is_transposed``; given ``vectors`` P, it is P times that.
    ``respond(t, moment)`` gives some vectors eₖ. The coefficients are those, or given P, ``dual``ᵀ · diag(eₖ) · P.
    """

    respond: Callable[[float, Tensor], Tensor]
    weights: Tensor
    is_transposed: bool = False
    vectors: Tensor | None = None
    dual: Tensor | None = None


class Powers(NamedTuple):
    """Z ↦ p(Z · ``nodes``ᵀ) · ``weights`` for a real Z, where p acts on each entry and has no constant term.

    Given ``vectors`` P, it is Z ↦ ``dual``ᵀ · p(P · Z · ``nodes``ᵀ) · ``weights``.
    """

    coefficients: list[float]
    nodes: Tensor
    weights: Tensor
    vectors: Tensor | None = None
    dual: Tensor | None = None


def _list_addresses(*tensors: Tensor | None) -> list[int]:
    return [0 if x is None else x.data_ptr() for x in tensors]


@functools.cache
def _plan_blocks(count: int, has_last: bool, is_shared: bool, finds_first: bool) -> tuple[list[Any], int, np.ndarray]:
    """Where the kernel keeps ``count`` slopes and their arguments. Large arguments take turns between two blocks.

    Returns the work block that follows each stage, or None for the result; the number of work blocks; and a matrix that
    gives the kernel's places from the addresses of the two triangular factors, the start, the result and the first work
    block, and the size of a block.
    """
    last, (left, right, start, result, work, size) = count - 2 + has_last, np.eye(6, dtype=np.int64)
    rows = [(None if (last - k) % 2 == 0 else count) if is_shared else count + k for k in range(last)] + [None] * 2
    places, argument = [0 * start, left, right, start], start * finds_first
    for k, row in enumerate(rows[:count]):
        following = (result if row is None else work + row * size) * (k <= last)
        places += argument, work + k * size, following
        argument = following
    return rows, count + (1 if is_shared else last), np.array(places)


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

    def _begin_whole(self, products: ProductSum, *tensors: Tensor | None) -> kernels.Table | None:
        """Bind the kernel for all stages, if it takes the ``products`` and can read the ``tensors`` where they lie."""
        given = [x for x in (products.offset, self._first) if x is not None]
        held = [x for x in tensors if x is not None]
        if held and not (kernels.suits(self.start, *held) and all(kernels.laid_out(x) is x for x in held)):
            return None
        if (table := self._tabulate(products, [], *given) if products.is_constant else None) is not None:
            self._begin(table)
        return table

    def take_constant_stages(self, products: ProductSum, powers: Powers | None = None) -> bool:
        """Take all stages in one call, and return True, if the kernel can."""
        if (table := self._begin_whole(products, *(powers[1:] if powers else ()))) is None:
            return False
        link = kernels.NO_LINK
        if powers is not None:
            numbers = self.start.new_tensor(powers.coefficients)
            nodes, weights, vectors, dual = _list_addresses(*powers[1:])
            rows = 0 if powers.vectors is None else powers.vectors.shape[0]
            polynomial = powers.nodes.shape[0], numbers.data_ptr(), len(powers.coefficients) - 1
            link = np.array((nodes, weights, *polynomial, vectors, dual, rows, kernels.POWERS))
        self._run(table, self.rule.slopes, products.offset, link)
        return True

    def take_coupled_stages(self, products: ProductSum, coupling: Coupling, buffer: Tensor, times: list[float]) -> int:
        """Take as many stages as the kernel can, and count them. ``buffer`` holds the ``products``' coefficients."""
        respond, weights, is_transposed, vectors, dual = coupling
        if (table := self._begin_whole(products, weights, vectors, dual)) is None:
            return 0
        (n, r), first = (self.start if vectors is None else vectors).shape, int(self._first is not None)
        moments = buffer.new_empty(self.rule.slopes, n)
        out, *basis, column, rows = _list_addresses(buffer, vectors, dual, weights, moments)
        link = np.array((0, out, buffer.shape[0], n, *basis, r, column, is_transposed, rows, kernels.COUPLING))
        if first:
            self._run(kernels.EMPTY, 1, None)
        kernel, rest, offset, stage = self._kernel, self._rest, products.offset, first
        kernel(b"", b"", stage, stage, link, *rest)
        self._places[0] = 0 if offset is None else (offset := kernels.laid_out(offset)).data_ptr()
        for t, moment in zip(times, moments.unbind()[first:], strict=True):
            values = respond(t, moment)
            if values.requires_grad or values.ndim != 2 or type(values) is not Tensor:
                break
            link[0] = (values := kernels.laid_out(values)).data_ptr()
            kernel(table.terms, table.pieces, stage, stage + 1, link, *rest)
            stage += 1
        if stage:
            self._note_progress(stage)
        return stage - first

    def take_stages(self, find_parts: Parts, times: Sequence[float]) -> None:
        """One at each of the ``times``, which leave out those of the known slopes."""
        table, known = None, None
        if self._first is not None and not self._taken:
            if kernels.suits(self.start, self._first):
                self._begin(kernels.EMPTY)
                self._run(kernels.EMPTY, 1, None)
            else:
                self._add_slope(self._first)
        for t in times:
            products, others, total = find_parts(t, self.argument)
            if others or products is not known or not (total is None or self._fits(total)):
                others, total = products.complete(self.argument, others, total)
                table = self._tabulate(products, others) if total is None else self._tabulate(products, others, total)
                known = None if others or table is None or products.offset is not None else products
                if table is None:
                    self._add_slope(products.define(self.argument, others, total))
                    continue
                if self._work is None or self._layers < table.layers:
                    self._begin(table)
            self._run(table, self._taken + 1, total)

    def _fits(self, block: Tensor) -> bool:
        return block.shape == self.start.shape and kernels.suits(self.start, block)

    def _tabulate(self, products: ProductSum, others: Any, *blocks: Tensor) -> kernels.Table | None:
        if self._slopes is not None or (blocks and not all(map(self._fits, blocks))):
            return None
        return products.tabulate(self.argument, others, self.start.shape[-1])

    def _begin(self, table: kernels.Table) -> None:
        """Bind the kernel, with as many threads as the ``table`` deserves."""
        start, self._layers = self.start, table.layers
        if self._work is None:
            self._lay_out(start := kernels.laid_out(start))
        arguments = self._places, self.rule.weights, self.h, self._sums
        self._kernel, self._rest = kernels.bind_stages(table, start, start.shape[-1], *arguments)

    def _lay_out(self, start: Tensor) -> None:
        """Give each slope and each argument its address."""
        (weights, count, has_last), shape, (left, right) = self.rule, start.shape, self.metric
        entries = start.numel()
        is_measured = right is None or right.ndim == len(shape) == 2 or right.shape[:-2] == shape[:-2]
        is_large = entries >= buffers.LARGE_ENTRIES
        self._rows, blocks, layout = _plan_blocks(count, has_last, is_large, self._first is None)
        self._work, self._result = buffers.empty((blocks, *shape), start), buffers.empty(shape, start)
        self._sums = np.zeros((entries // (shape[-2] * shape[-1]), len(weights) - count))
        self._squares = self._sums if is_measured else None
        if self._first is not None:
            self._work[0] = self._first
        left = None if left is None else kernels.laid_out(left)
        right = None if right is None or not is_measured else kernels.laid_out(right)
        self._held, size = (left, right, start), entries * start.element_size()
        factors = 0 if left is None else left.data_ptr(), 0 if right is None else right.data_ptr()
        self._places = layout.dot((*factors, start.data_ptr(), self._result.data_ptr(), self._work.data_ptr(), size))

    def _run(self, table: Any, last: int, total: Tensor | None, link: np.ndarray = kernels.NO_LINK) -> None:
        self._places[0] = 0 if total is None else (total := kernels.laid_out(total)).data_ptr()
        self._kernel(table.terms, table.pieces, self._taken, last, link, *self._rest)
        self._note_progress(last)

    def _note_progress(self, taken: int) -> None:
        self._taken, row = taken, self._rows[taken - 1]
        self.argument = self._result if row is None else self._work[row]  # type: ignore[index]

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
        blocks = [self.start, *map(self.slope, range(self.rule.slopes))]
        measured = self.rule.weights[self.rule.slopes :]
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
