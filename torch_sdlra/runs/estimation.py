"""The error of a run, from two better runs beside it.

The *wider* one takes the run's steps at a higher rank. The *finer* one keeps the rank and cuts each step in two. Its
distance from the run, extrapolated, is the error of the step. A higher rank can remove that error too, as it does for
BUG, so the estimate may be up to √2 times too high.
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
    """For a run of ``integrator`` from ``y0``. The wider run begins at ``start``, which may be more accurate."""

    def __init__(self, integrator: Integrator, y0: Any, start: Any, normalize: bool) -> None:
        super().__init__()
        finer = integrator._with_inner_rtol(_INNER_TIGHTENING * integrator.substeps._find_rtol(y0.dtype))
        self._plans, self._normalize = [StepPlan(integrator._with_wider_bases()), StepPlan(finer)], normalize
        self._gain, self._is_exact = 1 + share_of_error(integrator.order), start is y0
        with torch.no_grad():
            start = start.detach()
            wide = start._at_rank(y0.rank + max(3, (y0.rank + 1) // 2)) if integrator._keeps_rank else start
        self._starts = [wide, y0.detach()]
        self._working: list[Any] = []

    @contextmanager
    def _unnoticed(self) -> Iterator[None]:
        """The run keeps its gradient, its random numbers and its warnings, and goes on if a better one fails."""
        gpus = [x.device for x in self._starts[:1] if x.device.type == "cuda"]
        try:
            with torch.no_grad(), torch.random.fork_rng(gpus), muted():
                yield
        except (Breakdown, TooLargeError) as failure:
            self._working = []
            cause = f"a run at a higher rank or a shorter step has failed ({failure})"
            warn(f"the estimated error is infinite from here on, since {cause}; reduce dt", ConvergenceWarning)

    def begin(self, field: Any, number: int, saved: Sequence[Any] | None = None) -> None:
        self._field, self._is_exact = field, self._is_exact and saved is None
        with self._unnoticed():
            for plan, y in zip(self._plans, self._starts if saved is None else saved, strict=False):
                plan.use(field)
                working = plan.canonicalize(y, "y0", number)
                self._working.append(self._normalized(working) if saved is None else working)

    def _normalized(self, y: Any) -> Any:
        return format_of(y).scaled(y, 1 / to_public(y).norm()) if self._normalize else y

    def follow(self, spans: Sequence[StepInterval]) -> None:
        self._is_exact = False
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
        parts = torch.full((3, *y.batch), 0.0 if self._is_exact else torch.inf, device="cpu")
        if self._working and not self._is_exact:
            wider, finer = self.states()
            size = torch.maximum(wider.norm(), y.norm() / 2).double()
            rank, gap, third = (a.distance(b) / size for a, b in ((y, wider), (y, finer), (wider, finer)))
            step = self._gain * gap
            # The square of (y − wider) − gain · (y − finer), from the three sides of their triangle.
            rest = rank**2 + step**2 - self._gain * (rank**2 + gap**2 - third**2)
            parts = torch.stack([rank.hypot(step), rank.minimum(rest.clamp(min=0).sqrt()), step])
            parts = torch.where(size == 0, 0, parts)
        for name, values in zip(PARTS, parts.tolist(), strict=True):
            self.history[name].append(values)

    def of_observables(self, observe: Callable[[Any], dict[str, Tensor]], own: dict[str, Tensor]) -> dict[str, Tensor]:
        if not self._working:
            return {}
        wider, finer = ({name: x.double() for name, x in observe(y).items()} for y in self.states())
        errors = {name: (x - wider[name]).abs().hypot(self._gain * (x - finer[name]).abs()) for name, x in own.items()}
        return {name: x / torch.where(wider[name] == 0, 1, wider[name].abs()) for name, x in errors.items()}
