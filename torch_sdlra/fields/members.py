"""The terms that one member of an ensemble of trees sees."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

from torch import Tensor

from ..states.trees.members import Member
from ..support import checks
from ..support.control.modes import call_user
from .base import DenseFunction, Field, Lowered, lower, overrides
from .closure import Closure
from .coefficient import Hadamard, Source
from .dependent import Dependent
from .pointwise import Pointwise
from .quadratic import Quadratic
from .self_consistent import SelfConsistent
from .terms import EntrywiseFunction, EntrywiseProduct, ModeOperators, Opaque, Schedule, Term, Varying, Weight


def field_of_member(field: Field, modes: int, member: Member) -> Field:
    """``field`` with this member's part of all data that has leading dimensions.

    A user's function is called with the member's values alone. If it holds data for all members, its result has their
    leading dimensions too, and the member's part is taken.
    """
    return Lowered(_terms(lower(field, modes), modes, member), modes)


def _terms(terms: list[Term], modes: int, member: Member) -> list[Term]:
    result = []
    for term in terms:
        if isinstance(term.rule, Opaque) and not overrides(term.rule.field, "forward"):
            result += _terms([*map(term.around, term.rule.field._lower_to_terms(modes))], modes, member)
            continue
        schedules = tuple(_Schedule(x, member) for x in term.schedules)
        before, after = _operators(term.before, member), _operators(term.after, member)
        rule, weight = _rule(term.rule, modes, member), _weight(term.weight, member)
        result.append(term._replace(before=before, rule=rule, after=after, weight=weight, schedules=schedules))
    return result


def _weight(weight: Weight, member: Member) -> Weight:
    return member.of_tensor(weight, 2).reshape(()) if isinstance(weight, Tensor) and weight.numel() > 1 else weight


@dataclass(frozen=True)
class _Schedule:
    whole: Schedule
    member: Member

    def __call__(self, t: float) -> Weight:
        return _weight(self.whole(t), self.member)


def _operators(operators: ModeOperators, member: Member) -> ModeOperators:
    def select(x: Any) -> Any:
        if isinstance(x, Varying):
            return Varying(lambda t: member.of_operator(x(t)), x.name.removesuffix("(t)"))
        return member.of_operator(x)

    return {mode: select(x) for mode, x in operators.items()}


@singledispatch
def _rule(rule: Any, modes: int, member: Member) -> Any:
    """The member's form of ``rule``. Unless its class has registered one, it is called on the member's dense array."""
    return DenseFunction(_selecting(rule, modes, member)) if isinstance(rule, Field | Opaque) else rule


@_rule.register
def _(rule: Source | Hadamard, modes: int, member: Member) -> Any:
    kind = Source if isinstance(rule, Source) else Hadamard
    return kind(member.of_state(rule.matrix) if rule._is_constant else lambda t: member.of_state(rule.at(float(t))))


@_rule.register
def _(rule: EntrywiseProduct | EntrywiseFunction, modes: int, member: Member) -> Any:
    rule = rule.with_arguments([_terms(x, modes, member) for x in rule.arguments])
    return rule._replace(fn=_entrywise(rule.fn, member)) if isinstance(rule, EntrywiseFunction) else rule


@_rule.register
def _(rule: Pointwise, modes: int, member: Member) -> Any:
    return Pointwise(_entrywise(rule.fn, member), rule.samples)


@_rule.register
def _(rule: SelfConsistent, modes: int, member: Member) -> Any:
    weights, operators = rule._column(), list(map(member.of_operator, rule._operators))
    return SelfConsistent(_selecting(rule.response, 2, member), weights if rule.several else weights[:, 0], operators)


@_rule.register
def _(rule: Closure, modes: int, member: Member) -> Any:
    return Closure(lambda *arguments: member.of_state(call_user(rule.fn, *arguments)), rule.weights)


@_rule.register
def _(rule: Dependent, modes: int, member: Member) -> Any:
    return rule  # It is replaced before a step, with the whole ensemble as its argument.


@_rule.register
def _(rule: Quadratic, modes: int, member: Member) -> Any:
    return Quadratic(member.of_operator(member.of_state(rule.B)))


def _selecting(function: Any, dimensions: int, member: Member) -> Callable[..., Any]:
    def selected(*arguments: Any) -> Any:
        value = call_user(function, *arguments)
        return member.of_tensor(value, dimensions) if isinstance(value, Tensor) else value

    return selected


def _entrywise(function: Callable[..., Tensor], member: Member) -> Callable[..., Tensor]:
    """The function gets the entries as a column, against which ``(..., 1, 1)`` values broadcast as on a matrix."""

    def selected(*arrays: Tensor) -> Tensor:
        value = checks.as_data(call_user(function, *(x.reshape(-1, 1) for x in arrays)), "fn(X)")
        if value.shape[-2:] != (arrays[0].numel(), 1):
            raise ValueError(f"fn(X) has shape {tuple(value.shape)} for X of {(arrays[0].numel(), 1)}; it must keep it")
        return member.of_tensor(value, 2).reshape(arrays[0].shape)

    return selected
