"""The terms that `IMEX` takes implicitly."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..backends.rows import Rows
from .base import Field, Lowered, Scaled, as_field, lower
from .closure import Closure
from .terms import Term


class Implicit(Field):
    """Marks the linear terms of ``field`` as stiff, so that `IMEX` takes them implicitly and the others explicitly.

    It holds `Linear`, `Kronecker`, `Hadamard`, `TrainOperator` and `Source` terms. Mark together all terms that are
    stable only together, such as a diffusion and its mixed derivative. If a field has no `Implicit` and no
    `Relaxation`, `IMEX` takes all its linear terms implicitly. Other integrators ignore the mark.

    The mark itself costs nothing.

    Args:
        field: the stiff terms.
    """

    def __init__(self, field: Any) -> None:
        super().__init__()
        self.field = as_field(field)

    def _formula(self, x: str) -> str:
        return f"Implicit({self.field._formula(x)})"

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.field(t, A)

    def _lower_to_terms(self, modes: int) -> list[Term]:
        return [term._replace(stiff=term.stiff or "linear") for term in lower(self.field, modes)]

    def __matmul__(self, inner: Any) -> Field:
        return Implicit(self.field @ inner)


class Relaxation(Field):
    """X ↦ rate · (fn(t, X · weights, rows) − X): collisions that drive X to an equilibrium, as in the BGK model.

    The equilibrium must have the moments that it was made from. Then the term leaves them as they are, and `IMEX`
    takes it implicitly by a formula, at any rate.

    It costs as much as a `Closure`.

    Args:
        fn: gives the equilibrium, as for `Closure`.
        weights: the weights of the moments, as for `Closure`.
        rate: a number, a scalar tensor, ``(..., 1, 1)`` values for an ensemble, or a function of t. For a rate ν that
            varies in space, write ``Linear(ν, None) @ Relaxation(fn, weights, 1)``.
    """

    def __init__(self, fn: Callable[[Tensor, Tensor, Rows], Any], weights: Any, rate: Any) -> None:
        super().__init__()
        self.field = Scaled(Closure(fn, weights) + _Loss(), rate)

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.field(t, A)

    def _lower_to_terms(self, modes: int) -> list[Term]:
        return [term._replace(stiff="relaxation") for term in lower(self.field, modes)]


class _Loss(Lowered):
    """X ↦ −X, on any number of modes."""

    def __init__(self) -> None:
        super().__init__([Term(weight=-1.0)], 2)
