"""The signs that a run's rank is too small, sampled so seldom that they cost next to nothing."""

import contextlib
from typing import Any

import numpy as np
import torch

from ..formats import StepInterval, to_public
from ..formats.rank_signals import are_signals_cheap, measure_ratios, measure_signals
from ..support.control.modes import full_precision
from ..support.errors import Breakdown, RankWarning, muted, warn
from .schedule import SAMPLE_SPACING, can_inspect, count_steps_to_sample

# A fixed rank is plainly too small if both signs exceed these limits.
_RATIO, _RESIDUAL = 0.02, 0.15
# Unless the field damps what the state cannot hold to below this share, in a trial with stages of so many steps.
_HARMLESS, _TRIAL_STEPS = 0.005, (1, 3, 4)


class RankMonitor:
    """``samples`` lists the step, the time, the largest ratio at it, and the integral of the residual up to it."""

    def __init__(self, start: float) -> None:
        self.samples: list[list[float]] = []
        self._start, self._ratios, self._integrals = start, np.zeros(1), np.zeros(1)
        self._rates: np.ndarray | None = None
        self._limit = _RESIDUAL

    def resume(self, samples: list[list[float]]) -> None:
        self.samples = samples
        if samples:
            self._ratios, self._integrals = np.array([max(x[2] for x in samples)]), np.array(samples[-1][3:])

    def stats(self) -> dict[str, Any]:
        """A sign is None until its first sample."""
        ratio = float(self._ratios.max()) if self.samples else None
        residual = float(self._integrals.max()) if self._rates is not None or self._integrals.any() else None
        return {"singular_value_ratio": ratio, "residual": residual, "rank_signals": list(self.samples)}

    def observe(self, plan: Any, y: Any, span: StepInterval, steps: int, end: float) -> None:
        """At the working state ``y``, after so many ``steps`` of a run that lasts until the time ``end``."""
        if span.end < end and (steps % SAMPLE_SPACING or end - span.end <= SAMPLE_SPACING / 2 * span.length):
            return
        is_cheap, is_fixed = are_signals_cheap(y), plan.integrator._keeps_rank
        before = int(self.samples[-1][0]) if self.samples else 0
        is_early = span.end < end and steps - before < count_steps_to_sample(before, is_cheap, is_fixed)
        if is_early or not can_inspect(y):
            return
        is_watched = is_fixed and RankWarning not in plan.stats.given
        with torch.no_grad(), muted(), contextlib.suppress(Breakdown, ValueError):  # A step would say what is wrong.
            y = y.rebuilt([x.detach() for x in y.parts()]) if any(x.requires_grad for x in y.parts()) else y
            if is_cheap or ((ratios := measure_ratios(y)).max() > _RATIO and is_watched):
                with full_precision(y.parts()[0].dtype):
                    self._add(steps, span.end, *measure_signals(plan.field, span, y).numpy(force=True))
            else:
                self._add(steps, span.end, ratios.numpy(force=True))
        if is_watched and ((self._ratios > _RATIO) & (self._integrals > self._limit)).any():
            self._limit = 4 * self._integrals.max()
            if not _is_damped(plan, y, span):
                self._warn(plan, y.rank, span.end)

    def _add(self, steps: int, t: float, ratios: np.ndarray, rates: np.ndarray | None = None) -> None:
        if rates is not None:
            elapsed = t - (self.samples[-1][1] if self.samples else self._start)
            mean, self._rates = rates if self._rates is None else (rates + self._rates) / 2, rates
            self._integrals = self._integrals + elapsed * mean
        self._ratios = np.maximum(self._ratios, ratios)
        self.samples.append([steps, t, float(ratios.max()), float(self._integrals.max())])

    def _warn(self, plan: Any, rank: int, t: float) -> None:
        plan.stats.given.add(RankWarning)
        cause = (
            f"by t = {t:.6g} the field has moved {self._integrals.max():.0%} of the state's norm into directions that "
            f"it cannot hold, and its last singular value has been {self._ratios.max():.0%} of the first"
        )
        cure = f"Start from y0.truncate({2 * rank + 2}), or let solve(tol=1e-3) choose the rank"
        warn(f"the rank {rank} is too small: {cause}. {cure}; estimate_error=True tells the error", RankWarning)


@torch.no_grad()
def _is_damped(plan: Any, y: Any, span: StepInterval) -> bool:
    """Whether more directions would stay nearly empty. A stiff field has a large residual that causes no error."""
    trial, excesses = type(plan)(plan.integrator._with_wider_bases()), list[float]()
    trial.use(plan.field)
    with muted(), contextlib.suppress(Breakdown, ValueError):
        wide = trial.canonicalize(to_public(y).detach()._at_rank(y.rank + 2), "the state", span.number)
        for steps in _TRIAL_STEPS:
            for _ in range(steps):
                wide = trial.step(plan.field, wide, span)
            state = to_public(wide)
            excesses.append(float((state._at_rank(y.rank).distance(state) / state.norm()).max()))
            if not excesses[-1] < _HARMLESS:
                return False
        return excesses[-1] < 1.5 * excesses[-2]
    return False
