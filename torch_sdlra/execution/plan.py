"""The plan of a run: it takes the steps, and watches them."""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..backends import buffers, kernels
from ..diagnostics import coupling
from ..diagnostics.stability import StabilityMonitor
from ..fields import System
from ..formats import StepInterval, Working, format_of, to_public
from ..operators import Operator
from ..support.autodiff.first_order import has_derivative
from ..support.autodiff.nudges import Nudges
from ..support.cache import assume_unchanged, compare_again
from ..support.control import randomness
from ..support.control.modes import full_precision
from ..support.control.reads import require_readable
from ..support.errors import Breakdown, warn
from ..support.internals import transforms, without_function_modes
from .branches import BranchExecutor
from .nudging import Nudging, Probes
from .part_plan import PartPlan, Shared
from .settings import Settings
from .sketching import SketchDraws
from .stats import Stats
from .zero_parameters import ZeroParameter, find_trained_tensors, find_zero_parameters

W = TypeVar("W", bound=Working)
_UNCHECKED = nullcontext()


class _LastResult(NamedTuple):
    """A small matrix that `step` has returned, with its working form. The next call most often gets it back."""

    state: Any
    working: Any
    copies: list[Tensor]

    @classmethod
    def of(cls, state: Any, working: Any) -> "_LastResult | None":
        parts = working.parts()
        if not (format_of(working).is_matrix and kernels.suits(*parts)) or any(state.metrics) or state.distributed:
            return None
        is_small = parts[0].numel() + parts[2].numel() < buffers.LARGE_ENTRIES
        return cls(state, working, list(map(Tensor.clone, state._buffers.values()))) if is_small else None

    def stands_for(self, y: Any) -> bool:
        """Whether ``y`` is that state, and nothing has changed it."""
        if y is not self.state or len(parts := list(y._buffers.values())) != 3:
            return False
        is_shared = parts[0] is self.working.left.vectors and kernels.suits(self.copies[0], *parts)
        return is_shared and all(map(torch.equal, parts, self.copies))


class StepPlan(PartPlan):
    """The plan of a whole state. It owns the statistics, the sketches, the branches and the monitors."""

    def __init__(self, integrator: Settings, stats: Stats | None = None) -> None:
        shared = Shared(stats or Stats(), SketchDraws(integrator.sketching), BranchExecutor(integrator._devices))
        super().__init__(integrator, shared)
        self._monitor = StabilityMonitor(integrator._stability_limit, integrator._monitors_waves, integrator.substeps)
        self._settings, self._is_new, self._last_end = _identify(integrator), True, math.nan
        self._may_have_changed = False
        self._zeros: list[ZeroParameter] | None = None
        self._nudging: Nudging | None = None
        self._last: _LastResult | None = None

    def serves(self, integrator: Settings) -> bool:
        """Whether it was made for ``integrator`` with the settings that it has now."""
        return integrator is self.integrator and self._settings == _identify(integrator)

    def notice_changes(self) -> None:
        """After a callback, which may have changed the field by any means. The next step looks."""
        compare_again()
        self._may_have_changed = True

    def _bind(self, field: Any) -> bool:
        """`use`, which here also sees writes to ``.data``. Return whether all derived from the field was dropped."""
        is_new = self.use(field)
        if not (self._snapshot.has_same_values() and self._is_reusable):
            self.forget()
            return True
        return is_new

    def restart(self) -> None:
        """Go on as a new run would."""
        self._nudging = None

    def forget(self) -> None:
        super().forget()
        self._zeros = None
        # A backward pass may free the graph of the field, and a user's operator may hold data that it does not list.
        hidden = any(isinstance(x, Operator) and x not in self._constant for x in self._snapshot.modules)
        self._is_reusable = not hidden and not any(map(has_derivative, self._snapshot.tensors))

    def begin(self, y: Any, name: str, number: int) -> Any:
        """`canonicalize` for the start of a run, whose trained factors may be zero."""
        require_readable()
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
                self._zeros = find_zero_parameters(find_trained_tensors(self.field))
        return self._zeros

    def step(self, field: Any, y: W, span: StepInterval) -> W:
        """The working state at the end of ``span``. A failure is a `Breakdown`."""
        if self._bind(field) if self._may_have_changed else field is not self.field and self.use(field):
            y.forget()
        span, self._may_have_changed = StepInterval(*span[:-1], self), False
        with full_precision(y.parts()[0].dtype):
            with self._checking_randomness() if self._is_new else _UNCHECKED:
                nudges = self._choose_nudges(y, span) if self._zeros != [] and _may_nudge() else None
                with _UNCHECKED if nudges is None else self._nudged(y, nudges):
                    result = self.advance(field, y, span)
            if nudges is not None:
                result.forget()
            self._monitor.observe(field, y, result, span)
            if self._is_dependent or (self.splits_systems and isinstance(field, System)):
                coupling.warn_if_stiff(field, y, result, span)
        return result

    def _choose_nudges(self, y: Working, span: StepInterval) -> Nudges | None:
        if not (zeros := self._find_zeros()):
            return None
        nudging = self._nudging = self._nudging or Nudging()

        def work(y: Any, nudges: Nudges) -> Any:
            with self._nudged(y, nudges):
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
        if not math.isclose(span.start, self._last_end):
            self.restart()
        last, self._last = self._last, None
        with assume_unchanged():
            if self._bind(field) or last is None or not last.stands_for(y):
                self.check(field, y, "y")
                start = self.begin(y, "y", span.number)
            else:
                start = last.working
                start.forget()
            result = to_public(end := self.step(field, start, span))
        self._last_end, self._last = span.end, _LastResult.of(result, end)
        return result


def _may_nudge() -> bool:
    return torch.is_grad_enabled() and not transforms()


def _identify(integrator: Settings) -> object:
    return integrator.settings(), integrator.sketching, integrator.substeps, integrator._functionals
