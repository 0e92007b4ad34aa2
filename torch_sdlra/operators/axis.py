"""An operator along one axis of a flattened grid."""

import math
from collections.abc import Sequence
from typing import Any

import scipy
from torch import Tensor

from ..backends.pieces import Primitive, Scale
from ..backends.rows import Rows
from ..support import checks
from .base import Action, Operator, Symbol
from .convert import as_operator


class Axis(Operator):
    """I ⊗ ``operator`` ⊗ I, where the rows are the points of ``grid`` in C order.

    A product costs that of ``operator`` on every line of the grid. Processes hold whole slabs of the first axis, so
    only an operator along that axis communicates.

    Args:
        operator: an operator or a matrix of the size ``grid[axis]``.
        grid: the number of points along each axis. Their product is the size of the result.
        axis: the axis along which it acts, counted from 0.

    Examples:
        >>> sd.Axis(torch.tensor([1.0, 2.0]), grid=(2, 3), axis=0)(torch.ones(6))
        tensor([1., 1., 1., 2., 2., 2.])
    """

    _defined_by_tensors = True

    def __init__(self, operator: Any, grid: Sequence[int], axis: int) -> None:
        grid = tuple(checks.integer(length, "grid") for length in grid)
        super().__init__(math.prod(grid))
        if checks.integer(axis, "axis", -len(grid)) >= len(grid):
            raise ValueError(f"axis is {axis}, but the grid {grid} has {len(grid)} axes")
        self.operator, self.grid, self.axis = as_operator(operator, "operator"), grid, axis % len(grid)
        if self.operator.size != grid[axis]:
            cause = f"operator has size {self.operator.size}"
            raise ValueError(f"{cause}; axis {axis} of the grid {grid} needs {grid[axis]}")
        if self.operator.batch:
            raise ValueError("operator has batch dimensions; along an axis it must be the same for all members")
        self.outer, self.inner = math.prod(grid[: self.axis]), math.prod(grid[self.axis + 1 :])

    def _check_sizes(self) -> None:
        self._require_size("operator", self.operator.size, self.grid[self.axis])

    def _along(self, rows: Rows) -> Rows:
        slabs = rows.slabs(self.size // self.grid[0])
        return slabs if self.axis == 0 else Rows.whole(self.operator.size)

    def _as_primitives(self, like: Tensor, rows: Rows) -> list[Primitive] | None:
        def spread(piece: Primitive) -> Primitive:
            if not isinstance(piece, Scale):
                return piece._replace(inner=piece.inner * self.inner)
            values = piece.values[:, None].expand(rows.count // (len(piece.values) * self.inner), -1, self.inner)
            return piece._replace(values=values.flatten().contiguous())

        def compute() -> list[Primitive] | None:
            found = self.operator._as_primitives(like, self._along(rows))
            return None if found is None else [spread(piece) for piece in found]

        return self.derived(("pieces", like.dtype, like.device, rows), compute)

    def bind(self, like: Tensor, rows: Rows) -> Action:
        along = self._along(rows)
        action, count, inner = self.operator.bind(like, along), along.count, self.inner
        if len(self.grid) == 1:
            return action
        return lambda block: action(block.reshape(-1, count, inner * block.shape[-1])).reshape(block.shape)

    def adjoint(self) -> Operator:
        return self.derived("adjoint", lambda: Axis(self.operator.adjoint(), self.grid, self.axis))

    @property
    def hermitian(self) -> bool:
        return self.operator.hermitian

    def symbol(self) -> Symbol | None:
        symbol = self.operator.symbol()
        if symbol is None or len(symbol.grid) > 1:
            return None
        return Symbol(self.grid, symbol.values.view([-1 if i == self.axis else 1 for i in range(len(self.grid))]))

    def diagonal(self) -> Tensor | None:
        values = self.operator.diagonal()
        return None if values is None else values[:, None].expand(self.outer, -1, self.inner).flatten()

    def sparse(self) -> scipy.sparse.sparray | None:
        if (matrix := self.operator.sparse()) is None:
            return None
        before, after = scipy.sparse.eye_array(self.outer), scipy.sparse.eye_array(self.inner)
        return scipy.sparse.kron(before, scipy.sparse.kron(matrix, after, "csr"), "csr")

    def extra_repr(self) -> str:
        return f"grid={self.grid}, axis={self.axis}"
