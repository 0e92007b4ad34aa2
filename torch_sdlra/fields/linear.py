"""The term A X Bᵀ, and its composition with other terms."""

from typing import Any

from torch import Tensor

from ..blocks.placement import transfer
from ..operators import Operator, as_operator
from ..states.basis import Basis
from .base import Field, as_field, check_size, core_equation, factor_equation
from .restricted import Product, Restricted


def restricted_to(basis: Basis, operator: Operator | None, target: Basis) -> Tensor | None:
    """The small matrix by which ``operator`` acts from the right, on the device of ``target``."""
    small = basis.restrict(operator)
    return None if small is None else transfer(small, target.device).mT


class Linear(Field):
    """X ↦ A X Bᵀ, with None for the identity.

    A and B are operators, dense or sparse matrices, or vectors that stand for diagonals.
    ``Linear(A, B) @ field`` is X ↦ A · field(X) · Bᵀ.
    """

    def __init__(self, A: Any = None, B: Any = None) -> None:
        super().__init__()
        self.A, self.B = A, B

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, as_operator(value, name) if name in ("A", "B") and value is not None else value)

    @property
    def sides(self) -> tuple[Any, Any]:
        return self._modules.get("A"), self._modules.get("B")

    def forward(self, t: Any, A: Tensor) -> Tensor:
        result = A if self.A is None else self.A(A)
        return result if self.B is None else self.B(result.mT).mT

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Restricted:
        product = Product(self.sides[moving.side], restricted_to(frozen, self.sides[frozen.side], moving))
        return Restricted([product], rows=moving.rows)

    def restrict_core(self, left: Basis, right: Basis) -> Restricted:
        return Restricted([Product(left.restrict(self.sides[0]), restricted_to(right, self.sides[1], left))])

    def operators_on(self, side: int) -> list[Operator]:
        return [] if (operator := self.sides[side]) is None else [operator]

    def check(self, shape: tuple[int, int]) -> None:
        for side, operator in enumerate(self.sides):
            if operator is not None:
                check_size(f"Linear's {'AB'[side]}", operator.size, shape, side)

    def __matmul__(self, inner: Any) -> Field:
        if not isinstance(inner, Linear):
            return Composed(self, as_field(inner))
        return Linear(
            *(b if a is None else a if b is None else a @ b for a, b in zip(self.sides, inner.sides, strict=True))
        )


class Composed(Field):
    """X ↦ A · inner(X) · Bᵀ. The frozen side's operator moves onto the basis, so the cost is inner's."""

    def __init__(self, outer: Linear, inner: Field) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.outer(t, self.inner(t, A))

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Restricted:
        equation = factor_equation(self.inner, moving, frozen.through(self.outer.sides[frozen.side]))
        if (operator := self.outer.sides[moving.side]) is None:
            return equation
        action = operator.bind(moving.vectors, moving.rows)
        return Restricted(terms=[lambda t, block: action(equation(t, block))], rows=moving.rows)

    def restrict_core(self, left: Basis, right: Basis) -> Restricted:
        return core_equation(self.inner, left.through(self.outer.sides[0]), right.through(self.outer.sides[1]))
