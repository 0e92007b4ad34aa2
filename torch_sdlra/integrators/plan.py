"""The plan of a run: all that its steps share, apart from the state."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..backends.placement import transfer
from ..backends.products import BoundOperators
from ..backends.rows import Rows
from ..bases.basis import Space
from ..bases.metric import Metric
from ..equations.local import LocalEquation
from ..fields import Dependent, Field, System
from ..fields.base import tensor_weights
from ..fields.dependent import hold_coefficients
from ..formats import StepInterval, Working, format_of, to_public
from ..operators import Operator
from ..substeps import Exponential, InnerSolver, RungeKutta
from ..support import deferred
from ..support.cache import Snapshot, assume_unchanged, compare_again
from ..support.errors import Breakdown
from ..support.first_order import has_derivative
from ..support.modes import full_precision
from .branches import BranchExecutor
from .monitors import StabilityMonitor
from .replay import Replayer
from .settings import Settings
from .sketching import SketchDraws
from .stats import Stats
from .zero_parameters import has_zero_weight, with_faint_weights

T = TypeVar("T")
W = TypeVar("W", bound=Working)


class StepPlan:
    """Takes the steps of one run. It owns the sketches, the bound operators, the statistics and the monitor.

    What it has derived from the field is dropped when the field changes. No result depends on what it keeps. The plan
    of a system or an ensemble has one for each part, which shares the sketches and the statistics of its ``parent``.
    ``duration`` is the length of the run in time, if that is known.
    """

    def __init__(
        self,
        integrator: Settings,
        parent: StepPlan | None = None,
        stats: Stats | None = None,
        duration: float = math.inf,
    ) -> None:
        self.integrator, self.order, self.devices = integrator, integrator.order, integrator._devices
        self.oblique, self.widens = integrator.projection == "oblique", integrator.widest(1) is not None
        self.redraws = self.widens or integrator.sketching.resample
        self._functionals = integrator._functionals
        self.conserved_trees = self._functionals.trees if self._functionals else []
        self.holds_nonlinear_terms = not integrator._evaluates_whole_fields
        self.stats: Stats = parent.stats if parent else stats or Stats()
        self.sketches: SketchDraws = parent.sketches if parent else SketchDraws(integrator.sketching)
        self.branches: BranchExecutor = parent.branches if parent else BranchExecutor(self.devices)
        self.phase = self.stats.phase
        self.field: Any = None
        self._snapshot: Snapshot
        self._monitor, self._speculation = StabilityMonitor(integrator), deferred.Speculation()
        self.replayer = Replayer(integrator, self.stats, self._drop_prepared, duration)
        self._parts: dict[Hashable, StepPlan] = {}
        self._bound: dict[Hashable, BoundOperators] = {}
        self._constant: set[Operator] = set()
        self._prepared: dict[tuple[str, bool], Any] = {}
        self._checked: object = None
        self._settings: object = None

    def serves(self, integrator: Settings) -> bool:
        """Whether it was made for ``integrator`` with the settings that it has now."""
        return integrator is self.integrator and self._settings == _identify(integrator)

    def use(self, field: Any) -> bool:
        """Make ``field`` that of the next steps. Return whether it is another one, or has changed."""
        if field is self.field and self._snapshot.is_current():
            return False
        self.field, self._snapshot = field, Snapshot(field)
        self._is_dependent = isinstance(field, Field) and any(isinstance(x, Dependent) for x in self._snapshot.modules)
        self._weights = [(x, x.detach().clone()) for x in tensor_weights(self._snapshot.modules)]
        self.forget()
        return True

    def notice_weights(self) -> None:
        """A callback may have changed a weight through ``.data``, and the terms hold products of the weights."""
        if self.field is not None and not all(torch.equal(*pair) for pair in self._weights):
            self.field = None

    def forget(self) -> None:
        """Drop all that was derived from the field."""
        operators = (x for x in self._snapshot.modules if isinstance(x, Operator))
        self._constant = {x for x in operators if x._is_constant()}
        self._prepared, self._checked = {}, None
        self._has_zero_weight = torch.is_grad_enabled() and has_zero_weight(self._snapshot.modules)
        self.replayer.reset(self._snapshot.modules, self._snapshot.tensors)
        for bound in self._bound.values():
            bound.reset(self._constant)
        for plan in self._parts.values():
            plan.field = None

    def _drop_prepared(self) -> None:
        self._prepared = {}
        for plan in self._parts.values():
            plan._drop_prepared()

    def saved_budget(self) -> dict[str, Any]:
        """What decides which of the next steps are replayed, for a checkpoint."""
        return self.replayer.budget.saved() if self.field is not None and self._snapshot.is_current() else {}

    def prepare(self, field: Field, make: Callable[[], tuple[T, bool]], name: str = "") -> T:
        """A format's form of ``field``, by ``name``. ``make`` returns it, and whether it can serve later steps too."""
        mode = name, torch.is_grad_enabled()
        if field is self.field and mode in self._prepared:
            return self._prepared[mode]
        prepared, reusable = make()
        if field is self.field and reusable:
            self._prepared[mode] = prepared
        return prepared

    def space(self, side: int, rows: Rows, like: Tensor, number: int, metric: Metric | None = None) -> Space:
        """The space in which step ``number`` makes bases for blocks that resemble ``like``."""
        integrator, key = self.integrator, (side, rows, like.dtype, like.device)
        sketch = self.sketches.get(side, rows, like, integrator.widest(like.shape[-1]), number)
        conserved = (
            self._functionals.vectors(side, rows, like, metric)
            if self._functionals and not self.conserved_trees
            else None
        )
        if key not in self._bound:
            self._bound[key] = BoundOperators(self._constant)
        return Space(side, rows, sketch, integrator.orthogonalizer, self.oblique, conserved, metric, self._bound[key])

    def check_sketches(self, side: int, rows: Rows | None, rank: int, like: Tensor) -> None:
        self.integrator.sketching.check(side, rows, rank, like, placed=self.devices is not None)

    def for_unknown(self, name: str) -> StepPlan:
        return self.for_part(name, lambda functionals: functionals.of_unknown(name, self.field.names))

    def for_part(self, key: Hashable, adapt: Callable[[Any], Any] | None = None) -> StepPlan:
        """The plan of a part of the state. ``adapt`` gives its conserved functionals from those of the whole."""
        if key not in self._parts:
            integrator = self.integrator
            if self._functionals is not None and adapt is not None:
                integrator = copy.copy(integrator)
                integrator._functionals = adapt(self._functionals)
            self._parts[key] = StepPlan(integrator, self)
        return self._parts[key]

    def check(self, field: Any, y: Any, name: str) -> None:
        """`Integrator.check`, unless it has passed for this field and a state like the public ``y``."""
        self.use(field)
        form = type(y), format_of(y).describe(y), y.shape, y.rank, y.dtype, y.device, y.distributed
        if form != self._checked:
            self.integrator.check(field, y, name)
            self._checked = form

    def canonicalize(self, y: Any, name: str, number: int) -> Any:
        """The working form of the public state ``y`` before step ``number``."""
        with full_precision(y.dtype):
            return format_of(y).canonicalize(self, y, name, number)

    def step(self, field: Any, y: W, span: StepInterval) -> W:
        """The working state at the end of ``span``. A failure is a `Breakdown`."""
        if self.use(field):
            y.forget()

        def watched() -> W:
            result, format = self.advance(field, y, span), format_of(y)
            if norms := format.norms(y) + format.norms(result):
                deferred.on_success(functools.partial(self._observe, y, result, span), torch.stack(norms))
            return result

        like = y.parts()[0]
        with full_precision(like.dtype):
            if replayed := self.replayer.step(functools.partial(self.advance, field), y, span):
                result, norms = replayed
                if half := len(norms) // 2:
                    self._monitor.observe(field, y, result, span, norms[:half], norms[half:])
                return result
            return self._run_speculatively(watched, like.device, y.forget)

    def step_alone(self, field: Any, y: Any, span: StepInterval) -> Any:
        """`step` from a public state, after user code that may have changed the field by any means."""

        def whole() -> Any:
            self.use(field)
            if not self._snapshot.has_same_values() or not self._is_reusable():
                self.forget()
            self.check(field, y, "y")
            return self.step(field, self.canonicalize(y, "y", span.number), span)

        self._settings = _identify(self.integrator)
        with assume_unchanged():
            return self._run_speculatively(whole, y.device, self.forget)

    def _is_reusable(self) -> bool:
        """False if the field has a graph that a backward pass may have freed, or operators with unlisted data."""
        hidden = any(isinstance(x, Operator) and x not in self._constant for x in self._snapshot.modules)
        return not hidden and not any(has_derivative(x) for x in self._snapshot.tensors)

    def _run_speculatively(self, step: Callable[[], T], device: torch.device, forget: Callable[[], None]) -> T:
        """Read the checks at once on a CPU, and if the rank may change or the rows are distributed: both branch."""
        if device.type not in deferred.SPECULATIVE_DEVICES or self.widens or self._is_distributed():
            return step()
        counts = self.stats.counts.copy()

        def undo() -> None:
            self.stats.counts = counts
            compare_again()
            forget()

        return self._speculation.run(step, undo)

    @staticmethod
    def _is_distributed() -> bool:
        return torch.distributed.is_available() and torch.distributed.is_initialized()

    def _observe(self, before: Working, after: Working, span: StepInterval, norms: np.ndarray) -> None:
        self._monitor.observe(self.field, before, after, span, *norms.reshape(2, -1).tolist())

    def advance(self, field: Any, y: W, span: StepInterval, predicts: bool = True) -> W:
        """The step itself. `Dependent` terms are held at its middle, which a second-order method first ``predicts``."""
        span = span._replace(plan=self)
        if self._is_dependent:
            whole, start, half = field, to_public(y), span.halves()[0]
            middle = functools.cache(lambda: to_public(self.advance(whole, y, half, predicts=False)))

            def field_of(term: Dependent) -> Field:
                seen = middle() if predicts and self.order > 1 and term.predict is None else start
                return term.at(span.middle, seen, half.length)

            with self.phase("coefficients"):
                field = hold_coefficients(whole, start._modes, field_of)
        if self._has_zero_weight and not self.widens and not isinstance(field, System):
            field = with_faint_weights(field, y, span)
        return format_of(y).step(self, field, y, span)

    def apply_method(self, field: Field, y: W, span: StepInterval) -> W:
        """Let the integrator take the step, and add its advice to a failure."""
        try:
            return self.integrator._take_step(field, y, span)
        except Breakdown as failure:
            failure.cure += self.integrator.advice(failure)
            raise

    def solve(self, solver: InnerSolver, equation: LocalEquation, block: Tensor, span: StepInterval) -> Tensor:
        """``block`` at the end of ``span``, by an inner solver."""
        equation = equation.during(span.window)
        if span.active is not None:
            span = span._replace(active=transfer(span.active, block.device))
        result = solver(equation, block, span)
        self.stats.count("evaluations", equation.evaluations)
        return result

    def solve_explicitly(self, equation: LocalEquation, block: Tensor, span: StepInterval) -> Tensor:
        """`solve` for an equation that has no linear part to treat exactly. Its evaluations are not counted."""
        solver = self.integrator.substeps
        return (RungeKutta() if isinstance(solver, Exponential) else solver)(equation.during(span.window), block, span)


def _identify(integrator: Settings) -> object:
    return integrator.settings(), integrator.sketching, integrator.substeps, integrator._functionals
