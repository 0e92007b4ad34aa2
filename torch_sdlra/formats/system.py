"""The format of a `System`: Strang splitting between its tensors and its low-rank unknowns.

The tensors take half a step in the inner solver, the low-rank unknowns a whole one in the integrator, and the tensors
the other half. Where a field depends on a low-rank unknown, a second-order integrator first predicts the midpoint.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..backends import tall
from ..backends.rows import Rows
from ..bases.factors import MatrixFactors
from ..equations.local import LocalEquation
from ..fields import Field
from ..fields.system import System
from ..states.system import SystemState, parts_of
from ..support import checks
from ..support.control import deferred
from ..support.control.clock import Time
from ..support.errors import Breakdown
from .protocol import FORMATS, Format, Plan, StepInterval, format_of, to_public

_STIFF = "The coupling between the unknowns is explicit; reduce dt, or put a stiff term in the field of its unknown."


class SystemFactors(dict[str, Any]):
    """The working form of a system: tensors, and the working forms of its low-rank unknowns, by name."""

    _format = "system"

    @property
    def states(self) -> dict[str, Any]:
        return {name: y for name, y in self.items() if not isinstance(y, Tensor)}

    @property
    def rank(self) -> int:
        return max(y.rank for y in self.states.values())

    def parts(self) -> tuple[Tensor, ...]:
        return parts_of(self)

    def rebuilt(self, parts: Sequence[Tensor]) -> "SystemFactors":
        rest, result = iter(parts), SystemFactors()
        for name, x in self.items():
            result[name] = next(rest) if isinstance(x, Tensor) else x.rebuilt([next(rest) for _ in x.parts()])
        return result

    def form(self) -> Hashable:
        return tuple((name, None if isinstance(x, Tensor) else x.form()) for name, x in self.items())

    def forget(self) -> None:
        for y in self.states.values():
            y.forget()


class SystemFormat(Format[SystemFactors]):
    def check(self, plan: Plan, field: System, y: SystemState, name: str) -> None:
        if set(y) != set(field.names):
            missing, spare = ([k for k in a if k not in b] for a, b in ((field.names, y), (y, field.names)))
            cause = f"lacks the unknowns {missing}" if missing else f"has {spare}, for which the System has no rule"
            raise ValueError(f"{name} {cause}; give one entry for each of {field.names}")
        for key, x in y.items():
            if (x.dtype.to_real(), x.device) != (y.dtype.to_real(), y.device):
                raise TypeError(
                    f"{name}[{key!r}] is {x.dtype} on {x.device}, unlike the first state; convert it with .to()"
                )
            if (tuple(x.shape[: len(y.batch)]) if isinstance(x, Tensor) else x.batch) != y.batch:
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
        result = _split_step(plan, field, y, span)
        with torch.no_grad():
            _refuse_if_stiff(plan, field, y, result, span)
        return result

    def spectra(self, y: SystemFactors) -> dict[str, Tensor]:
        return {f"{name}_{k}": v for name, x in y.states.items() for k, v in format_of(x).spectra(x).items()}

    def bond_spectra(self, y: SystemFactors) -> list[Tensor]:
        return [values for x in y.states.values() for values in format_of(x).bond_spectra(x)]

    def norms(self, y: SystemFactors) -> list[Tensor]:
        return [norm for x in y.states.values() for norm in format_of(x).norms(x)]

    def matrices(self, field: System, y: SystemFactors, t: float) -> list[tuple[Any, MatrixFactors]]:
        state = self.to_public(y)
        return [m for name, x in y.states.items() for m in format_of(x).matrices(field.field(name, t, state), x, t)]


def _split_step(plan: Plan, system: System, y: SystemFactors, span: StepInterval) -> SystemFactors:
    first, second = span.halves()
    y = _advance_tensors(plan, system, y, first)
    seen = _WatchedState(to_public(y))
    fields = _fields(plan, system, span.middle, seen)
    if plan.order > 1 and seen.coupled:
        fields = _fields(plan, system, span.middle, _WatchedState(to_public(_advance_states(plan, fields, y, first))))
    return _advance_tensors(plan, system, _advance_states(plan, fields, y, span), second)


class _WatchedState(SystemState):
    """Notes whether a rule may have read a low-rank unknown."""

    coupled = False

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        self.coupled = self.coupled or not isinstance(value, Tensor)
        return value

    def __getattribute__(self, name: str) -> Any:
        if name not in ("coupled", "__class__"):
            self.coupled = True
        return super().__getattribute__(name)

    def __iter__(self) -> Iterator[str]:
        self.coupled = True
        return super().__iter__()


def _fields(plan: Plan, system: System, t: Time, y: _WatchedState) -> dict[str, Field]:
    states = {name: x for name, x in dict.items(y) if not isinstance(x, Tensor)}
    fields = {name: system.field(name, t, y) for name in states}
    for name, field in fields.items():
        plan.for_unknown(name).check(field, states[name], f"the unknown {name!r}")
    return fields


def _advance_states(plan: Plan, fields: dict[str, Any], y: SystemFactors, span: StepInterval) -> SystemFactors:
    result = SystemFactors(y)
    for name, field in fields.items():
        y[name].forget()
        try:
            result[name] = plan.for_unknown(name).advance(field, y[name], span)
        except Breakdown as failure:
            failure.substep += f" of {name!r}"
            failure.cure += f" A coupling that is too stiff for dt can also cause this. {_STIFF}"
            raise
    return result


def _advance_tensors(plan: Plan, system: System, y: SystemFactors, span: StepInterval) -> SystemFactors:
    """All tensors as one real column, so that the inner solver resolves what they do to each other."""
    tensors = {name: x for name, x in y.items() if isinstance(x, Tensor)}
    if not tensors:
        return y
    state = to_public(y)
    distributed = state.distributed

    def column(values: Any) -> Tensor:
        parts = [x.reshape(*state.batch, -1, 1) for x in values]
        return torch.cat([tall.as_real(x).reshape(*state.batch, -1, 1) if x.is_complex() else x for x in parts], -2)

    def named(block: Tensor) -> dict[str, Tensor]:
        sizes = [x.numel() * (1 + x.is_complex()) * block.shape[-2] // block.numel() for x in tensors.values()]
        parts = zip(tensors.items(), block.split(sizes, -2), strict=True)
        return {
            name: (tall.as_complex(part.reshape(*state.batch, -1, 2).clone()) if x.is_complex() else part).reshape(
                x.shape
            )
            for (name, x), part in parts
        }

    def slope(t: Time, block: Tensor) -> Tensor:
        now = SystemState(state | named(block))
        slopes = column(system.slope(name, t, now) for name in tensors)
        return _agreed(slopes, state.partition[0]) if distributed else slopes

    block = column(tensors.values())
    equation = LocalEquation(terms=[slope], rows=Rows.whole(block.shape[-2]))
    with plan.phase("substep of the tensors"):
        return SystemFactors(y | named(plan.solve_explicitly(equation, block, span)))


def _agreed(slopes: Tensor, rows: Rows) -> Tensor:
    """The first process's ``slopes``, so that all take the same inner steps. Others may differ by rounding."""
    every = rows.stack(slopes)
    if ((every - every[0]).abs().amax() > torch.finfo(slopes.dtype).eps ** 0.5 * every.abs().amax()).item():
        raise ValueError(
            "the rule of a tensor gives each process another slope; y @ weights holds only the local rows, so pass "
            "it through rows.gather or rows.sum, with rows = y.partition[0]"
        )
    return every[0]


def _refuse_if_stiff(
    plan: Plan, system: System, before: SystemFactors, after: SystemFactors, span: StepInterval
) -> None:
    """Compare a step that turns an unknown around, or moves the whole state far, with two half steps."""
    old, new = to_public(before), to_public(after)
    floor, norm = torch.finfo(old.dtype).eps ** 0.5, partial(torch.linalg.vector_norm, dim=0)
    squares = _squares(old, old), _squares(new, new)
    sizes, changes = torch.maximum(*squares).sqrt(), (squares[0] + squares[1] - 2 * _squares(old, new)).abs().sqrt()
    turned, far = (changes > 1.2 * sizes) & (sizes > floor * norm(sizes)), norm(changes) > 0.2 * norm(sizes)
    if deferred.check(~(turned.any() | far.any())):
        return
    first, second = span.halves()
    gaps = new.distances(to_public(_split_step(plan, system, _split_step(plan, system, before, first), second)))
    wrong = (turned & (gaps > 0.5 * sizes)).any(0) | (far & (norm(gaps) > 0.5 * norm(changes)))
    if wrong.any():
        cause = "the coupling is too stiff for dt: two half steps give quite another result than one"
        raise Breakdown(cause, _STIFF, wrong)


def _squares(first: SystemState, second: SystemState) -> Tensor:
    """The real inner product of each unknown, which costs less than a distance."""
    pairs = ((x, second[name]) for name, x in first.items())
    return torch.stack(
        [
            ((a.conj() * b).reshape(*first.batch, -1).sum(-1) if isinstance(a, Tensor) else a.inner(b)).real
            for a, b in pairs
        ]
    )


FORMATS["system"] = SystemFormat()
