"""Sums, multiples and entrywise products of fields."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from ..blocks import tall
from ..blocks.placement import transfer
from ..blocks.products import Diagonals, pairings, stage
from ..operators import Operator
from ..operators.base import plain_number
from ..states.basis import Basis
from ..support import checks
from ..support.clock import as_time
from ..support.constants import HoldsNumbers
from ..support.modes import call_user
from .base import Field, core_equation, factor_equation
from .pairs import Pair
from .restricted import Restricted, Weight, fitted


class Sum(Field):
    def __init__(self, terms: Sequence[Field]) -> None:
        super().__init__()
        self.terms = nn.ModuleList(x for term in terms for x in (term._terms if isinstance(term, Sum) else [term]))

    @property
    def _terms(self) -> list[Any]:
        return list(self.terms)

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return sum((term(t, A) for term in self._terms[1:]), self._terms[0](t, A))

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Restricted:
        frozen.expect(self.operators_on(frozen.side))
        return Restricted.sum([factor_equation(term, moving, frozen) for term in self._terms])

    def restrict_core(self, left: Basis, right: Basis) -> Restricted:
        for basis in (left, right):
            basis.expect(self.operators_on(basis.side))
        return Restricted.sum([core_equation(term, left, right) for term in self._terms])

    @property
    def has_factors(self) -> bool:
        return all(term.has_factors for term in self._terms)

    def in_factors(self, t: float, y: Pair) -> Pair:
        return Pair.joined(*(term.in_factors(t, y) for term in self._terms))

    def __matmul__(self, inner: Any) -> Field:
        return Sum([term @ inner for term in self._terms]) if hasattr(inner, "before") else super().__matmul__(inner)

    def operators_on(self, side: int) -> list[Operator]:
        return [operator for term in self._terms for operator in term.operators_on(side)]


class Scaled(Field):
    """A field times a number, a scalar tensor, a ``(..., 1, 1)`` tensor for an ensemble, or a function of t."""

    weight: Any

    def __init__(self, field: Field, weight: Any) -> None:
        super().__init__()
        self.field = field
        if isinstance(weight, numbers.Complex):
            self.hold_numbers("weight", checks.as_data(plain_number(weight, "weight"), "weight"))
        elif callable(weight):
            self.weight = weight
        else:
            weight = _checked_weight(checks.as_tensor(weight, "weight"))
            checks.check_finite(weight, "weight")
            checks.register(self, "weight", weight)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if isinstance(self.weight, Reciprocal) and f"{prefix}weight" in state:  # Version 1 held the quotient.
            state[f"{prefix}weight.divisor"] = 1 / state.pop(f"{prefix}weight")
        super()._load_from_state_dict(state, prefix, *rest)

    def adopt_version_1(self) -> None:
        if isinstance(vars(self).get("weight"), numbers.Complex):
            self.hold_numbers("weight", checks.as_data(vars(self).pop("weight"), "weight"))

    def weight_at(self, t: Any) -> Weight:
        if not callable(self.weight):
            return self.listed("weight") if self._depths and self.numbers("weight").ndim == 0 else self.weight
        weight = call_user(self.weight, t if isinstance(t, Tensor) else as_time(t))
        if isinstance(weight, numbers.Complex):
            return float(weight) if isinstance(weight, numbers.Real) else complex(weight)
        return _checked_weight(checks.as_data(weight, "weight(t)"))

    def forward(self, t: Any, A: Tensor) -> Tensor:
        value, weight = self.field(t, A), self.weight_at(t)
        return value * (weight.to(value.dtype) if getattr(self, "any_precision", False) else weight)  # type: ignore[union-attr]

    @property
    def has_factors(self) -> bool:
        return self.field.has_factors

    def in_factors(self, t: float, y: Pair) -> Pair:
        value = self.field.in_factors(t, y)
        return value._replace(left=value.left * fitted(self.weight_at(t), value.left))

    def __matmul__(self, inner: Any) -> Field:
        constant = "weight" in self._built
        return Scaled(self.field @ inner, self.weight_at(0.0) if constant else self.weight)

    def operators_on(self, side: int) -> list[Operator]:
        return self.field.operators_on(side)

    def _applied(self, equation: Restricted) -> Restricted:
        return equation.scheduled(self.weight_at) if callable(self.weight) else equation.scaled(self.weight_at(0.0))

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Restricted:
        return self._applied(factor_equation(self.field, moving, frozen))

    def restrict_core(self, left: Basis, right: Basis) -> Restricted:
        return self._applied(core_equation(self.field, left, right))


class Reciprocal(HoldsNumbers):
    """A weight that follows its parameter through training."""

    def __init__(self, divisor: Tensor) -> None:
        super().__init__()
        self.hold_numbers("divisor", _checked_weight(divisor))

    def forward(self, t: Tensor) -> Tensor:
        return 1 / self.numbers("divisor")


def _checked_weight(weight: Tensor) -> Tensor:
    if weight.numel() > 1 and weight.shape[-2:] != (1, 1):
        raise ValueError(
            f"weight has shape {tuple(weight.shape)}; use a scalar, or (..., 1, 1) for one value a member. "
            "For weights by row or entry, use Linear or Hadamard"
        )
    return weight


class Entrywise(Field):
    """X ↦ first(X) * second(X), entry by entry.

    It is linear in m + n if one of the two has a value of low rank, as all terms have but `Pointwise`, dense
    functions and the user's own. With values of ranks p and q it costs (m + n) p q r.
    """

    def __init__(self, first: Field, second: Field) -> None:
        super().__init__()
        self.first, self.second = first, second

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.first(t, A) * self.second(t, A)

    @property
    def has_factors(self) -> bool:
        return self.first.has_factors and self.second.has_factors

    def in_factors(self, t: float, y: Pair) -> Pair:
        return self.first.in_factors(t, y).times(self.second.in_factors(t, y))

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Any:
        known, other = (self.second, self.first) if self.second.has_factors else (self.first, self.second)
        if not known.has_factors:
            return super().restrict_factor(moving, frozen)

        def equation(t: float, block: Tensor) -> Tensor:
            y = Pair.of(block, moving, frozen)
            value = known.in_factors(t, y)
            near, far = value.side(moving.side), value.side(frozen.side)
            if other.has_factors:
                value = other.in_factors(t, y)
                smalls = frozen.rows.sum(pairings(frozen.test, Diagonals(far.mT), value.side(frozen.side)))
                smalls = transfer(frozen.mix[..., None, :, :] @ smalls, moving.device).mT
                return stage(value.side(moving.side), [(Diagonals(near.mT), smalls, 1.0)]).total
            # Each column of the known value's far factor moves onto the test vectors of the other field.
            slopes = factor_equation(other, moving, frozen.tested_by(tall.row_products(frozen.dual, far.conj())))(
                t, block
            )
            return (slopes.unflatten(-1, (-1, near.shape[-1])) * near[..., None, :]).sum(-1)

        return Restricted(terms=[equation], rows=moving.rows)


def product(field: Field, other: Any) -> Field:
    return Entrywise(field, other) if isinstance(other, Field) else Scaled(field, other)
