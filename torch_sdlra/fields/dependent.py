"""A term whose coefficients depend on the state."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..states.base import State
from ..states.trees import TensorTrain, TreeTensor
from ..support.control.clock import as_time
from ..support.control.modes import call_user
from .base import Field, Lowered, as_field, lower
from .terms import Term, replace_rules


class Dependent(Field):
    """The field that ``rule(t, y)`` returns for the state y, such as a `Hadamard` term with its mean field.

    The rule is asked once for each step, for the middle of that step, and its field is then held. A first-order
    integrator gives it the state at the start. A second-order one predicts the state at the middle, which costs half a
    step.

    Args:
        rule: a function of the time and the state that returns a field.
        predict: a function ``(y, lag)`` that estimates whatever ``rule`` is to get in place of y, at the time ``lag``
            later. It spares the half step, and gives a first-order integrator the midpoint too.
        kind: the class of the state that the rule gets when the term is called on a dense tensor.
    """

    def __init__(
        self, rule: Callable[..., Any], predict: Callable[..., Any] | None = None, kind: type[TreeTensor] = TensorTrain
    ) -> None:
        super().__init__()
        if not callable(rule) or not (predict is None or callable(predict)):
            raise TypeError("rule must be a function (t, y) that returns a field, and predict a function (y, lag)")
        self.rule, self.predict, self.kind = rule, predict, kind

    def at(self, t: Any, y: State, lag: float = 0.0) -> Field:
        seen = y if self.predict is None else call_user(self.predict, y, lag)
        field = call_user(self.rule, as_time(t), seen)
        if not callable(field) or isinstance(field, State):
            raise TypeError(f"rule returned {type(field).__name__}; it must return a field, such as Hadamard(value)")
        return as_field(field)

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.at(t, self.kind.from_dense(A))(t, A)

    _lower_to_terms = Field._lower_to_terms


class HeldField(Lowered):
    """``field``, with each `Dependent` term replaced by the field that ``field_of`` gives for it now."""

    def __init__(self, field: Field, modes: int, field_of: Callable[[Dependent], Field]) -> None:
        def expand(term: Term) -> list[Term] | None:
            is_held = isinstance(term.rule, Dependent) and not term.before
            return lower(field_of(term.rule), modes) if is_held else None  # type: ignore[arg-type]

        super().__init__(replace_rules(lower(field, modes), expand), modes)
