"""The term A X Bᵀ, and its compositions with other terms."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import scipy.sparse.linalg
from torch import Tensor, nn

from ..blocks.placement import transfer
from ..blocks.rows import Rows
from ..operators import Operator, as_operator
from ..states.basis import Basis
from ..support.clock import as_time
from ..support.modes import call_user
from .base import Field, as_field, check_size, core_equation, factor_equation
from .pairs import Pair
from .restricted import Product, Restricted


def restricted_to(basis: Basis, operator: Operator | None, target: Basis) -> Tensor | None:
    """The small matrix by which ``operator`` acts from the right, on the device of ``target``."""
    small = basis.restrict(operator)
    return None if small is None else transfer(small, target.device).mT


class Linear(Field):
    """X ↦ A X Bᵀ, with None for the identity.

    A and B are operators, dense or sparse matrices, SciPy `LinearOperator`s, vectors that stand for diagonals, or
    functions from t to one of those. ``Linear(A, B) @ field`` is X ↦ A · field(X) · Bᵀ, and ``field @ Linear(A, B)``
    is X ↦ field(A X Bᵀ).
    """

    has_factors = True

    def __init__(self, A: Any = None, B: Any = None) -> None:
        super().__init__()
        self.A, self.B = A, B

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, as_side(value, name) if name in ("A", "B") and value is not None else value)

    @property
    def sides(self) -> tuple[Any, Any]:
        return self._modules.get("A"), self._modules.get("B")

    @property
    def varying(self) -> bool:
        return any(isinstance(side, Varying) for side in self.sides)

    def at(self, t: Any, shape: Sequence[int]) -> "Linear":
        """With the operators that it has at ``t``, for a state of ``shape``."""
        if not self.varying:
            return self
        fixed = Linear(*(side(t) if isinstance(side, Varying) else side for side in self.sides))
        fixed.check((shape[-2], shape[-1]))
        return fixed

    def forward(self, t: Any, A: Tensor) -> Tensor:
        first, second = self.at(t, A.shape).sides
        result = A if first is None else first(A)
        return result if second is None else second(result.mT).mT

    def in_factors(self, t: float, y: Pair) -> Pair:
        sides = self.at(t, [rows.total for rows in y.rows]).sides
        return y.with_factors(
            *(y.side(k) if x is None else x.multiply(y.side(k), y.rows[k]) for k, x in enumerate(sides))
        )

    def _at_each_time(
        self, restrict: Callable[["Linear", Basis, Basis], Restricted], first: Basis, second: Basis
    ) -> Callable[[float], Restricted]:
        shape = [basis.rows.total for basis in sorted((first, second), key=lambda basis: basis.side)]
        return lambda t: restrict(self.at(t, shape), first.forgetful(), second.forgetful())

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Restricted:
        if self.varying:
            now = self._at_each_time(Linear.restrict_factor, moving, frozen)
            return Restricted([Product(None, None, schedule=lambda t: now(t).products[0])], rows=moving.rows)
        product = Product(self.sides[moving.side], restricted_to(frozen, self.sides[frozen.side], moving))
        return Restricted([product], rows=moving.rows)

    def restrict_core(self, left: Basis, right: Basis) -> Restricted:
        if self.varying:
            now = self._at_each_time(Linear.restrict_core, left, right)
            return Restricted([Product(None, None, schedule=lambda t: now(t).products[0])])
        return Restricted([Product(left.restrict(self.sides[0]), restricted_to(right, self.sides[1], left))])

    def operators_on(self, side: int) -> list[Operator]:
        return [operator] if isinstance(operator := self.sides[side], Operator) else []

    def check(self, shape: tuple[int, int]) -> None:
        for side in (0, 1):
            for operator in self.operators_on(side):
                check_size(f"Linear's {'AB'[side]}", operator.size, shape, side)

    def __matmul__(self, inner: Any) -> Field:
        if not isinstance(inner, Linear) or self.varying or inner.varying:
            return Composed(self, as_field(inner))
        return Linear(
            *(b if a is None else a if b is None else a @ b for a, b in zip(self.sides, inner.sides, strict=True))
        )

    def before(self, outer: Field) -> Field:
        return Precomposed(outer, self)


class Varying(nn.Module):
    """An operator that is a function of time."""

    def __init__(self, function: Callable[[Tensor], Any], name: str) -> None:
        super().__init__()
        self.function, self.name = function, f"{name}(t)"

    def forward(self, t: Any) -> Operator:
        value = call_user(self.function, t if isinstance(t, Tensor) else as_time(t))
        # What is remembered of an operator goes by its identity, and a function may change and return the same one.
        return copy.copy(as_operator(value, self.name))


def as_side(value: Any, name: str) -> Operator | Varying:
    if isinstance(value, Varying):
        return value
    function = callable(value) and not isinstance(value, Operator | scipy.sparse.linalg.LinearOperator)
    return Varying(value, name) if function else as_operator(value, name)


class _WithLinear(Field):
    """A field composed with a `Linear` term. The frozen side's operator moves onto the basis, so it costs no more."""

    outer: Any
    inner: Any

    def __init__(self, outer: Field, inner: Field) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.outer(t, self.inner(t, A))

    @property
    def has_factors(self) -> bool:
        return self.outer.has_factors and self.inner.has_factors

    def in_factors(self, t: float, y: Pair) -> Pair:
        return self.outer.in_factors(t, self.inner.in_factors(t, y))

    @property
    def linear(self) -> Linear:
        raise NotImplementedError

    def factor_equation(self, linear: Linear, moving: Basis, frozen: Basis) -> Restricted:
        raise NotImplementedError

    def core_equation(self, linear: Linear, left: Basis, right: Basis) -> Restricted:
        raise NotImplementedError

    def _restricted(
        self, restrict: Callable[..., Restricted], first: Basis, second: Basis, rows: Rows | None
    ) -> Restricted:
        if not self.linear.varying:
            return restrict(self.linear, first, second)
        now = self.linear._at_each_time(restrict, first, second)
        return Restricted(terms=[lambda t, block: now(t)(t, block)], rows=rows)

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Restricted:
        return self._restricted(self.factor_equation, moving, frozen, moving.rows)

    def restrict_core(self, left: Basis, right: Basis) -> Restricted:
        return self._restricted(self.core_equation, left, right, None)


class Composed(_WithLinear):
    """X ↦ A · inner(X) · Bᵀ."""

    @property
    def linear(self) -> Linear:
        return self.outer

    def factor_equation(self, linear: Linear, moving: Basis, frozen: Basis) -> Restricted:
        equation = factor_equation(self.inner, moving, frozen.through(linear.sides[frozen.side]))
        if (operator := linear.sides[moving.side]) is None:
            return equation
        action = operator.bind(moving.vectors, moving.rows)
        return Restricted(terms=[lambda t, block: action(equation(t, block))], rows=moving.rows)

    def core_equation(self, linear: Linear, left: Basis, right: Basis) -> Restricted:
        return core_equation(self.inner, left.through(linear.sides[0]), right.through(linear.sides[1]))


class Precomposed(_WithLinear):
    """X ↦ outer(A X Bᵀ)."""

    @property
    def linear(self) -> Linear:
        return self.inner

    def factor_equation(self, linear: Linear, moving: Basis, frozen: Basis) -> Restricted:
        equation = factor_equation(self.outer, moving, frozen.after(linear.sides[frozen.side]))
        if (operator := linear.sides[moving.side]) is None:
            return equation
        action = operator.bind(moving.vectors, moving.rows)
        return Restricted(terms=[lambda t, block: equation(t, action(block))], rows=moving.rows)

    def core_equation(self, linear: Linear, left: Basis, right: Basis) -> Restricted:
        return core_equation(self.outer, left.after(linear.sides[0]), right.after(linear.sides[1]))
