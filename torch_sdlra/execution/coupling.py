"""The check that a step resolves a coupling which it takes explicitly: that of a `System`, or of a `Dependent` term.

The step is taken again, with the coupling held at the result. If the results do not draw together, the coupling is
stiff. That also shows near an equilibrium, where such a step barely moves and shorter steps agree with it.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..fields import System
from ..fields.dependent import HeldField
from ..formats import StepInterval, format_of, to_public
from ..formats.system import repeat_held
from ..support.errors import Breakdown, muted

# It looks at the first step, and then after 32, 512, 8192 and so on.
_SECOND_LOOK, _GROWTH_BITS = 32, 4
_SUSPECT, _SLOWEST_CONTRACTION = 0.3, 0.7
_CURE_FOR_SYSTEM = "Use IMEX, which takes the coupling implicitly, or reduce dt"
_CURE_FOR_TERM = "Reduce dt, or write the term as a Relaxation or a System, and use IMEX"


def is_due(number: int) -> bool:
    multiple, rest = divmod(number, _SECOND_LOOK)
    return not number or (not rest and multiple.bit_count() == 1 and multiple.bit_length() % _GROWTH_BITS == 1)


@torch.no_grad()
def describe_stiffness(field: Any, before: Any, after: Any, span: StepInterval) -> str | None:
    """The text of a warning, if the step between two working states needs one."""
    plan, is_system, contraction = span.plan, isinstance(field, System), 0.0
    repeat = functools.partial(repeat_held if is_system else _repeat_with_held_terms, plan, field, before, span)
    with muted(), plan.without_replay(), contextlib.suppress(Breakdown, ValueError):
        contraction = _measure_contraction(repeat, to_public(before), to_public(after))
    before.forget()
    if not contraction > _SLOWEST_CONTRACTION:
        return None
    what, cure = ("of the unknowns", _CURE_FOR_SYSTEM) if is_system else ("through Dependent", _CURE_FOR_TERM)
    cause = f"the coupling {what} is too stiff for dt = {span.length:.3g}, so the solution may freeze or grow"
    return f"at t = {span.start:.6g} {cause}. {cure}"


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
