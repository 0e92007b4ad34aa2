"""The check that a step resolves a coupling which it takes explicitly: that of a `System`, or of a `Dependent` term.

The step is taken again, with the coupling held at the result. If the results do not draw together, the coupling is
stiff. That also shows near an equilibrium, where such a step barely moves and shorter steps agree with it.
"""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..fields import System
from ..fields.dependent import HeldField
from ..formats import StepInterval, format_of, to_public
from ..formats.system import repeat_held
from ..support.errors import Breakdown, StabilityWarning, muted, warn
from .schedule import can_inspect, is_repetition_due

_SUSPECT, _SLOWEST_CONTRACTION = 0.3, 0.7
_CURE_FOR_SYSTEM = "Use IMEX, which takes the coupling implicitly, or reduce dt"
_CURE_FOR_TERM = "Reduce dt, or write the term as a Relaxation or a System, and use IMEX"


def warn_if_stiff(field: Any, before: Any, after: Any, span: StepInterval) -> None:
    """After the step between two working states."""
    plan, is_system, contraction = span.plan, isinstance(field, System), 0.0
    if not is_repetition_due(span.number) or StabilityWarning in plan.stats.given or not can_inspect(after):
        return
    repeat = functools.partial(repeat_held if is_system else _repeat_with_held_terms, plan, field, before, span)
    with torch.no_grad(), plan.stats.apart(), torch.random.fork_rng([]), muted(), suppress(Breakdown, ValueError):
        contraction = _measure_contraction(repeat, to_public(before), to_public(after))
    before.forget()
    if contraction > _SLOWEST_CONTRACTION:
        what, cure = ("of the unknowns", _CURE_FOR_SYSTEM) if is_system else ("through Dependent", _CURE_FOR_TERM)
        cause = f"the coupling {what} is too stiff for dt = {span.length:.3g}, so the solution may freeze or grow"
        plan.stats.given.add(StabilityWarning)
        warn(f"at t = {span.start:.6g} {cause}. {cure}", StabilityWarning)


def _repeat_with_held_terms(plan: Any, field: Any, y: Any, span: StepInterval, seen: Any) -> Any:
    y.forget()
    held = HeldField(field, seen._modes, lambda term: term.at(span.middle, seen))
    return format_of(y).step(plan, held, y, span)


def _measure_contraction(repeat: Callable[[Any], Any], start: Any, end: Any) -> float:
    """The second ratio of successive changes, if the first is suspect. That one is large for a one-way coupling too."""
    sizes = torch.maximum(_norms(start), _norms(end))
    noise = 1e3 * torch.finfo(sizes.dtype).eps

    def measure_change(first: Any, second: Any) -> Tensor:
        gaps = first.distances(second) if hasattr(first, "distances") else first.distance(second)[None]
        return torch.where(gaps > noise * sizes.amax(0), gaps / sizes, 0).amax(0)

    first = measure_change(start, end)
    second = measure_change(end, again := to_public(repeat(end)))
    if not (is_suspect := second > _SUSPECT * first).any():
        return 0.0
    return float(torch.where(is_suspect, measure_change(again, to_public(repeat(again))) / second, 0).max())


def _norms(y: Any) -> Tensor:
    return y.norms() if hasattr(y, "norms") else y.norm()[None]
