"""The function `parareal`, and the checks of its arguments."""

from collections.abc import Iterable
from typing import Any

from ...fields.system import as_equation
from ...formats.capabilities import require
from ...integrators import Integrator
from ...states.formats import as_state
from ...states.solution import Solution
from ...storage.files import PathLike
from ...support import checks
from ...support.checks import default_rtol
from ...support.control.modes import uncompiled
from ...support.memory import require_memory
from ..callbacks import as_callbacks
from ..schedule import Schedule
from ..solve import checked_integrator, run_to_end
from ..stepping import AdaptiveStep, FixedStep, fixed_step, require_few_steps
from .iteration import PararealRun
from .sharing import SliceWorkers
from .slices import Propagator

_MOST_STEPS = 10**7  # All steps are laid out beforehand.


@uncompiled
def parareal(
    field: Any,
    y0: Any,
    t: Any,
    dt: float,
    integrator: Integrator | None = None,
    callbacks: Iterable[Any] = (),
    *,
    coarse_rank: int,
    coarse_dt: float | None = None,
    tol: float | None = None,
    coarse_integrator: Integrator | None = None,
    max_iterations: int | None = None,
    batch: bool = True,
    share: bool = True,
    store: PathLike | bool | None = True,
    resume: PathLike | None = None,
    jumps: Any = None,
) -> Solution:
    """`solve` in parallel over time, after Carrel, Gander and Vandereycken. The intervals of ``t`` are the slices.

    Each iteration runs ``integrator`` with the step ``dt`` on all open slices at once, and then corrects their ends
    one after the other by a coarse run. After k iterations the first k slices are those of `solve`. It pays for
    dissipative fields; on waves it stalls, warns, and takes as many iterations as there are slices.

    ``field``, ``y0``, ``callbacks``, ``store``, ``resume`` and ``jumps`` are as for `solve`. Callbacks see each output
    time once its state is final, and if they change the field, the iteration starts afresh from there. If a member of
    an ensemble fails, slices are run one after the other until it is frozen.

    Args:
        coarse_rank: the rank of the coarse run.
        coarse_dt: its longest step; by default one step a slice.
        tol: it stops when an iteration changes no state by more than this share of its norm. By default 1e-8 in double
            precision and 1e-5 in single.
        coarse_integrator: by default ``integrator``. An adaptive one is held to ``coarse_rank``.
        max_iterations: a limit, at which it stops with a `ConvergenceWarning`.
        batch: run the slices as one ensemble, where that gives the same states and saves time.
        share: in a process group, share the slices among the processes, which must all make the same call.

    Returns:
        A `Solution` as from `solve`. Its ``stats`` gain ``iterations``, their ``changes``, and
            ``critical_path_seconds``, the time with a process for each slice.

    Examples:
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> sd.parareal(-sd.Linear(), y0, torch.linspace(0, 1, 5), 0.05, coarse_rank=1)[-1][0, 0].round(decimals=3)
        tensor(0.3680)
    """
    field, y0, integrator = as_equation(field), as_state(y0, "y0"), checked_integrator(integrator)
    require("parareal", y0, "y0")
    if y0.distributed:
        raise ValueError("parareal shares slices and not rows, but y0 is row-distributed; pass y0.gather()")
    integrator.check(field, y0, "y0")
    schedule = Schedule(t, jumps)
    if schedule.trained is not None:
        raise ValueError("parareal gives t no gradient; pass t.detach(), or use solve")
    slices = len(schedule.times) - 1
    entries = 3 * slices * sum(part.numel() + 128 for part in y0.parts())
    require_memory(entries, y0.dtype, y0.device, f"iterating on {slices} slices", "Give t fewer times.")
    fine = Propagator(field, integrator, schedule, _fixed(dt, "dt", schedule), "fine", bool(batch))
    coarse_rank = checks.integer(coarse_rank, "coarse_rank")
    most = y0.rank if integrator._keeps_rank else getattr(integrator, "max_rank", None)
    if most is not None and coarse_rank > most:
        raise ValueError(f"coarse_rank is {coarse_rank}, above the fine run's rank {most}; use about a quarter of that")
    if y0._modes == 2:
        checks.rank_within(coarse_rank, y0.shape, "coarse_rank")
    if coarse_integrator is not None and not isinstance(coarse_integrator, Integrator):
        raise TypeError(f"coarse_integrator must be an instance such as BUG(), not {coarse_integrator!r}")
    rough = (coarse_integrator or integrator)._with_max_rank(coarse_rank)
    rough.check(field, y0.truncate(min(coarse_rank, y0.rank)), "y0")
    coarse_dt = schedule.times[-1] - schedule.times[0] if coarse_dt is None else coarse_dt
    stepper = _fixed(coarse_dt, "coarse_dt", schedule)
    coarse = Propagator(field, rough, schedule, stepper, "coarse", stats=fine.plan.stats)
    tol = default_rtol(y0.dtype) if tol is None else checks.positive(tol, "tol", zero=True)
    limit = None if max_iterations is None else checks.integer(max_iterations, "max_iterations")
    run = PararealRun(y0, fine, coarse, coarse_rank, tol, limit, SliceWorkers(bool(share)), store)
    return run_to_end(run, as_callbacks(callbacks), resume)


def _fixed(dt: Any, name: str, schedule: Schedule) -> FixedStep:
    if dt is None or isinstance(dt, AdaptiveStep):
        raise ValueError(f"{name} must be a number: parareal needs the same steps in every iteration")
    stepper = fixed_step(dt, name, schedule.times, schedule.slack)
    require_few_steps(schedule.times[-1] - schedule.times[0], stepper.dt, name, _MOST_STEPS)
    return stepper
