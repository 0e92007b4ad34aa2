"""A run in progress: what `solve` advances, and what callbacks see."""

import math
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..integrators import Integrator
from ..integrators.tally import Tally
from ..states.formats import published
from ..states.lowrank import LowRank
from ..states.solution import Solution
from ..states.trees import TreeTensor
from ..storage.files import PathLike
from ..storage.folder import StoredStates
from ..substeps import Span
from ..support.derived import contents, version
from ..support.errors import Breakdown, warn
from ..support.memory import require_memory
from . import timing
from .replay import Replay
from .schedule import Schedule
from .stepping import ControlledStep, FixedStep


class Run:
    """For callbacks to read: ``t``, ``state``, ``steps``, ``times``, ``field``, ``integrator``, ``stats``.

    ``initial`` is the state at ``times[0]``. ``leader`` is true on the one process that should write, and
    ``resumed`` if the run continues a checkpoint. Under `parareal`, ``guesses`` are the present iterates at the output
    times that lie ahead.
    """

    def __init__(
        self,
        field: Any,
        y0: Any,
        schedule: Schedule,
        integrator: Integrator,
        stepper: FixedStep | ControlledStep,
        store: PathLike | bool | None = True,
        recompute: bool = False,
    ) -> None:
        self.field, self.initial, self.integrator, self.stepper = field, y0, integrator, stepper
        self.schedule, self.times = schedule, schedule.times
        self.t, self.steps, self.max_rank, self.resumed = self.times[0], 0, y0.rank, False
        self.output_times: list[float] = []
        self.states, self.keep_all = _output_store(store, y0, len(self.times)), store is not False
        self.failures: list[dict[str, Any]] = []
        self.leader = not y0.distributed or dist.get_rank(y0.partition[0].group) == 0
        self.earlier: dict[str, Any] = {}
        self.guesses: list[Any] = []
        self._started, self._tally = time.perf_counter(), Tally()
        self._recompute = recompute and torch.is_grad_enabled()
        self._state: Any = None
        self._replay: Replay | None = None
        self._marks: list[tuple[int, int]] = []
        integrator.tally = self._tally
        integrator.new_run()

    def begin(self, y: Any) -> None:
        self.factored: Any = self.integrator.start(y, "y0", self.steps)

    def settings(self) -> dict[str, Any]:
        """All that a resumed run must have in common with this one."""
        y0, stored = self.initial, isinstance(self.states, StoredStates)
        state = {"shape": list(y0.shape), "dtype": str(y0.dtype), "start": self.times[0], "store": stored}
        state |= {"weights": [x is not None for x in y0.metrics]} if isinstance(y0, LowRank) else {}
        state |= {"tree": repr(y0.topology) if isinstance(y0, TreeTensor) else None}
        method = {"integrator": type(self.integrator).__name__, **self.integrator.settings()}
        return method | {"dt": self.stepper.settings(), "parareal": None} | state

    @property
    def keeps_sketches(self) -> bool:
        """Whether a checkpoint holds the sketches. If not, they follow from the seed."""
        return isinstance(self.initial, LowRank) and not self.initial.distributed

    @property
    def state(self) -> Any:
        if self._state is None:
            self._state = published(self.factored)
        return self._state

    @property
    def finished(self) -> bool:
        return self.t >= self.times[-1]

    def agree(self, value: int) -> int:
        """The largest ``value`` among the processes, for decisions that all must take alike."""
        y = self.initial
        return int(y.partition[0].max(torch.tensor(int(value), device=y.device))) if y.distributed else value

    def _active(self) -> Tensor | None:
        if not self.failures:
            return None
        active = torch.ones(self.initial.batch, dtype=torch.bool, device=self.factored.parts()[0].device)
        active.view(-1)[[failure["member"] for failure in self.failures]] = False
        return active

    def advance(self) -> bool:
        """Take one step, and say whether it reached an output time."""
        origin, target, smooth = self.schedule.around(self.t)
        rest, y = Span(self.t, target, self.steps, self._active(), smooth), self.factored
        self._notice_changes()
        if self.schedule.trained is not None and self.steps == 0:
            y, rest = timing.from_start(
                self.integrator, self.field, y, self.schedule.trained[0], rest, self._sliver(rest)
            )
        if self._recompute and self._replay is None:
            self._replay = Replay(partial(self.integrator.take, self.field), self.field, y)

        def advance(y: Any) -> tuple[Any, list[Span]]:
            while True:
                try:
                    return self.stepper.advance(
                        self._take, y, rest._replace(active=self._active()), origin, self.integrator.order
                    )
                except Breakdown as failure:
                    self._freeze(failure, self._active())

        result, spans = advance(y) if self._replay is None else self._replay.step(advance, y, target)
        self.factored, self._state, self.t, self.steps = result, None, spans[-1].end, self.steps + 1
        self.max_rank = max(self.max_rank, result.rank)
        if self.t == target and self.t in self.schedule.outputs and self.schedule.trained is not None:
            time, last = self.schedule.trained[self.schedule.outputs[self.t]], spans[-1]
            self._state = published(timing.at_end(self.integrator, self.field, result, time, last, self._sliver(last)))
        return self.t == target and self.t in self.schedule.outputs

    def _take(self, y: Any, span: Span) -> Any:
        return self.integrator.hastened(
            partial(self.integrator.take, self.field, y, span), self.initial.distributed, y.forget
        )

    def _sliver(self, span: Span) -> float:
        step = self.stepper.dt if isinstance(self.stepper, FixedStep) else self.stepper.proposal
        return max(1e-4 * min(span.length, step or span.length), 16 * math.ulp(span.end))

    def _notice_changes(self) -> None:
        """A callback may have changed the field, and the bases remember its restrictions."""
        marks = [(id(x), version(x) if isinstance(x, Tensor) else 0) for x in contents(self.field)]
        if marks != self._marks:
            self._marks = marks
            self.factored.forget()

    def _freeze(self, failure: Breakdown, active: Tensor | None) -> None:
        """Take the members that are to blame out of an ensemble, or pass the failure on."""
        if not self.initial.batch or failure.members is None:
            raise failure
        blamed = failure.members.to(self.factored.parts()[0].device).expand(self.initial.batch)
        members = (blamed if active is None else blamed & active).flatten().nonzero().flatten().tolist()
        reason = failure.describe(self.t)
        self.failures += [{"member": member, "t": self.t, "reason": reason} for member in members]
        if not members or len(self.failures) == blamed.numel():
            raise failure
        warn(f"members {members} of the ensemble are frozen: {reason}", RuntimeWarning)

    def _at_home(self) -> Any:
        return self.state.map(lambda factor: factor.to(self.initial.device))

    def keep(self) -> None:
        """Add the present state to the output."""
        if isinstance(self.states, StoredStates):
            self.states.write(self.t, self.state, self.leader)
        else:
            if not self.keep_all:
                del self.states[1:], self.output_times[1:]
            self.states.append(self._at_home())
        self.output_times.append(self.t)

    @property
    def stats(self) -> dict[str, Any]:
        earlier, phases = self.earlier, self.earlier.get("phase_seconds", {})
        spent = {
            "rejected_steps": self.stepper.rejected,
            "repeated_steps": self._tally.counts["repeated_steps"],
            "evaluations": self._tally.counts["evaluations"],
            "seconds": time.perf_counter() - self._started,
        }
        return {
            "steps": self.steps,
            **{name: value + earlier.get(name, 0) for name, value in spent.items()},
            "phase_seconds": phases | {name: s + phases.get(name, 0) for name, s in self._tally.seconds.items()},
            "max_rank": self.max_rank,
            "failures": list(self.failures),
        }

    def solution(self) -> Solution:
        """The output so far. If the run stopped between two output times, its last state is added."""
        times, states = self.output_times, self.states
        if times and times[-1] != self.t:
            last = self._at_home()
            extended: Sequence[Any] = [*states, last] if isinstance(states, list) else states.followed_by(last)
            return Solution.of([*times, self.t], extended, self.stats)
        return Solution.of(times, states, self.stats)


def _output_store(store: PathLike | bool | None, y0: Any, count: int) -> list[Any] | StoredStates:
    if store is None or store is True:
        instead = "Pass store='a/folder' to write them to disk, or ask for fewer output times."
        entries = count * sum(factor.numel() for factor in y0.parts())
        require_memory(entries, y0.dtype, y0.device, f"keeping {count} states", instead)
    return [] if store is None or isinstance(store, bool) else StoredStates(store, y0.device)
