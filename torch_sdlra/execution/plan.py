"""The plan of a run: it takes the steps, and watches them."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..fields import System
from ..formats import StepInterval, Working, format_of, to_public
from ..operators import Operator
from ..support.autodiff.first_order import has_derivative
from ..support.autodiff.nudges import Nudges
from ..support.cache import assume_unchanged, compare_again, contents
from ..support.checks import has_values
from ..support.control import deferred, randomness
from ..support.control.modes import full_precision
from ..support.errors import Breakdown, StabilityWarning, warn
from ..support.internals import transforms, without_function_modes
from . import coupling
from .allowance import Allowance
from .branches import BranchExecutor
from .executors import Executors
from .monitors import StabilityMonitor
from .nudging import Nudging, Probes
from .part_plan import PartPlan, Shared
from .settings import Settings
from .sketching import SketchDraws
from .stats import Stats
from .zero_parameters import ZeroParameter, find_trained_tensors, find_zero_parameters

W = TypeVar("W", bound=Working)
_UNCHECKED = nullcontext()


class _Result(NamedTuple):
    """The ``working`` form of the state that `StepPlan.step_alone` returned, with its ``tensors`` and their copies."""

    working: Any
    tensors: list[Tensor]
    copies: list[Tensor]

    @classmethod
    def of(cls, public: Any, working: Any) -> _Result | None:
        """None for a state with a gradient, whose graph must not be kept alive."""
        tensors = _tensors_of(public)
        return None if any(x.requires_grad for x in tensors) else cls(working, tensors, [x.clone() for x in tensors])

    def is_unchanged(self, y: Any) -> bool:
        tensors = _tensors_of(y)
        if len(tensors) != len(self.tensors) or not all(map(operator.is_, tensors, self.tensors)):
            return False
        alike = all(
            (x.dtype, x.device, x.requires_grad) == (c.dtype, c.device, False)
            for x, c in zip(tensors, self.copies, strict=True)
        )
        return alike and all(map(torch.equal, tensors, self.copies))


def _tensors_of(y: Any) -> list[Tensor]:
    """Those of a public state, its weights among them."""
    if isinstance(y, dict):
        return [x for value in y.values() for x in ([value] if isinstance(value, Tensor) else _tensors_of(value))]
    return [x for x in contents(y) if isinstance(x, Tensor)]


class StepPlan(PartPlan):
    """The plan of a whole state. It owns the statistics, the sketches, the executors and the monitor."""

    def __init__(self, integrator: Settings, stats: Stats | None = None) -> None:
        stats, devices = stats or Stats(), integrator._devices
        executors = Executors(stats, integrator.widest(1) is not None, _obstacle(integrator))
        super().__init__(
            integrator, Shared(stats, SketchDraws(integrator.sketching), BranchExecutor(devices), executors)
        )
        self._monitor, self._settings = StabilityMonitor(integrator), _identify(integrator)
        self._doubts_values, self._is_new = False, True
        self._last: _Result | None = None
        self._last_end = math.nan
        self._zeros: list[ZeroParameter] | None = None
        self._nudging: Nudging | None = None

    def serves(self, integrator: Settings) -> bool:
        """Whether it was made for ``integrator`` with the settings that it has now."""
        return integrator is self.integrator and self._settings == _identify(integrator)

    def notice_changes(self) -> None:
        """After a callback, which may have changed the field by any means."""
        if self.field is not None and not self.refresh_bindings():
            compare_again()
            self._doubts_values = True

    def saved_allowance(self) -> dict[str, Any]:
        """What decides which of the next steps are replayed, for a checkpoint."""
        return self.executors.recorded.allowance.saved()

    def restart(self, saved_allowance: dict[str, Any] | None = None) -> None:
        """Go on as a new run would, or as a saved one."""
        self.executors.recorded.allowance = Allowance.restored(saved_allowance)
        self._nudging = None

    def postpone_replay(self, steps: int) -> None:
        """For a run whose next ``steps`` may be the only ones of their shape."""
        self.executors.recorded.allowance.pause = steps

    def forget(self) -> None:
        super().forget()
        self._zeros = None

    def canonicalize(self, y: Any, name: str, number: int) -> Any:
        self._note_partition(y)
        return super().canonicalize(y, name, number)

    def begin(self, y: Any, name: str, number: int) -> Any:
        """`canonicalize` for the start of a run, whose trained factors may be zero."""
        working = self.canonicalize(y, name, number)
        if not _may_nudge() or self._nudging is not None:
            return working

        def work(y: Any, nudges: Nudges) -> Any:
            with nudges.active():
                return self.canonicalize(y, name, number)

        self._nudging = Nudging()
        nudges = self._nudging.choose_for_start(y, working, Probes(work, self.stats), self._find_zeros())
        return working if nudges is None else work(y, nudges)

    def _find_zeros(self) -> list[ZeroParameter]:
        if self._zeros is None:
            with without_function_modes():
                self._zeros = find_zero_parameters(find_trained_tensors(self.binding(self.field).structure))
        return self._zeros

    def _note_partition(self, y: Any) -> None:
        if y.distributed:
            self.executors.branches, self.executors.obstacle = True, "the rows are distributed among processes"

    def step(self, field: Any, y: W, span: StepInterval) -> W:
        """The working state at the end of ``span``. A failure is a `Breakdown`."""
        if self.use(field):
            y.forget()
        span, parts = StepInterval(*span[:-1], self), y.parts()

        def watched() -> W:
            if self._doubts_values and not self._snapshot.has_same_values():  # Here a GPU need not wait for it.
                self.forget()
                y.forget()
            if self.widens and self.integrator._steps_in_pieces(y) and not self._monitor.needs_step(span.number):
                return self.advance(field, y, span)  # The norms would be one more piece.
            result, norms = self._run_whole(_advance_and_measure, field, span, y)
            if norms is not None:
                deferred.on_success(functools.partial(self._observe, y, result, span), norms)
            return result

        with full_precision(parts[0].dtype), self._checking_randomness() if self._is_new else _UNCHECKED:
            nudges = self._choose_nudges(y, span) if self._zeros != [] and _may_nudge() else None
            with _UNCHECKED if nudges is None else self._nudged(y, nudges):
                result = self.executors.run_step(watched, parts, y.forget)
        if nudges is not None:
            result.forget()
        if (self._is_dependent or (self.splits_systems and isinstance(field, System))) and coupling.is_due(span.number):
            self._check_coupling(y, result, span)
        self._doubts_values = False
        self.integrator._warn_after_step(span)
        return result

    def _check_coupling(self, before: Working, after: Working, span: StepInterval) -> None:
        if StabilityWarning not in self.stats.given and self.can_inspect(after):
            with self.stats.apart(), full_precision(after.parts()[0].dtype), torch.random.fork_rng([]):
                message = coupling.describe_stiffness(self.field, before, after, span)
            if message:
                self.stats.given.add(StabilityWarning)
                warn(message, StabilityWarning)

    def _choose_nudges(self, y: Working, span: StepInterval) -> Nudges | None:
        if not (zeros := self._find_zeros()):
            return None
        nudging = self._nudging = self._nudging or Nudging()

        def work(y: Any, nudges: Nudges) -> Any:
            with self._nudged(y, nudges), self.executors.inlining():
                return self.advance(self.field, y, span)

        widen = functools.partial(self.canonicalize, name="the state", number=span.number)
        return nudging.choose_for_step(zeros, y, span.number, Probes(work, self.stats), widen)

    @contextmanager
    def _nudged(self, y: Working, nudges: Nudges) -> Iterator[None]:
        """Nothing that is derived from the field passes into the block or out of it."""
        y.forget()
        try:
            with nudges.active():
                yield
        finally:
            y.forget()

    def can_inspect(self, y: Working) -> bool:
        """Whether the values of ``y`` can be read, which `torch.func` and meta tensors prevent."""
        return not transforms() and has_values(y.parts()[0])

    def inspect(self, function: Callable[..., Tensor], y: Working, span: StepInterval, recordable: bool) -> Tensor:
        """``function(field, span, y)`` between two steps. The statistics do not count it."""
        replays = recordable and self.executors.choose(y.parts()) is None and self.stats.counts["replayed_steps"]
        with self.stats.apart(), full_precision(y.parts()[0].dtype), _UNCHECKED if replays else self.without_replay():
            return self._run_whole(function, self.field, span._replace(plan=self), y)

    @contextmanager
    def _checking_randomness(self) -> Iterator[None]:
        """In the first step. A random field is warned of, and takes the blame for a failure."""
        check, self._is_new = randomness.RandomnessCheck(), False
        token = randomness.active_check.set(None if transforms() else check)
        try:
            yield
        except Breakdown as failure:
            if culprit := check.find_culprit():
                failure.cause, failure.cure = culprit, f"{randomness.CURE}."
            raise
        finally:
            randomness.active_check.reset(token)
        if culprit := check.find_culprit():
            warn(f"{culprit}. {randomness.CURE}", RuntimeWarning)

    def step_alone(self, field: Any, y: Any, span: StepInterval) -> Any:
        """`step` between public states, after user code that may have changed the field and ``y`` by any means."""

        def from_scratch() -> Any:
            self.use(field)
            if not self._snapshot.has_same_values() or not self._is_reusable():
                self.forget()
            self.check(field, y, "y")
            return self.step(field, self.begin(y, "y", span.number), span)

        last, self._last, replayed = self._last, None, self.stats.counts["replayed_steps"]
        if not math.isclose(span.start, self._last_end):
            self.restart()
        with assume_unchanged():
            if self.refresh_bindings() and field is self.field and last is not None and last.is_unchanged(y):
                result = self.step(field, last.working, span)
            else:
                self._note_partition(y)
                eager = self.executors.choose(y.parts())
                result = self.executors.run_without_replay(from_scratch, self.forget) if eager else from_scratch()
        public, self._last_end = to_public(result), span.end
        if self.stats.counts["replayed_steps"] > replayed:
            self._last = _Result.of(public, result)
        return public

    def _is_reusable(self) -> bool:
        """False if the field has a graph that a backward pass may have freed, or operators with unlisted data."""
        hidden = any(isinstance(x, Operator) and x not in self._constant for x in self._snapshot.modules)
        return not hidden and not any(has_derivative(x) for x in self._snapshot.tensors)

    def _observe(self, before: Working, after: Working, span: StepInterval, norms: np.ndarray) -> None:
        self._monitor.observe(self.field, before, after, span, *norms.reshape(2, -1).tolist())


def _advance_and_measure(field: Any, span: StepInterval, y: W) -> tuple[W, Tensor | None]:
    result = span.plan.advance(field, y, span)
    return result, span.plan.run(_measure, field, span, y, result)


def _measure(field: Any, span: StepInterval, *states: Working) -> Tensor | None:
    """The norms of the matrices in ``states``, for the monitor."""
    norms = [norm for y in states for norm in format_of(y).norms(y)]
    return torch.stack(norms) if norms else None


def _may_nudge() -> bool:
    return torch.is_grad_enabled() and not transforms()


def _obstacle(integrator: Settings) -> str | None:
    if integrator.sketching.resample:
        return "resample=True draws other sketches at each step"
    if len(set(integrator._devices or ())) > 1:
        return "a CUDA graph lies on one device, and devices= names two"
    return None


def _identify(integrator: Settings) -> object:
    return integrator.settings(), integrator.sketching, integrator.substeps, integrator._functionals
