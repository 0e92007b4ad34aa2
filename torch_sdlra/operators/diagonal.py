"""A diagonal matrix as an operator."""

from typing import Any

import scipy
from torch import Tensor

from ..backends import tall
from ..backends.pieces import Primitive, of_diagonal
from ..backends.placement import cast, resident
from ..backends.rows import Rows
from ..support import checks
from .adjoint import adjoint_of
from .base import Action, Operator


class Diagonal(Operator):
    """A diagonal matrix, which multiplies row i by ``values[i]``. A product costs one flop for each entry.

    Args:
        values: ``(size,)``, or ``(..., size)`` with one vector for each member of an ensemble. An `nn.Parameter` is
            trained.
    """

    _defined_by_tensors = True
    values: Tensor

    def __init__(self, values: Any) -> None:
        values = checks.as_tensor(values, "values")
        if values.ndim < 1:
            raise ValueError("values is a scalar; pass one value for each row")
        super().__init__(values.shape[-1])
        self.hold("values", values)

    @property
    def batch(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self.values.shape[:-1])

    def _check_sizes(self) -> None:
        self._require_size("values", self.values.shape[-1], self.size)

    def bind(self, like: Tensor, rows: Rows) -> Action:
        weights = resident(self.cache, "values", self.values[..., None], rows, like, self.values)
        return lambda block: tall.scaled(block, weights)

    def _as_primitives(self, like: Tensor, rows: Rows) -> list[Primitive] | None:
        return None if self.batch else of_diagonal(cast(self.values[rows.start : rows.stop], like))

    def adjoint(self) -> Operator:
        return adjoint_of(self) if self.values.is_complex() else self

    def _copy_adjoint(self) -> Operator:
        return Diagonal(self.values.conj())

    @property
    def hermitian(self) -> bool:
        return not self.values.is_complex()

    def diagonal(self) -> Tensor:
        return checks.as_data(self.values, "values")

    def sparse(self) -> scipy.sparse.sparray | None:
        return scipy.sparse.diags_array(self.values.numpy(force=True) * 1.0) if self.values.ndim == 1 else None
