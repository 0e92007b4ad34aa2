"""Low-rank tracking of a matrix that is given, not solved for."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import Tensor

from ..fields import Source
from ..formats.matrix.coefficients import source_of
from ..integrators import KSL, Integrator
from ..states.formats import is_state
from ..states.lowrank import LowRank, as_low_rank
from ..states.solution import Solution
from ..support import checks
from ..support.control.clock import as_time
from ..support.control.modes import uncompiled
from ..support.errors import IntegrationError
from .schedule import Schedule
from .solve import checked_integrator


class Tracker:
    """Follows a stream of snapshots, at the cost of a few products with each and no SVD.

    `update` takes one step of the integrator along the straight line from the present ``state`` to the
    snapshot, so errors do not build up. The default integrator is ``KSL()``.

    Args:
        y0: the approximation of the first snapshot, whose rank a fixed-rank integrator keeps.
        integrator: the one whose step follows the change between two snapshots.
    """

    def __init__(self, y0: LowRank, integrator: Integrator | None = None) -> None:
        self.state = as_low_rank(y0, "y0")
        self.integrator = checked_integrator(KSL() if integrator is None else integrator)

    def update(self, snapshot: Any, dt: float = 1.0) -> LowRank:
        """Move to ``snapshot``: a dense or sparse matrix or a `LowRank`. ``dt`` scales an integrator's ``tol``."""
        dt = checks.positive(dt, "dt")
        snapshot = snapshot if is_state(snapshot) else checks.as_tensor(snapshot, "snapshot")
        if snapshot.shape[-2:] != self.state.shape[-2:]:
            raise ValueError(f"snapshot has shape {tuple(snapshot.shape)}; it must match {tuple(self.state.shape)}")
        target = source_of(snapshot, self.state, "snapshot")
        self.state = self.integrator.step((target - Source(self.state)) / dt, 0.0, self.state, dt)
        return self.state


@uncompiled
def track(
    A: Callable[[Tensor], Any] | Iterable[Any], y0: LowRank | int, t: Any = None, integrator: Integrator | None = None
) -> Solution:
    """Low-rank approximations of a given matrix that changes, each at the cost of a few products with the snapshot.

    Args:
        A: a function of t, or an iterable of snapshots: dense or sparse m × n matrices, or `LowRank` states.
        y0: the approximation of the first matrix, or the rank at which to make one.
        t: the times. Snapshots without times are one unit apart.
        integrator: as for `Tracker`.

    Returns:
        A `Solution` with one state for each snapshot.
    """
    if callable(A) and t is None:
        raise ValueError("t is missing; a function A needs the times at which to track it")
    times: Iterable[float] = itertools.count(0.0) if t is None else _plain_times(t)
    pairs = ((time, A(as_time(time))) for time in times) if callable(A) else _paired(times, A, strict=t is not None)
    done: list[float] = []
    states: list[LowRank] = []
    try:
        for time, snapshot in pairs:
            if not states:
                tracker = Tracker(_first_state(snapshot, y0), integrator)
            states.append(tracker.update(snapshot, time - done[-1]) if states else tracker.state)
            done.append(time)
    except (IntegrationError, ValueError, TypeError) as error:
        error.solution = Solution.of(done, states, {"steps": max(0, len(states) - 1)})  # type: ignore[union-attr]
        raise
    if not states:
        raise ValueError("A yields no snapshots; pass at least one")
    return Solution.of(done, states, {"steps": len(states) - 1})


def _paired(times: Iterable[float], snapshots: Iterable[Any], strict: bool) -> Iterator[tuple[float, Any]]:
    for time, snapshot in itertools.zip_longest(times, snapshots) if strict else zip(times, snapshots, strict=False):
        if time is None or snapshot is None:
            raise ValueError("t and the snapshots differ in length; give one time for each snapshot")
        yield time, snapshot


def _first_state(snapshot: Any, rank: Any) -> LowRank:
    """``rank`` itself if it is a state already, and else the approximation of ``snapshot``."""
    if is_state(rank):
        return rank
    return snapshot.truncate(rank) if is_state(snapshot) else LowRank.from_dense(snapshot, rank)


def _plain_times(t: Any) -> list[float]:
    schedule = Schedule(t)
    if schedule.trained is not None:
        raise ValueError("t gets no gradient in track; pass t.detach()")
    return schedule.times
