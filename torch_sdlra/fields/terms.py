"""The one form to which every field is lowered: a list of terms."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import scipy
from torch import Tensor, nn

from ..backends.placement import cast, complex_on_real
from ..operators import Operator, as_operator
from ..support.autodiff.first_order import has_derivative
from ..support.control.clock import as_time
from ..support.control.modes import call_user

Weight = float | complex | Tensor
Schedule = Callable[[float], Weight]
Rule = Any  # A function (t, dense array), or the form that a format has given it.


class Varying(nn.Module):
    """An operator that is a function of time."""

    def __init__(self, function: Callable[[Tensor], Any], name: str) -> None:
        super().__init__()
        self.function, self.name = function, f"{name}(t)"

    def forward(self, t: float) -> Operator:
        # Restrictions are cached by the operator's identity, and a function may change and return the same object.
        return copy.copy(as_operator(call_user(self.function, as_time(t)), self.name))


ModeOperator = Operator | Varying
ModeOperators = Mapping[int, ModeOperator]


def as_mode_operator(value: Any, name: str) -> ModeOperator:
    """Convert a matrix, a vector, an operator or a function of t."""
    if isinstance(value, Varying):
        return value
    if isinstance(value, Operator) or not callable(value):  # This spares the import of SciPy.
        return as_operator(value, name)
    return as_operator(value, name) if isinstance(value, scipy.sparse.linalg.LinearOperator) else Varying(value, name)


class Term(NamedTuple):
    """X ↦ weight · Π schedules(t) · after(rule(t, before(X))).

    ``before`` and ``after`` apply one operator along each of some modes. Without a ``rule`` the term is the linear
    map ``before``. A rule is a function of dense arrays, and each format knows how to restrict the library's rules.
    """

    before: ModeOperators = {}
    rule: Rule | None = None
    after: ModeOperators = {}
    weight: Weight = 1.0
    schedules: tuple[Schedule, ...] = ()
    stiff: Literal["linear", "relaxation"] | None = None  # How `IMEX` is to take it implicitly.

    def operators(self) -> list[Any]:
        return [*self.before.values(), *self.after.values()]

    @property
    def varying(self) -> bool:
        """Whether one of its operators depends on time."""
        return any(isinstance(x, Varying) for x in self.operators())

    def at(self, t: float, shape: Sequence[int]) -> Term:
        """The term with the operators that it has at ``t``, which must fit a state of ``shape``."""
        return self._replace(before=operators_at(self.before, t, shape), after=operators_at(self.after, t, shape))

    def around(self, inner: Term) -> Term:
        """This term with ``inner`` in the place of its rule."""
        joined = inner._replace(weight=self.weight * inner.weight, schedules=self.schedules + inner.schedules)
        joined = joined._replace(stiff=inner.stiff or self.stiff) if self.stiff else joined
        if inner.rule is None:
            return joined._replace(before=_compose(self.after, _compose(inner.before, self.before)))
        return joined._replace(before=_compose(inner.before, self.before), after=_compose(self.after, inner.after))


def operators_at(operators: ModeOperators, t: float, shape: Sequence[int]) -> dict[int, Operator]:
    """The operator of each mode at ``t``. Raises ValueError unless they fit a state of ``shape``."""
    found = {mode: x(t) if isinstance(x, Varying) else x for mode, x in operators.items()}
    for mode, operator in found.items():
        if operator.size != shape[mode]:
            raise ValueError(
                f"field: the operator on mode {mode} has size {operator.size}, but the mode has length {shape[mode]}; "
                "build both on the same grid"
            )
    return found


def _compose(outer: ModeOperators, inner: ModeOperators) -> ModeOperators:
    def product(first: ModeOperator, second: ModeOperator) -> ModeOperator:
        if isinstance(first, Operator) and isinstance(second, Operator):
            return first @ second
        return Varying(partial(_product_at, first, second), "a product of operators")

    return {**inner, **{mode: product(x, inner[mode]) if mode in inner else x for mode, x in outer.items()}}


def _product_at(first: ModeOperator, second: ModeOperator, t: Any) -> Operator:
    outer, inner = (x(t) if isinstance(x, Varying) else x for x in (first, second))
    return outer @ inner


def apply_operators(operators: ModeOperators, t: float, array: Tensor, modes: int) -> Tensor:
    """Apply ``operators`` to a dense array whose last ``modes`` dimensions are those of the state."""
    for mode, operator in operators_at(operators, t, array.shape[-modes:]).items():
        moved = array.movedim(mode - modes, -modes)
        array = operator(moved.reshape(*moved.shape[: moved.ndim - modes + 1], -1))
        array = array.reshape(*array.shape[:-2], *moved.shape[-modes:]).movedim(-modes, mode - modes)
    return array


def evaluate(terms: Sequence[Term], t: float, array: Tensor, modes: int) -> Tensor:
    """The sum of ``terms`` on a dense array whose last ``modes`` dimensions are those of the state."""
    total = array.new_zeros(()).expand(array.shape)
    for term in terms:
        value = apply_operators(term.before, t, array, modes)
        if term.rule is not None:
            value = apply_operators(term.after, t, term.rule(as_time(t), value), modes)
        total = total + value * fitted(term.weight * weight_at(term.schedules, t), value)
    return total


def weight_at(schedules: Sequence[Schedule], t: float) -> Weight:
    """The product of the ``schedules`` at ``t``."""
    return schedules[0](t) if len(schedules) == 1 else math.prod(schedule(t) for schedule in schedules)


def fitted(weight: Weight, like: Tensor) -> Weight:
    """``weight`` in a form that multiplies ``like`` without changing its dtype."""
    if isinstance(weight, Tensor):
        if not like.is_cpu and weight.is_cpu and not weight.ndim and not has_derivative(weight):
            weight = weight.item()  # An upload would make the host wait for the device.
        if isinstance(weight, Tensor):
            return cast(weight, like)
    if isinstance(weight, complex) and not like.is_complex():
        raise complex_on_real()
    return weight


class Opaque(NamedTuple):
    """The rule of a field whose class a user has written. It is known only through its public methods."""

    field: Any

    def __call__(self, t: Tensor, array: Tensor) -> Tensor:
        return self.field(t, array)

    @property
    def _forwards_to(self) -> Any:
        return self.field


class EntrywiseProduct(NamedTuple):
    """The rule X ↦ (Σ first)(X) * (Σ second)(X)."""

    first: list[Term]
    second: list[Term]
    modes: int

    def __call__(self, t: float, array: Tensor) -> Tensor:
        return evaluate(self.first, t, array, self.modes) * evaluate(self.second, t, array, self.modes)

    @property
    def arguments(self) -> list[list[Term]]:
        return [self.first, self.second]

    def with_arguments(self, arguments: list[list[Term]]) -> EntrywiseProduct:
        return EntrywiseProduct(arguments[0], arguments[1], self.modes)


class EntrywiseFunction(NamedTuple):
    """The rule X ↦ fn((Σ arguments[0])(X), (Σ arguments[1])(X), …), entry by entry."""

    fn: Callable[..., Tensor]
    arguments: list[list[Term]]
    modes: int

    def __call__(self, t: float, array: Tensor) -> Tensor:
        return call_user(self.fn, *(evaluate(terms, t, array, self.modes) for terms in self.arguments))

    def with_arguments(self, arguments: list[list[Term]]) -> EntrywiseFunction:
        return self._replace(arguments=arguments)


def rule_name(rule: object) -> str:
    """The name by which users know a rule."""
    names = {"Powers": "Polynomial", "EntrywiseFunction": "Pointwise", "EntrywiseProduct": "a product of fields"}
    name = type(rule.field if isinstance(rule, Opaque) else rule).__name__
    return names.get(name, name)


def replace_rules(terms: Sequence[Term], expand: Callable[[Term], list[Term] | None]) -> list[Term]:
    """``terms``, with the terms that ``expand`` gives for a term in the place of its rule, also inside products."""
    result = []
    for term in terms:
        if isinstance(rule := term.rule, EntrywiseProduct | EntrywiseFunction):
            result.append(term._replace(rule=rule.with_arguments([replace_rules(x, expand) for x in rule.arguments])))
        elif rule is not None and (inner := expand(term)) is not None:
            result += map(term.around, replace_rules(inner, expand))
        else:
            result.append(term)
    return result
