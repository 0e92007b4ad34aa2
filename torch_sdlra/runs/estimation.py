"""The error of a run, from two better runs beside it.

The *wider* one takes the run's steps at a higher rank, and its distance from the run is the error of the rank. The
*finer* one also cuts each step in two, and its distance from the wider one, extrapolated, is the error of the step.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..execution.plan import StepPlan
from ..formats import StepInterval, format_of, to_public
from ..integrators import Integrator
from ..support.errors import Breakdown, ConvergenceWarning, TooLargeError, muted, warn
from .stepping import share_of_error, split_unevenly

PARTS = ("estimated_error", "rank_error", "step_error")
_INNER_TIGHTENING = 0.25


class KnownErrors:
    """``history`` holds each of the `PARTS` at the output times, here from an equal run that was made before."""

    def __init__(self, history: Mapping[str, list[Any]] | None = None) -> None:
        self.history = {name: list((history or {}).get(name, ())) for name in PARTS}

    def begin(self, field: Any, number: int, saved: Sequence[Any] | None = None) -> None:
        """Before step ``number``. A resumed run passes the `states` that it has ``saved``."""

    def follow(self, spans: Sequence[StepInterval]) -> None:
        """After a step of the run, which covered these ``spans``."""

    def notice_changes(self) -> None:
        """After callbacks, which may have changed the field."""

    def add_output(self, y: Any) -> None:
        """At an output time, where the run has the public state ``y``."""

    def at_output(self, index: int) -> dict[str, Any]:
        """Each of the `PARTS` at the output with this ``index``."""
        return {name: values[index] for name, values in self.history.items()}

    def states(self) -> list[Any]:
        """The present states of the better runs."""
        return []

    def of_observables(self, observe: Callable[[Any], dict[str, Tensor]], own: dict[str, Tensor]) -> dict[str, Tensor]:
        """The relative errors of the run's ``own`` values of ``observe``."""
        return {}


class ErrorEstimator(KnownErrors):
    """For a run of ``integrator`` from ``y0``. The better runs begin at ``start``, which may be more accurate."""

    def __init__(self, integrator: Integrator, y0: Any, start: Any, normalize: bool) -> None:
        super().__init__()
        wider = integrator._with_wider_bases()
        finer = wider._with_inner_rtol(_INNER_TIGHTENING * wider.substeps._find_rtol(y0.dtype))
        self._plans, self._normalize = [StepPlan(wider), StepPlan(finer)], normalize
        self._gain = 1 + share_of_error(integrator.order)
        with torch.no_grad():
            self._start = start.detach()
            if integrator._keeps_rank:
                self._start = self._start._at_rank(y0.rank + max(3, (y0.rank + 1) // 2))
        self._working: list[Any] = []

    @contextmanager
    def _unnoticed(self) -> Iterator[None]:
        """The run keeps its gradient, its random numbers and its warnings, and goes on if a better one fails."""
        gpus = [self._start.device] if self._start.device.type == "cuda" else []
        try:
            with torch.no_grad(), torch.random.fork_rng(gpus), muted():
                yield
        except (Breakdown, TooLargeError) as failure:
            self._working = []
            cause = f"a run at a higher rank or a shorter step has failed ({failure})"
            warn(f"the estimated error is infinite from here on, since {cause}; reduce dt", ConvergenceWarning)

    def begin(self, field: Any, number: int, saved: Sequence[Any] | None = None) -> None:
        self._field = field
        with self._unnoticed():
            for plan, y in zip(self._plans, [self._start] * 2 if saved is None else saved, strict=False):
                plan.use(field)
                working = plan.canonicalize(y, "y0", number)
                self._working.append(self._normalized(working) if saved is None else working)

    def _normalized(self, y: Any) -> Any:
        return format_of(y).scaled(y, 1 / to_public(y).norm()) if self._normalize else y

    def follow(self, spans: Sequence[StepInterval]) -> None:
        if not self._working:
            return
        with self._unnoticed():
            for k, own in enumerate((spans, [part for span in spans for part in split_unevenly(span)])):
                for span in own:
                    self._working[k] = self._plans[k].step(self._field, self._working[k], span)
                self._working[k] = self._normalized(self._working[k])

    def notice_changes(self) -> None:
        for plan in self._plans:
            plan.notice_changes()

    def states(self) -> list[Any]:
        return [to_public(y) for y in self._working]

    @torch.no_grad()
    def add_output(self, y: Any) -> None:
        parts = torch.full((3, *y.batch), torch.inf)
        if self._working:
            wider, finer = self.states()
            size = torch.maximum(finer.norm(), y.norm() / 2).double()
            rank, step, both = (a.distance(b) / size for a, b in ((y, wider), (wider, finer), (y, finer)))
            # The norm of (y − wider) + gain · (wider − finer), from the three sides of their triangle.
            total = rank**2 + (self._gain * step) ** 2 + self._gain * (both**2 - rank**2 - step**2)
            parts = torch.where(size > 0, torch.stack([total.clamp(min=0).sqrt(), rank, self._gain * step]), 0)
        for name, values in zip(PARTS, parts.tolist(), strict=True):
            self.history[name].append(values)

    def of_observables(self, observe: Callable[[Any], dict[str, Tensor]], own: dict[str, Tensor]) -> dict[str, Tensor]:
        if not self._working:
            return {}
        wider, finer = map(observe, self.states())
        best = {name: wider[name] + self._gain * (finer[name] - wider[name]) for name in own}
        return {name: (own[name] - x).abs() / torch.where(x == 0, 1, x.abs()) for name, x in best.items()}
