"""A run in progress: what `solve` advances, and what callbacks see."""

import bisect
import math
import time
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..diagnostics.rank import RankMonitor
from ..execution.plan import StepPlan
from ..formats import StepInterval, format_of, to_public
from ..integrators import Integrator
from ..states.solution import Solution
from ..support.errors import Breakdown
from ..support.memory import require_memory
from . import replacement, time_gradients
from .estimation import KnownErrors
from .failures import FailedMembers
from .outputs import Outputs, Store
from .recomputation import GradientCheckpointer
from .schedule import Schedule
from .stepping import ControlledStep, FixedStep, Take


class Run:
    """For callbacks to read: ``t``, ``state``, ``steps``, ``times``, ``field``, ``integrator``, ``stats``.

    ``initial`` is the state at ``times[0]``. ``leader`` is true on the one process that should write, and
    ``resumed`` if the run continues a checkpoint. Under `parareal`, ``guesses`` are the present iterates at the output
    times that lie ahead. ``estimate`` is the error at the latest output, and ``chosen`` what ``tol=`` has chosen.

    A callback may set ``run.state = y``, and the run goes on from ``y``, which may have another rank. If that happens
    in `Callback.on_step`, ``y`` is also the output at that time.
    """

    _hook: str | None = None  # The method of the callbacks that is being called.
    _is_filtered = False  # Whether a callback has set the state.

    def __init__(
        self,
        field: Any,
        y0: Any,
        schedule: Schedule,
        integrator: Integrator,
        stepper: FixedStep | ControlledStep,
        store: Store = True,
        recompute: bool = False,
        normalize: bool = False,
    ) -> None:
        entries, instead = 4 * sum(part.numel() for part in y0.parts()), "Use a lower rank, or fewer members."
        require_memory(entries, y0.dtype, y0.device, "a step from y0", instead)
        self.field, self.initial, self.integrator, self.stepper = field, y0, integrator, stepper
        self.schedule, self.times = schedule, schedule.times
        self.t, self.steps, self.max_rank, self.resumed = self.times[0], 0, y0.rank, False
        self.outputs, self.failed = Outputs(store, y0, len(self.times)), FailedMembers(y0.batch)
        self.leader = not y0.distributed or dist.get_rank(y0.partition[0].group) == 0
        self.plan, self._started = StepPlan(integrator), time.perf_counter()
        self.earlier: dict[str, Any] = {}
        self.guesses: list[Any] = []
        self._recompute = recompute and torch.is_grad_enabled()
        if self._recompute and normalize:
            raise ValueError("normalize=True does not work together with recompute=True; leave one of them out")
        self._log_norm: Tensor | None = torch.zeros(y0.batch, dtype=torch.float64, device="cpu") if normalize else None
        self._state: Any = None
        self._checkpointer: GradientCheckpointer | None = None
        self.rank_monitor = RankMonitor(self.t)
        self.errors: KnownErrors | None = None
        self.chosen: dict[str, Any] | None = None

    def begin(self, y: Any) -> None:
        """Make the public state ``y`` the present one."""
        self.plan.use(self.field)
        self.factored: Any = self.plan.begin(y, "y0", self.steps)
        self._state = None
        if self._log_norm is not None and self.resumed:
            self._log_norm = self._log_norm.new_tensor(self.earlier["log_norm"])
        elif self._log_norm is not None:
            self.factored = self._normalized(self.factored)

    def _normalized(self, y: Any) -> Any:
        assert self._log_norm is not None
        norm = to_public(y).norm()
        if not (norm > 0).all():
            raise Breakdown("the state is zero, so it cannot be normalized", "Start from another state, or reduce dt.")
        self._log_norm = self._log_norm + norm.detach().log().to(self._log_norm)
        return format_of(y).scaled(y, 1 / norm)

    def settings(self) -> dict[str, Any]:
        """All that a resumed run must have in common with this one."""
        y0, stored = self.initial, self.outputs.folder is not None
        state = {"shape": list(y0.shape), "dtype": str(y0.dtype), "start": self.times[0], "store": stored}
        method = {"integrator": type(self.integrator).__name__, **self.integrator.settings()}
        stepping = {"dt": self.stepper.settings(), "parareal": None, "normalize": self._log_norm is not None}
        return method | stepping | state | format_of(y0).describe(y0)

    @property
    def keeps_sketches(self) -> bool:
        """Whether a checkpoint holds the sketches. If not, they follow from the seed."""
        return format_of(self.initial).is_matrix and not self.initial.distributed

    @property
    def state(self) -> Any:
        if self._state is None:
            self._state = to_public(self.factored)
        return self._state

    @state.setter
    def state(self, y: Any) -> None:
        if obstacle := self._find_obstacle_to_setting():
            raise ValueError(f"run.state cannot be set {obstacle}")
        y = replacement.check_replacement(y, self.state)
        self.plan.check(self.field, y, replacement.NAME)
        working = self.plan.canonicalize(y, replacement.NAME, self.steps)
        self.factored = working if self._log_norm is None else self._normalized(working)
        self._state, self._checkpointer, self._is_filtered = None, None, True
        self.max_rank, self.guesses = max(self.max_rank, y.rank), []
        if self._hook == "on_step" and self.outputs.times[-1] == self.t:
            self.outputs.replace_last(self.state, self.leader)

    def _find_obstacle_to_setting(self) -> str | None:
        if self._hook is None:
            return "outside on_start, on_output and on_step; set it in one of these"
        if self.errors is not None:
            return "with tol= or estimate_error, whose better runs would not follow it; leave those out"
        if self.schedule.trained is not None:
            return "while t gets a gradient; pass t.detach()"
        if self._checkpointer is not None and self.t not in self.schedule.outputs:
            return "between the output times under recompute=True; add this time to t, or leave recompute out"
        return None

    @property
    def estimate(self) -> dict[str, Any]:
        """The estimated error and its parts at the latest output. Empty if the run estimates none."""
        return {} if self.errors is None else self.errors.at_output(bisect.bisect_right(self.times, self.t) - 1)

    @property
    def finished(self) -> bool:
        return self.t >= self.times[-1]

    def agree(self, value: int) -> int:
        """The largest ``value`` among the processes, for decisions that all must take alike."""
        y = self.initial
        return int(y.partition[0].max(torch.tensor(int(value), device=y.device))) if y.distributed else value

    def before_callbacks(self) -> None:
        """Called after a step, before callbacks may change the field."""

    def after_callbacks(self) -> None:
        self.plan.notice_changes()
        if self.errors is not None:
            self.errors.notice_changes()

    def reconcile(self, saved: dict[str, Any], t: float) -> dict[str, Any]:
        """The ``saved`` settings of a checkpoint at ``t``, in which all that may differ is as in this run."""
        return saved

    def advance(self) -> bool:
        """Take one step, and say whether it reached an output time."""
        origin, target, smooth = self.schedule.around(self.t)
        y, trained = self.factored, self.schedule.trained
        rest = StepInterval(self.t, target, self.steps, None, smooth)
        if trained is not None and self.steps == 0:
            y, rest = time_gradients.from_start(self.plan, self.field, y, trained[0], rest, self._probe_length(rest))
        if self._recompute:
            self._checkpointer = self._checkpointer or GradientCheckpointer(self._step_afresh, self.field, y)
            y, spans = self._checkpointer.step(partial(self._step, self._step_afresh, rest, origin), y, target)
        else:
            y, spans = self._step(partial(self.plan.step, self.field), rest, origin, y)
        y = y if self._log_norm is None else self._normalized(y)
        self.factored, self._state, self.t, self.steps = y, None, spans[-1].end, self.steps + 1
        self.max_rank = max(self.max_rank, y.rank)
        self.rank_monitor.observe(self.plan, y, spans[-1], self.steps, self.times[-1])
        if self.errors is not None:
            self.errors.follow(spans)
        if self.t != target or target not in self.schedule.outputs:
            return False
        if trained is not None:
            time, length = trained[self.schedule.outputs[target]], self._probe_length(spans[-1])
            self._state = to_public(time_gradients.at_end(self.integrator, self.field, y, time, spans[-1], length))
        return True

    def _step(self, take: Take, rest: StepInterval, origin: float, y: Any) -> tuple[Any, list[StepInterval]]:
        """The stepper's next step into ``rest``, repeated without the members of an ensemble that fail in it."""
        while True:
            if self.failed.entries:
                rest = rest._replace(active=self.failed.active(y.parts()[0].device))
            try:
                return self.stepper.advance(take, y, rest, origin, self.integrator.order)
            except Breakdown as failure:
                self.failed.freeze(failure, self.t)

    def _step_afresh(self, y: Any, span: StepInterval) -> Any:
        """A step that shares no part of its graph with another, so that it can be recomputed."""
        self.plan.forget()
        return self.plan.step(self.field, y, span)

    def _probe_length(self, span: StepInterval) -> float:
        step = self.stepper.dt if isinstance(self.stepper, FixedStep) else self.stepper.proposal
        return max(1e-4 * min(span.length, step or span.length), 16 * math.ulp(span.end))

    def keep(self) -> None:
        """Add the present state to the output."""
        self.outputs.add(self.t, self.state, self.leader)
        if self.errors is not None:
            self.errors.add_output(self.state)

    @property
    def stats(self) -> dict[str, Any]:
        earlier, phases, stats = self.earlier, self.earlier.get("phase_seconds", {}), self.plan.stats
        spent = {
            "rejected_steps": self.stepper.rejected,
            **{name: int(stats.counts[name]) for name in ("repeated_steps", "evaluations")},
            **({"sweeps": stats.counts["sweeps"]} if stats.counts["sweeps"] else {}),
            "discarded": float(stats.counts["discarded"]),
            "seconds": time.perf_counter() - self._started,
        }
        return {
            "steps": self.steps,
            **{name: value + earlier.get(name, 0) for name, value in spent.items()},
            "phase_seconds": phases | {name: s + phases.get(name, 0) for name, s in stats.seconds.items()},
            "max_rank": self.max_rank,
            "failures": list(self.failed.entries),
            **self.rank_monitor.stats(),
            **({} if self.errors is None else self.errors.history),
            **({} if self.chosen is None else {"chosen": self.chosen}),
            **({} if self._log_norm is None else {"log_norm": self._log_norm.tolist()}),
        }

    def solution(self) -> Solution:
        """The output so far. If the run stopped between two output times, its last state is added."""
        return self.outputs.solution(self.t, self.state, self.stats)
