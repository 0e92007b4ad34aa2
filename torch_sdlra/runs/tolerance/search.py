"""The search for settings whose estimated error meets a tolerance."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from ...formats import format_of
from ...formats.rank_signals import measure_ratios
from ...states.solution import Solution
from ...support.errors import ConvergenceWarning, Held, IntegrationError, RankWarning, TooLargeError, muted, warn
from ..callbacks import Callback
from ..estimation import PARTS
from ..run import Run
from .choice import Choice, Request

# Makes the run of a choice, with these callbacks and with or without an estimate of its error.
Attempt = Callable[[Choice, list[Callback], bool], Solution]
_MOST_TRIALS = 8
_OUT_OF_MEMORY = MemoryError, torch.cuda.OutOfMemoryError
# A first run gives a fixed rank room for all singular values above this share of the tolerance.
_VISIBLE = 0.1


class Trial(NamedTuple):
    """A ``choice``, its ``solution``, and the largest value of each of the `PARTS` of its error."""

    choice: Choice
    solution: Solution
    error: float
    rank_error: float
    step_error: float
    warnings: Held


def search(request: Request, methods: list[str], attempt: Attempt) -> Trial:
    """The first trial that meets the tolerance, or else the best. Only if all fail is the first failure raised."""
    best, failures = None, []
    for method in methods:
        try:
            for trial in _refine(request, Choice.make_first(request, method), attempt):
                best = trial if best is None or trial.error <= best.error else best
        except (IntegrationError, ValueError) as failure:  # It has blown up, run out of memory, or been refused.
            failures.append(failure)
        else:
            if best is not None and math.isfinite(best.error):
                break
    if best is None:
        raise failures[0] if failures else TooLargeError("no trial of tol= fits the memory; pass a low max_rank")
    return best


def _refine(request: Request, choice: Choice, attempt: Attempt) -> Iterator[Trial]:
    """Trials, until one meets the tolerance, no setting is left to refine, or two in a row bring no gain."""
    if choice.make_integrator(request)._keeps_rank:
        pilot = _RankFinder(request)
        with torch.no_grad(), muted(), contextlib.suppress(*_OUT_OF_MEMORY):
            attempt(choice, [pilot], False)
        choice = choice._replace(rank=max(choice.rank, pilot.needed))
    least, idle = math.inf, 0
    for _ in range(_MOST_TRIALS):
        try:
            with muted() as held:
                solution = attempt(choice, [], True)
        except _OUT_OF_MEMORY as failure:
            reached = failure.solution.stats["max_rank"] if hasattr(failure, "solution") else choice.rank
            if reached < 2:
                raise
            choice = choice.shrink(reached)
            continue
        error, rank_error, step_error = (_largest(solution.stats, name) for name in PARTS)
        yield (trial := Trial(choice, solution, error, rank_error, step_error, held))
        least, idle = min(least, trial.error), 0 if trial.error < 0.7 * least else idle + 1
        choice = choice.refine(request, trial.rank_error, trial.step_error, solution.stats)
        is_same = choice.describe(request) == trial.choice.describe(request)
        if trial.error <= request.tol or is_same or (idle >= 2 and not 0.1 < least < math.inf):
            return


def _largest(stats: dict[str, Any], name: str) -> float:
    """Over the output times and the members of an ensemble, except those that have failed."""
    values = np.array(stats[name]).reshape(len(stats[name]), -1)
    values = np.delete(values, [x["member"] for x in stats["failures"]], 1)
    return float(np.where(np.isnan(values), math.inf, values).max())


class _RankFinder(Callback):
    """Raises the rank of a run whenever its last singular value shows, and notes the rank that it has ``needed``."""

    def __init__(self, request: Request) -> None:
        self._floor = max(_VISIBLE * request.tol, 8 * torch.finfo(request.y0.dtype).eps)
        self._most, self.needed = request.max_rank or math.inf, 1

    def on_start(self, run: Run) -> None:
        self.on_step(run)

    def on_step(self, run: Run) -> None:
        y = run.factored
        count = max(int((x > self._floor * x[..., :1]).sum(-1).max()) for x in format_of(y).bond_spectra(y))
        if count >= y.rank - 1 and y.rank < self._most and (count < y.rank or measure_ratios(y).max() > self._floor):
            with contextlib.suppress(TooLargeError):
                if (wider := run.state._limit_rank(int(min(self._most, max(8, 2 * y.rank))))) > y.rank:
                    run.begin(run.state._at_rank(wider))
        self.needed = max(self.needed, min(count + 2, run.factored.rank))


def warn_if_missed(request: Request, best: Trial) -> None:
    if (start_error := getattr(request.y0, "estimated_error", None) or 0) > request.tol:
        cause = f"y0 is itself an approximation, with an error of {start_error:.1e}, which tol does not cover"
        warn(f"{cause}; make it with a higher rank or a lower tolerance", ConvergenceWarning)
    if best.error <= request.tol:
        return
    rank = best.solution.stats["max_rank"]
    category: type[Warning]
    if best.rank_error > best.step_error:
        is_limited = request.max_rank is not None and rank >= request.max_rank
        cure = "raise max_rank" if is_limited else "free memory, use float64, or leave the integrator's tol open"
        cause, category = f"the rank {rank} causes most of it; {cure}", RankWarning
    else:
        cure = "leave dt open" if request.dt is not None else "use float64, or a method of higher order"
        cause, category = f"the step causes most of it; {cure}", ConvergenceWarning
    missed = f"tol={request.tol:g} was not met, and the best run has an estimated error of {best.error:.1e}"
    warn(f"{missed}: {cause}", category)
