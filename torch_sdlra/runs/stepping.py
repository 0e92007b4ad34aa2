"""The choice of macro steps: fixed, or controlled by an error estimate."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..formats import StepInterval, to_public
from ..substeps import diagnosis
from ..support import checks
from ..support.control.clock import UNEVEN_SHARE
from ..support.errors import Breakdown, TooLargeError

Take = Callable[[Any, StepInterval], Any]
MOST_STEPS = 10**11


class FixedStep:
    """Cuts each output interval into the fewest equal steps of at most ``dt``."""

    def __init__(self, dt: float, slack: float) -> None:
        self.dt, self.slack = dt, min(slack, dt / 100) + 1e-9 * dt
        self.proposal: float | None = None
        self.rejected = 0

    def advance(
        self, take: Take, y: Any, rest: StepInterval, origin: float, order: int
    ) -> tuple[Any, list[StepInterval]]:
        span = self.first(rest, origin)
        return take(y, span), [span]

    def first(self, rest: StepInterval, origin: float) -> StepInterval:
        """The first step into ``rest``, the remainder of the output interval that began at ``origin``."""
        count = max(1, math.ceil((rest.end - origin - self.slack) / self.dt))
        length = (rest.end - origin) / count
        # Counting from the origin keeps rounding from building up, and lets a resumed run find its place.
        index = math.floor((rest.start - origin) / length + 1e-3) + 1
        return rest if index >= count else rest._replace(end=origin + index * length)

    def settings(self) -> Any:
        return self.dt


class AdaptiveStep:
    """Step-size control for ``solve(dt=…)``, by comparing one step with two shorter ones.

    Their difference estimates the error of a step, which is held below ``atol + rtol·‖Y‖``, for each unknown of
    a `System` by its own norm. It does not see the error of the low rank itself.
    A step that fails is retried at a smaller size. So is one that passes over a fast start, at the beginning of the
    run or after a jump.

    A step costs three steps of the integrator.

    Args:
        rtol: the relative error of one step.
        atol: the absolute error of one step.
        first_step: by default a hundredth of the run.
        min_step: a step below it ends the run with an error; by default 1e-9 of the time since the start.
        max_step: by default the distance between the output times.
    """

    def __init__(
        self,
        rtol: float = 1e-4,
        atol: float = 0.0,
        *,
        first_step: float | None = None,
        min_step: float | None = None,
        max_step: float | None = None,
    ) -> None:
        self.rtol, self.atol = checks.positive(rtol, "rtol"), checks.positive(atol, "atol", zero=True)
        self.first_step = None if first_step is None else checks.positive(first_step, "first_step")
        self.min_step = None if min_step is None else checks.positive(min_step, "min_step")
        self.max_step = None if max_step is None else checks.positive(max_step, "max_step")
        if (self.min_step or 0) > (self.max_step or math.inf):
            raise ValueError(f"min_step={min_step} exceeds max_step={max_step}; swap or drop one")

    def __repr__(self) -> str:
        return f"AdaptiveStep({', '.join(f'{name}={value}' for name, value in vars(self).items())})"


class ControlledStep:
    """The state of an `AdaptiveStep` during one run."""

    def __init__(self, control: AdaptiveStep, start: float, duration: float) -> None:
        self.control, self.rejected, self._start, self._duration = control, 0, start, duration
        self.proposal: float | None = control.first_step or min(duration / 100, control.max_step or math.inf)

    def _smallest_step(self, t: float) -> float:
        return self.control.min_step or max(1e-9 * (t - self._start), 1e-18 * self._duration, 1e3 * math.ulp(t))

    def advance(
        self, take: Take, y: Any, rest: StepInterval, origin: float, order: int
    ) -> tuple[Any, list[StepInterval]]:
        assert self.proposal is not None
        proposal, breakdowns, smallest = self.proposal, 0, self._smallest_step(rest.start)
        is_start = rest.number == 0 or rest.smooth[0] > rest.start
        while True:
            count = math.ceil(rest.length / min(proposal, self.control.max_step or math.inf) - 1e-9)
            span = rest if count <= 1 else rest._replace(end=rest.start + rest.length / count)
            first, second = split_unevenly(span)
            try:
                fine = take(between := take(y, first), second)
                with torch.no_grad():
                    if is_start and span.length / 10 >= smallest and self._skips_fast_start(y, between, fine):
                        proposal, self.rejected = span.length / 10, self.rejected + 1
                        continue
                    ratios = self._ratios(take, y, fine, span, order)
            except Breakdown:
                breakdowns += 1
                if breakdowns > 4 or span.length / 4 < smallest:
                    raise
                proposal = span.length / 4
            else:
                factor = min(3.0, max(0.2, 0.85 * max(*ratios, 1e-10) ** (-1 / (order + 1))))
                if max(ratios) <= 1:
                    # A step that an output time cut short says little against the size that was proposed.
                    self.proposal = max(span.length * factor, proposal if factor >= 1 else 0, smallest)
                    return fine, [first, second]
                proposal = span.length * factor
                if proposal < smallest:
                    cure = "The solution probably blows up here. If not, raise rtol or the rank, or lower min_step."
                    members = diagnosis.blame(ratios, torch.empty(*to_public(y).batch, 1, 1, device="cpu"))
                    raise Breakdown(f"step control asks for a step below {smallest:.1e}", cure, members)
            self.rejected += 1

    def _skips_fast_start(self, y: Any, between: Any, fine: Any) -> bool:
        """Whether the state moves early in the step and then rests. Steps of all such sizes make the same error."""
        (early, sizes), (late, _) = _compare(between, y), _compare(fine, between)
        return bool((early > 2 * late + self.control.atol + self.control.rtol * sizes.amax(0)).any())

    def _ratios(self, take: Take, y: Any, fine: Any, span: StepInterval, order: int) -> list[float]:
        """For each member of an ensemble, the error of ``fine`` over what is allowed."""
        errors, sizes = _compare(fine, take(y, span))
        errors = errors * share_of_error(order)
        if len(sizes) > 1:  # An unknown may pass through zero. One that starts there has no scale of its own yet.
            before = to_public(y).norms()
            smallest = torch.where(before > 0, before, math.inf).amin(0).nan_to_num(posinf=0)
            sizes = torch.maximum(sizes, torch.where(before > 0, before, smallest))
        ratios = torch.where(errors == 0, 0, errors / (self.control.atol + self.control.rtol * sizes))
        faint = (ratios > 1) & (errors < 100 * torch.finfo(errors.dtype).eps * sizes.amax(0))
        if len(sizes) > 1 and faint.any():
            # It may be the rounding of a larger unknown, which unlike an error of the method falls no faster than dt.
            short = span.halves()[0].halves()[0].halves()[0]
            gaps = _compare(functools.reduce(take, split_unevenly(short), y), take(y, short))[0]
            ratios = torch.where(faint & (24 * share_of_error(order) * gaps > errors), 0, ratios)
        return ratios.amax(0).flatten().tolist()

    def settings(self) -> Any:
        return repr(self.control)


def split_unevenly(span: StepInterval) -> tuple[StepInterval, StepInterval]:
    """Equal halves would meet a periodic drive at the phases at which the whole step does."""
    cut = span.start + UNEVEN_SHARE * span.length
    return span._replace(end=cut), span._replace(start=cut)


def share_of_error(order: int) -> float:
    """The error of the two steps of `split_unevenly`, over their distance from the single one."""
    remainder = UNEVEN_SHARE ** (order + 1) + (1 - UNEVEN_SHARE) ** (order + 1)
    return remainder / (1 - remainder)


def _compare(y: Any, other: Any) -> tuple[Tensor, Tensor]:
    """The distance between two working states and the norm of the first, with a row for each unknown."""
    y, other = to_public(y), to_public(other)
    if hasattr(y, "distances"):
        return y.distances(other), y.norms()
    return y.distance(other)[None], y.norm()[None]


def make_stepper(dt: Any, times: list[float], slack: float) -> FixedStep | ControlledStep:
    duration = times[-1] - times[0]
    if isinstance(dt, AdaptiveStep):
        require_few_steps(duration, dt.max_step or math.inf, "max_step")
        return ControlledStep(dt, times[0], duration)
    if dt is None:
        return ControlledStep(AdaptiveStep(), times[0], duration)
    return fixed_step(dt, "dt", times, slack)


def require_few_steps(duration: float, dt: float, name: str, most: int = MOST_STEPS) -> None:
    if duration / dt > most:
        raise TooLargeError(f"{name} = {dt} makes {duration / dt:.1e} steps, and the limit is {most:.0e}; raise {name}")


def fixed_step(dt: Any, name: str, times: list[float], slack: float) -> FixedStep:
    dt = checks.positive(dt, name)
    if dt < 1e4 * math.ulp(max(abs(times[0]), abs(times[-1]))):
        raise ValueError(f"{name} = {dt} is lost in rounding at t = {times[-1]}; use a larger step")
    require_few_steps(times[-1] - times[0], dt, name)
    return FixedStep(dt, slack)
