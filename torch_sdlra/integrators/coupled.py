"""A step of a system: Strang splitting between its tensors and its low-rank unknowns.

The tensors take half a step in the inner solver, the low-rank unknowns a whole one in the integrator, and the tensors
the other half. Where a field depends on a low-rank unknown, a second-order integrator first predicts the midpoint.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..blocks import tall
from ..blocks.rows import Rows
from ..fields.restricted import Restricted
from ..fields.system import System
from ..states.bundle import Bundle, Coupled
from ..states.formats import published
from ..substeps import Exponential, RungeKutta, Span
from ..support import ahead, checks
from ..support.errors import Breakdown
from ..support.modes import full_precision

_STIFF = "The coupling between the unknowns is explicit; reduce dt, or put a stiff term in the field of its unknown."


def check(system: Any, y: Any, name: str) -> None:
    if not isinstance(system, System) or not isinstance(y, Bundle):
        kinds = f"field is a {type(system).__name__} and {name} a {type(y).__name__}"
        raise TypeError(f"a System goes with a dict of unknowns, but {kinds}")
    if set(y) != set(system.names):
        missing, spare = ([k for k in a if k not in b] for a, b in ((system.names, y), (y, system.names)))
        cause = f"lacks the unknowns {missing}" if missing else f"has {spare}, for which the System has no rule"
        raise ValueError(f"{name} {cause}; give one entry for each of {system.names}")
    for key, x in y.items():
        if getattr(x, "distributed", False):
            raise ValueError(f"{name}[{key!r}] is row-distributed, which a System does not support; gather it")
        if (x.dtype.to_real(), x.device) != (y.dtype.to_real(), y.device):
            raise TypeError(
                f"{name}[{key!r}] is {x.dtype} on {x.device}, unlike the first state; convert it with .to()"
            )
        if (tuple(x.shape[: len(y.batch)]) if isinstance(x, Tensor) else x.batch) != y.batch:
            raise ValueError(
                f"{name}[{key!r}] has shape {tuple(x.shape)}; in an ensemble every unknown starts with {y.batch}"
            )


def start(integrator: Any, y: Bundle, name: str, number: int) -> Coupled:
    for key, x in y.items():
        if isinstance(x, Tensor):
            checks.check_finite(x, f"{name}[{key!r}]")
    return Coupled(
        {k: x if isinstance(x, Tensor) else integrator.start(x, f"{name}[{k!r}]", number) for k, x in y.items()}
    )


def take(integrator: Any, system: System, y: Coupled, span: Span) -> Coupled:
    with full_precision(y.parts()[0].dtype):
        result = _step(integrator, system, y, span)
        with torch.no_grad():
            _refuse_if_stiff(integrator, system, y, result, span)
    return result


def _step(integrator: Any, system: System, y: Coupled, span: Span) -> Coupled:
    first, second = span.halves()
    y = _advance_tensors(integrator, system, y, first)
    seen = _Seen(published(y))
    fields = _fields(integrator, system, span.middle, seen)
    if integrator.order > 1 and seen.coupled:
        fields = _fields(
            integrator, system, span.middle, _Seen(published(_advance_states(integrator, fields, y, first)))
        )
    return _advance_tensors(integrator, system, _advance_states(integrator, fields, y, span), second)


class _Seen(Bundle):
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

    def __iter__(self) -> Any:
        self.coupled = True
        return super().__iter__()


def _fields(integrator: Any, system: System, t: float, y: _Seen) -> dict[str, Any]:
    states = {name: x for name, x in dict.items(y) if not isinstance(x, Tensor)}
    fields = {name: system.field(name, t, y) for name in states}
    for name, field in fields.items():
        integrator.check(field, states[name], f"the unknown {name!r}")
    return fields


def _advance_states(integrator: Any, fields: dict[str, Any], y: Coupled, span: Span) -> Coupled:
    result = Coupled(y)
    for name, field in fields.items():
        y[name].forget()
        try:
            result[name] = integrator.member(name).take(field, y[name], span)
        except Breakdown as failure:
            failure.substep += f" of {name!r}"
            failure.cure += f" A coupling that is too stiff for dt can also cause this. {_STIFF}"
            raise
    return result


def _advance_tensors(integrator: Any, system: System, y: Coupled, span: Span) -> Coupled:
    """All tensors as one real column, so that the inner solver resolves what they do to each other."""
    tensors = {name: x for name, x in y.items() if isinstance(x, Tensor)}
    if not tensors:
        return y
    state = published(y)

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

    def slope(t: float, block: Tensor) -> Tensor:
        now = Bundle(state | named(block))
        return column(system.slope(name, t, now) for name in tensors)

    block = column(tensors.values())
    equation = Restricted(terms=[slope], rows=Rows.whole(block.shape[-2]))
    equation.window = span.window
    solver = RungeKutta() if isinstance(integrator.substeps, Exponential) else integrator.substeps
    with integrator.tally.phase("substep of the tensors"):
        return Coupled(y | named(solver(equation, block, span)))


def _refuse_if_stiff(integrator: Any, system: System, before: Coupled, after: Coupled, span: Span) -> None:
    """A step that turns an unknown around, or moves the whole state far, is compared with two half steps."""
    old, new = published(before), published(after)
    floor = torch.finfo(old.dtype).eps ** 0.5
    squares = _squares(old, old), _squares(new, new)
    sizes, changes = torch.maximum(*squares).sqrt(), (squares[0] + squares[1] - 2 * _squares(old, new)).abs().sqrt()

    def doubtful(sizes: Any, changes: Any) -> tuple[np.ndarray, np.ndarray]:
        whole = np.linalg.norm(sizes, axis=0)
        return (changes > 1.2 * sizes) & (sizes > floor * whole), np.linalg.norm(changes, axis=0) > 0.2 * whole

    if ahead.holds(lambda *values: not any(x.any() for x in doubtful(*values)), sizes, changes):
        return
    first, second = span.halves()
    fine = published(_step(integrator, system, _step(integrator, system, before, first), second))
    size, change, gap = ahead.read(sizes, changes, new.distances(fine))
    turned, far = doubtful(size, change)
    wrong = (turned & (gap > 0.5 * size)).any(0) | (
        far & (np.linalg.norm(gap, axis=0) > 0.5 * np.linalg.norm(change, axis=0))
    )
    if wrong.any():
        cause = "the coupling is too stiff for dt: two half steps give quite another result than one"
        raise Breakdown(cause, _STIFF, wrong)


def _squares(first: Bundle, second: Bundle) -> Tensor:
    """The real inner product of each unknown, which costs less than a distance."""
    pairs = ((x, second[name]) for name, x in first.items())
    return torch.stack(
        [
            ((a.conj() * b).reshape(*first.batch, -1).sum(-1) if isinstance(a, Tensor) else a.inner(b)).real
            for a, b in pairs
        ]
    )
