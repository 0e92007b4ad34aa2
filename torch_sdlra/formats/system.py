"""The format of a `System`: Strang splitting between its tensors and its low-rank unknowns.

The tensors take half a step in the inner solver, the low-rank unknowns a whole one in the integrator, and the tensors
the other half. Low-rank unknowns that read each other are staggered in the same way, so that a wave between them gains
no energy. Where a field depends on its own unknown, a second-order integrator first predicts the midpoint.
`IMEX` needs none of this, since it takes a system as one equation.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..backends.rows import Rows
from ..bases.factors import MatrixFactors
from ..equations.local import LocalEquation
from ..fields import Field
from ..fields.system import System
from ..states.system import SystemState, Unknowns
from ..support import checks
from ..support.errors import Breakdown
from .protocol import FORMATS, Format, Plan, StepInterval, format_of, to_public
from .tensor_column import TensorColumn

_STIFF = "The coupling between the unknowns is explicit; use IMEX, which takes it implicitly, or reduce dt."


class SystemFactors(Unknowns):
    """The working form of a system: tensors, and the working forms of its low-rank unknowns, by name."""

    def rebuilt(self, parts: Sequence[Tensor]) -> "SystemFactors":
        rest, result = iter(parts), SystemFactors()
        for name, x in self.items():
            result[name] = next(rest) if isinstance(x, Tensor) else x.rebuilt([next(rest) for _ in x.parts()])
        return result

    def forget(self) -> None:
        for y in self.states.values():
            y.forget()


class SystemFormat(Format[SystemFactors]):
    def check(self, plan: Plan, field: System, y: SystemState, name: str) -> None:
        if set(y) != set(field.names):
            missing, spare = ([k for k in a if k not in b] for a, b in ((field.names, y), (y, field.names)))
            cause = f"lacks the unknowns {missing}" if missing else f"has {spare}, for which the System has no rule"
            raise ValueError(f"{name} {cause}; give one entry for each of {field.names}")
        batch, place = y.batch, (y.dtype.to_real(), y.device)
        for key, x in y.items():
            if (x.dtype.to_real(), x.device) != place:
                raise TypeError(
                    f"{name}[{key!r}] is {x.dtype} on {x.device}, unlike the first state; convert it with .to()"
                )
            if (tuple(x.shape[: len(batch)]) if isinstance(x, Tensor) else x.batch) != batch:
                raise ValueError(
                    f"{name}[{key!r}] has shape {tuple(x.shape)}; in an ensemble every unknown starts with {y.batch}"
                )

    def canonicalize(self, plan: Plan, y: SystemState, name: str, number: int) -> SystemFactors:
        result = SystemFactors(y)
        for key, x in y.items():
            if isinstance(x, Tensor):
                checks.check_finite(x, f"{name}[{key!r}]")
            else:
                result[key] = format_of(x).canonicalize(plan.for_unknown(key), x, f"{name}[{key!r}]", number)
        return result

    def to_public(self, y: SystemFactors) -> SystemState:
        return SystemState({name: x if isinstance(x, Tensor) else to_public(x) for name, x in y.items()})

    def step(self, plan: Plan, field: System, y: SystemFactors, span: StepInterval) -> SystemFactors:
        if not plan.splits_systems:
            return plan.apply_method(field, y, span)
        result = _split_step(plan, field, y, span)
        with torch.no_grad():
            _refuse_if_stiff(plan, field, y, result, span)
        return result

    def spectra(self, y: SystemFactors) -> dict[str, Tensor]:
        return {f"{name}_{k}": v for name, x in y.states.items() for k, v in format_of(x).spectra(x).items()}

    def bond_spectra(self, y: SystemFactors) -> list[Tensor]:
        return [values for x in y.states.values() for values in format_of(x).bond_spectra(x)]

    def norms(self, y: SystemFactors) -> list[float]:
        return [norm for x in y.states.values() for norm in format_of(x).norms(x)]

    def matrices(self, field: System, y: SystemFactors, t: float) -> list[tuple[Any, MatrixFactors]]:
        state = self.to_public(y)
        return [m for name, x in y.states.items() for m in format_of(x).matrices(field.field(name, t, state), x, t)]


def _split_step(plan: Plan, system: System, y: SystemFactors, span: StepInterval) -> SystemFactors:
    first, second = span.halves()
    y = _advance_tensors(plan, system, y, first)
    state, names = to_public(y), list(y.states)
    asked = {name: _ask(plan, system, name, span.middle, state) for name in names}
    if not any(read & (asked.keys() - {name}) for name, (_, read) in asked.items()):
        schedule = [(name, span) for name in names]
    elif plan.order == 1:
        schedule, asked = [(name, span) for name in names], {}
    else:
        *others, last = names
        schedule, asked = [*((x, first) for x in others), (last, span), *((x, second) for x in others[::-1])], {}
    y = SystemFactors(y)
    for name, interval in schedule:
        field, read = asked.get(name) or _ask(plan, system, name, interval.middle, state)
        if plan.order > 1 and name in read:
            middle = to_public(_advance_state(plan, name, field, y[name], interval.halves()[0]))
            field = _ask(plan, system, name, interval.middle, SystemState(state | {name: middle}))[0]
        y[name] = _advance_state(plan, name, field, y[name], interval)
        if not asked:
            state[name] = to_public(y[name])
    return _advance_tensors(plan, system, y, second)


def repeat_held(plan: Plan, system: System, y: SystemFactors, span: StepInterval, seen: SystemState) -> SystemFactors:
    """A step from ``y`` in which each unknown sees the newest values of the others, which are at first ``seen``."""
    result, seen = SystemFactors(y), SystemState(seen)
    for name in y.states:
        result[name] = _advance_state(plan, name, _ask(plan, system, name, span.middle, seen)[0], y[name], span)
        seen[name] = to_public(result[name])
    return _advance_tensors(plan, system, result, span)


class WatchedState(SystemState):
    """Notes the unknowns that a rule may have ``read``."""

    def __init__(self, y: SystemState) -> None:
        super().__init__(y)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        self.read.add(name)
        return value

    def __getattribute__(self, name: str) -> Any:
        if name not in ("read", "__class__"):
            self.read.update(dict.keys(self))
        return super().__getattribute__(name)

    def __iter__(self) -> Iterator[str]:
        self.read.update(dict.keys(self))
        return super().__iter__()


def _ask(plan: Plan, system: System, name: str, t: float, y: SystemState) -> tuple[Field, set[str]]:
    """The field of a low-rank unknown, and the unknowns that it depends on."""
    field = system.field(name, t, seen := WatchedState(y))
    plan.for_unknown(name).check(field, y[name], f"the unknown {name!r}")
    return field, seen.read


def _advance_state(plan: Plan, name: str, field: Field, y: Any, span: StepInterval) -> Any:
    y.forget()
    try:
        return plan.for_unknown(name).advance(field, y, span)
    except Breakdown as failure:
        failure.substep += f" of {name!r}"
        failure.cure += f" A coupling that is too stiff for dt can also cause this. {_STIFF}"
        raise


def _advance_tensors(plan: Plan, system: System, y: SystemFactors, span: StepInterval) -> SystemFactors:
    """All tensors together, so that the inner solver resolves what they do to each other."""
    if not any(isinstance(x, Tensor) for x in y.values()):
        return y
    column = TensorColumn(state := to_public(y))
    block = column.of(state)
    equation = LocalEquation(terms=[partial(column.slope, system, state)], rows=Rows.whole(block.shape[-2]))
    with plan.phase("substep of the tensors"):
        return SystemFactors(y | column.split(plan.solve_explicitly(equation, block, span)))


def _refuse_if_stiff(
    plan: Plan, system: System, before: SystemFactors, after: SystemFactors, span: StepInterval
) -> None:
    """Compare a step that turns an unknown around, or moves the whole state far, with two half steps."""
    old, new = to_public(before), to_public(after)
    floor, norm = torch.finfo(old.dtype).eps ** 0.5, partial(torch.linalg.vector_norm, dim=0)
    squares = _squares(old, old), _squares(new, new)
    sizes, changes = torch.maximum(*squares).sqrt(), (squares[0] + squares[1] - 2 * _squares(old, new)).abs().sqrt()
    turned, far = (changes > 1.2 * sizes) & (sizes > floor * norm(sizes)), norm(changes) > 0.2 * norm(sizes)
    if ~(turned.any() | far.any()):
        return
    first, second = span.halves()
    gaps = new.distances(to_public(_split_step(plan, system, _split_step(plan, system, before, first), second)))
    wrong = (turned & (gaps > 0.5 * sizes)).any(0) | (far & (norm(gaps) > 0.5 * norm(changes)))
    if wrong.any():
        cause = "the coupling is too stiff for dt: two half steps give quite another result than one"
        raise Breakdown(cause, _STIFF, wrong)


def _squares(first: SystemState, second: SystemState) -> Tensor:
    """The real inner product of each unknown, which costs less than a distance."""
    pairs, batch = ((x, second[name]) for name, x in first.items()), first.batch
    products = ((a.conj() * b).reshape(*batch, -1).sum(-1) if isinstance(a, Tensor) else a.inner(b) for a, b in pairs)
    return torch.stack([x.real for x in products])


FORMATS["system"] = SystemFormat()
