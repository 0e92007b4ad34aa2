"""The adjoint of an operator that is being trained."""

from typing import Any

import scipy
from torch import Tensor

from ..backends.pieces import Primitive
from ..backends.rows import Rows
from .base import Action, Operator, Symbol


def adjoint_of(operator: Operator) -> Operator:
    """For an operator that defines ``_copy_adjoint``. Such a copy would not follow a parameter through training."""
    return Adjoint(operator) if operator._parameters else _present_adjoint(operator)


def _present_adjoint(operator: Any) -> Operator:
    return operator.derived("adjoint", operator._copy_adjoint)


class Adjoint(Operator):
    """Holds the ``original`` with its parameters, and forms the adjoint from their present values at each use."""

    _defined_by_tensors = True

    def __init__(self, original: Operator) -> None:
        super().__init__(original.size)
        self.original = original

    @property
    def batch(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.original.batch

    @property
    def hermitian(self) -> bool:
        return self.original.hermitian

    def adjoint(self) -> Operator:
        return self.original

    def action(self, like: Tensor) -> Action:
        return _present_adjoint(self.original).action(like)

    def bind(self, like: Tensor, rows: Rows) -> Action:
        return _present_adjoint(self.original).bind(like, rows)

    def _as_primitives(self, like: Tensor, rows: Rows) -> list[Primitive] | None:
        return _present_adjoint(self.original)._as_primitives(like, rows)

    def symbol(self) -> Symbol | None:
        return _present_adjoint(self.original).symbol()

    def diagonal(self) -> Tensor | None:
        return _present_adjoint(self.original).diagonal()

    def sparse(self) -> scipy.sparse.sparray | None:
        return _present_adjoint(self.original).sparse()
