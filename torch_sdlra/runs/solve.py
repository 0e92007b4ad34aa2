"""The time loop."""

import os
import secrets
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

from ..backends import buffers
from ..fields.system import as_equation
from ..formats.capabilities import require
from ..integrators import BUG, Integrator
from ..states.formats import as_state, is_state
from ..states.solution import Solution
from ..support.cache import assume_unchanged
from ..support.control.modes import uncompiled
from ..support.errors import Breakdown, IntegrationError
from . import resumption
from .callbacks import Callback, Checkpoint, as_callbacks
from .estimation import ErrorEstimator
from .run import Run
from .schedule import Schedule
from .stepping import AdaptiveStep, make_stepper
from .tolerance.call import ToleranceCall
from .tolerance.choice import Request


@uncompiled
def solve(
    field: Any,
    y0: Any,
    t: Any,
    dt: float | AdaptiveStep | None = None,
    integrator: Integrator | None = None,
    callbacks: Iterable[Any] = (),
    *,
    store: str | os.PathLike[str] | bool | None = True,
    resume: str | os.PathLike[str] | None = None,
    recompute: bool = False,
    jumps: Any = None,
    normalize: bool = False,
    tol: float | None = None,
    max_rank: int | None = None,
    estimate_error: Any = False,
) -> Solution:
    """Integrate Ẏ = field(t, Y) from ``y0`` at ``t[0]``, and return the states at all the times ``t``.

    Args:
        field: a `Field`, or any function ``f(t, A)`` of dense matrices; or a `System`, for a dict ``y0``.
        y0: the initial state. A fixed-rank integrator keeps its rank, which ``y0.truncate(rank)`` raises or lowers.
        t: the output times, in increasing order. The first is the start.
        dt: the longest step, or an `AdaptiveStep`, which is the default. Steps end on the output times.
        integrator: by default ``BUG()``.
        callbacks: `Callback` objects, or functions ``f(t, y)`` to call at each output time.
        store: True keeps the output states in memory, and a folder streams them to disk. False keeps only
            the first and the last.
        resume: a file that `Checkpoint` wrote during the same call, from which to go on.
        recompute: recompute steps in the backward pass, so that memory grows as √steps.
        jumps: the times at which the field jumps. Steps end there, and each sees only its own side.
        normalize: scale the state to norm 1 at the start and after each step, as imaginary time needs.
            ``stats["log_norm"]`` is the sum of the logarithms of the norms that were divided out.
        tol: the relative error to stay below at every output. Trial runs then choose the rank, and whatever you leave
            open of ``dt``, the integrator and its tolerances. ``stats["chosen"]`` tells the result. If no trial meets
            ``tol``, the best is returned with a warning. It costs up to about ten runs.
        max_rank: the highest rank that ``tol`` may choose.
        estimate_error: True fills ``stats["estimated_error"]`` with the relative error at each output time, and
            ``stats["rank_error"]`` and ``stats["step_error"]`` with its parts, at the cost of about four more runs. To
            count the truncation of ``y0`` too, pass the initial state at twice its rank in place of True.

    A run that blows up or stalls raises `IntegrationError`. That and any other exception from the loop
    carries what was computed as ``.solution``.

    Returns:
        A `Solution`, with one state for each time in ``t``.

    Examples:
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> sd.solve(-sd.Linear(), y0, [0, 1], tol=1e-4)[-1][0, 0].round(decimals=3)  # exp(−1)
        tensor(0.3680)
    """
    field, y0, listeners = as_equation(field), as_state(y0, "y0"), as_callbacks(callbacks)
    (method := checked_integrator(integrator)).check(field, y0, "y0")
    if normalize:
        require("normalize=", y0, "y0")
    schedule, start = Schedule(t, jumps), _checked_start(estimate_error, y0)

    def make_run(y: Any, dt: Any, integrator: Integrator, store: Any, estimates: bool) -> Run:
        stepper = make_stepper(dt, schedule.times, schedule.slack)
        run = Run(field, y, schedule, integrator, stepper, store, recompute, bool(normalize))
        run.errors = ErrorEstimator(integrator, y, start, bool(normalize)) if estimates else None
        return run

    if tol is None:
        if max_rank is not None:
            raise ValueError("max_rank limits what tol= may choose; pass tol too, or give it to an adaptive integrator")
        return run_to_end(make_run(y0, dt, method, store, bool(estimate_error)), listeners, resume)
    if resume is None:  # Before the search, which takes long.
        _refuse_used_folder(make_run(y0, dt, method, store, False))
    request = Request.make_checked(tol, y0, schedule.times, dt, integrator, max_rank)
    return ToleranceCall(request, field, make_run, run_to_end).finish(listeners, store, resume, bool(estimate_error))


def _checked_start(estimate_error: Any, y0: Any) -> Any:
    """The state from which the runs of an estimate begin."""
    if isinstance(estimate_error, bool | None):
        return y0
    if not is_state(estimate_error) or (start := as_state(estimate_error, "estimate_error")).shape != y0.shape:
        raise TypeError("estimate_error must be True, False, or the initial state at a higher rank than that of y0")
    return start


def run_to_end(run: Run, callbacks: list[Callback], resume: str | os.PathLike[str] | None) -> Solution:
    """Begin or resume ``run``, and take it to its end. A failure carries what was computed."""
    if resume is None and (folder := run.outputs.folder) is not None:
        _refuse_used_folder(run)
        folder.run = f"{run.agree(secrets.randbits(62)):x}"  # All processes take one name.
    try:
        if resume is None:
            run.begin(run.initial)
            if run.errors is not None:
                run.errors.begin(run.field, 0)
        else:
            resumption.restore(run, resume)
    except Breakdown as failure:
        raise IntegrationError(failure.describe(run.t), Solution.of(run.times[:1], [run.initial], run.stats)) from None
    try:
        with assume_unchanged():
            _loop(run, callbacks)
    except Breakdown as failure:
        raise IntegrationError(failure.describe(run.t), run.solution()) from None
    except BaseException as error:
        error.solution = run.solution()  # type: ignore[attr-defined]
        raise
    finally:
        buffers.empty_cache()
    return run.solution()


def _refuse_used_folder(run: Run) -> None:
    """Only the leader looks. A slower process could otherwise find the first state of this very run."""
    if (folder := run.outputs.folder) is not None and run.agree(run.leader and not folder.is_empty()):
        cause = f"store={folder.folder} holds the states of another run"
        raise ValueError(f"{cause}; pass resume=, or choose another folder")


def checked_integrator(integrator: Integrator | None) -> Integrator:
    if integrator is not None and not isinstance(integrator, Integrator):
        raise TypeError(f"integrator must be an instance such as BUG() or KSL(), not {integrator!r}")
    return integrator or BUG()


def _loop(run: Run, callbacks: list[Callback]) -> None:
    def output() -> None:
        run.keep()
        _notify(callbacks, "on_output", run)

    with ExitStack() as stack:
        for callback in callbacks:
            _notify([callback], "on_start", run)
            stack.callback(callback.on_end, run)
        if not run.resumed:
            output()
            callbacks = _let_checkpoints_follow(run, callbacks)
        elif run.leader and run.outputs.folder is not None:
            run.outputs.folder.remove_later_files()
        while not run.finished:
            if callbacks:
                run.after_callbacks()
            is_output = run.advance()
            if callbacks:
                run.before_callbacks()
            if is_output:
                output()
            if callbacks:
                _notify(callbacks, "on_step", run)
                callbacks = _let_checkpoints_follow(run, callbacks)


def _notify(callbacks: list[Callback], hook: str, run: Run) -> None:
    run._hook = hook
    try:
        for callback in callbacks:
            getattr(callback, hook)(run)
    finally:
        run._hook = None


def _let_checkpoints_follow(run: Run, callbacks: list[Callback]) -> list[Callback]:
    """Once a callback sets the state, checkpoints come last. A resumed run would otherwise miss that change."""
    if not run._is_filtered:
        return callbacks
    ordered = sorted(callbacks, key=lambda x: isinstance(x, Checkpoint))
    for callback in ordered if ordered != callbacks else ():
        if isinstance(callback, Checkpoint):
            callback._save(run)
    return ordered
