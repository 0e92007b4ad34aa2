"""The Parareal iteration, as a run that the time loop of `solve` can drive."""

import math
from typing import Any

import torch

from ...storage.files import PathLike
from ...support.cache import Snapshot
from ...support.errors import Breakdown, ConvergenceWarning, warn
from ..run import Run
from .sharing import SliceWorkers
from .slices import Propagator, now

# The share of the change that an iteration may leave, and the fewest slices on which a gain can be expected.
_SLOWEST, _MANY = 0.5, 8


class PararealRun(Run):
    """Each iteration makes one more slice exact, so each `advance` iterates once, if need be, and passes one slice."""

    keeps_sketches = False

    def __init__(
        self,
        y0: Any,
        fine: Propagator,
        coarse: Propagator,
        coarse_rank: int,
        tol: float,
        limit: int | None,
        workers: SliceWorkers,
        store: PathLike | bool | None,
    ) -> None:
        super().__init__(fine.field, y0, fine.schedule, fine.integrator, fine.stepper, store)
        self.fine, self.coarse, self.coarse_rank, self.tol, self.limit = fine, coarse, coarse_rank, tol, limit
        self.workers, self.leader, self.plan = workers, workers.index == 0, fine.plan
        self.changes: list[float] = []
        self._predictions: dict[int, Any] = {}
        self._overlap, self._warned = 0.0, False
        self._seen: tuple[Snapshot, tuple[torch.Tensor, ...]] | None = None

    def begin(self, y: Any) -> None:
        super().begin(y)
        self.changes = list(self.earlier.get("changes", ()))

    def agree(self, value: int) -> int:
        return max(self.workers.gather(value))

    def keep(self) -> None:
        super().keep()
        if self.outputs.folder is not None:  # No process may read the file before the leader has written it.
            self.agree(0)

    def settings(self) -> dict[str, Any]:
        coarse = {"coarse_rank": self.coarse_rank, "coarse_dt": self.coarse.stepper.dt, "tol": self.tol}
        rest = {"coarse_integrator": repr(self.coarse.integrator), "max_iterations": self.limit, "t": self.times}
        return super().settings() | {"parareal": coarse | rest}

    def reconcile(self, saved: dict[str, Any], t: float) -> dict[str, Any]:
        """The times after ``t`` may differ, and with them the default of ``coarse_dt``, which is the whole duration."""
        old, new = saved["parareal"], self.settings()["parareal"]
        if old is None or [x for x in old["t"] if x <= t] != [x for x in self.times if x <= t]:
            return saved
        defaults = all(x["coarse_dt"] >= x["t"][-1] - x["t"][0] for x in (old, new))
        return saved | {"parareal": old | {name: new[name] for name in ("t", "coarse_dt")[: 1 + defaults]}}

    def before_callbacks(self) -> None:
        self._seen = None if self.finished or not self.guesses else (Snapshot(self.field), self._probe())

    def after_callbacks(self) -> None:
        """The guesses are void if the field has changed. A function may hide a change that only its value shows."""
        for plan in (self.plan, self.coarse.plan):
            plan.notice_changes()
        if self._seen is not None:
            (snapshot, before), self._seen, after = self._seen, None, self._probe()
            same = len(before) == len(after) and all(map(torch.equal, before, after))
            if self.agree(not (same and snapshot.is_current())):
                self.guesses = []

    @torch.no_grad()
    def _probe(self) -> tuple[torch.Tensor, ...]:
        """The factors of the field's value at the present state in the next step, or none if it has no such value."""
        y, t = self.outputs.at_home(self.state), self.fine.spans[self.schedule.outputs[self.t]][0].middle
        try:
            return self.field(t, y.truncate(min(self.coarse_rank, y.rank)), tol=1e-6).parts()
        except (ValueError, NotImplementedError):
            return ()

    def advance(self) -> bool:
        first = self.schedule.outputs[self.t]
        if not self.guesses or (self.changes[-1] > self.tol and len(self.changes) < (self.limit or math.inf)):
            self.fine.active = self.coarse.active = self.failed.active(self.initial.device)
            try:
                self._iterate(first)
            except Breakdown as failure:
                if not self.initial.batch or failure.members is None or failure.members.all():
                    raise
                return self._advance_serially()
            self._judge()
        y, last = self.guesses.pop(0), self.fine.spans[first][-1]
        self.t, self.steps, self.max_rank = last.end, last.number + 1, max(self.max_rank, y.rank)
        super().begin(y)
        return True

    def _advance_serially(self) -> bool:
        """Cross a slice as `solve` does. A failure that starts from a guess does not show whether a member fails."""
        self.guesses = []
        while not super().advance():
            pass
        return True

    def _iterate(self, first: int) -> None:
        """Yₙ₊₁ ← fine(Yₙ) + coarse(new Yₙ) − coarse(Yₙ), truncated to the rank of the fine run."""
        slices, y = range(first, len(self.times) - 1), self.outputs.at_home(self.state)
        if not self.guesses:
            self.guesses = self._first_guesses(y, slices)
        if not self._overlap:  # The coarse run is a fingerprint of the field and the state.
            self.workers.require_same(self.settings(), [x.norm() for x in (y, *self.guesses)])
        starts = dict(zip(slices, [y, *self.guesses], strict=False))
        began = now(y)
        ends, longest = self.workers.share(self.fine.many, starts)
        self._overlap += now(y) - began - longest
        guesses = [ends[first]]
        for index in slices[1:]:
            old = self._predictions[index] if index in self._predictions else self._predict(starts[index], index)
            correction = self._predict(guesses[-1], index) - old
            guess = (ends[index] + correction).truncate(ends[index]._bond_ranks)
            if (functionals := self.integrator._functionals) is not None:
                guess = functionals.keep_invariants(guess, guesses[-1], starts[index], ends[index])
            guesses.append(guess)
        change = max(map(_change, guesses, self.guesses))
        self.guesses = guesses
        self.changes.append(max(self.workers.gather(change)))

    def _first_guesses(self, y: Any, slices: range) -> list[Any]:
        """The coarse run. A fixed rank is reached by padding, whose directions the first fine step chooses."""
        guesses, ranks = [], y._bond_ranks
        for index in slices:
            y = self._predict(y, index)
            guesses.append(y := y.truncate(ranks) if self.integrator._keeps_rank else y)
        return guesses

    def _predict(self, y: Any, index: int) -> Any:
        rank = self.coarse_rank if self.coarse.integrator._keeps_rank else min(self.coarse_rank, y.rank)
        self._predictions[index] = self.coarse(y.truncate(rank), index)
        return self._predictions[index]

    def _judge(self) -> None:
        count, change = len(self.changes), self.changes[-1]
        if change <= self.tol or len(self.guesses) == 1:
            return
        if count >= (self.limit or math.inf):
            cause = f"parareal stopped at max_iterations={count} with a change of {change:.1e}, above tol={self.tol:g}"
            effect = f"the states after t = {self.times[count]:.6g} are not converged"
            warn(f"{cause}; {effect}. Raise max_iterations", ConvergenceWarning)
        elif not self._warned and self._stalled():
            self._warned = True
            warn(
                f"parareal has stalled: iterations {count - 2} to {count} changed the states by "
                f"{', '.join(f'{x:.1e}' for x in self.changes[-3:])}, so it may need one for each slice and gain "
                "nothing. Raise coarse_rank or reduce coarse_dt; raise tol if that is the size of the fine run's own "
                "error; for waves and transport use solve",
                ConvergenceWarning,
            )

    def _stalled(self) -> bool:
        """Whether the last two iterations gained little, or too little to reach ``tol`` before the last slice."""
        if len(self.changes) < 3:
            return False
        rate, spare = (self.changes[-1] / self.changes[-3]) ** 0.5, len(self.guesses) - 2
        return rate > _SLOWEST or (len(self.times) > _MANY and 0 < self.tol < self.changes[-1] * rate**spare)

    @property
    def stats(self) -> dict[str, Any]:
        stats, earlier = super().stats, self.earlier
        path = stats["seconds"] - earlier.get("seconds", 0) - self._overlap + earlier.get("critical_path_seconds", 0)
        return stats | {"iterations": len(self.changes), "changes": list(self.changes), "critical_path_seconds": path}


@torch.no_grad()
def _change(new: Any, old: Any) -> float:
    distance = new.distance(old)
    return float(torch.where(distance == 0, 0, distance / torch.maximum(new.norm(), old.norm())).max())
