"""The plan for one field: what the steps of a state, or of one part of it, share."""

import copy
import functools
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..backends import buffers
from ..backends.maps import BoundOperators
from ..backends.placement import transfer
from ..backends.rows import Rows
from ..bases.basis import Space
from ..bases.metric import Metric
from ..equations.local import LocalEquation
from ..fields import Dependent, Field
from ..fields.dependent import HeldField
from ..formats import StepInterval, Working, format_of, to_public
from ..operators import Operator
from ..substeps import Exponential, InnerSolver, RungeKutta
from ..support.cache import Snapshot, entries_of
from ..support.control.modes import full_precision
from ..support.errors import Breakdown
from .branches import BranchExecutor
from .settings import Settings
from .sketching import SketchDraws
from .stats import Stats

T = TypeVar("T")
W = TypeVar("W", bound=Working)


class Shared(NamedTuple):
    """What all parts of a run have in common."""

    stats: Stats
    sketches: SketchDraws
    branches: BranchExecutor


class PartPlan:
    """Implements `Plan`. What it has derived from the field is dropped when the field changes.

    No result depends on what it keeps. The plan of a system or an ensemble has one for each part.
    """

    def __init__(self, integrator: Settings, shared: Shared) -> None:
        self.integrator, self.order, self.devices = integrator, integrator.order, integrator._devices
        self.oblique, self.widens = integrator.projection == "oblique", integrator.widest(1) is not None
        self.redraws = self.widens or integrator.sketching.resample
        self._functionals = integrator._functionals
        self.conserved_trees = self._functionals.trees if self._functionals else []
        self.holds_nonlinear_terms = not integrator._evaluates_whole_fields
        self.splits_systems = integrator._splits_systems
        self.stats, self.sketches, self.branches = self._shared = shared
        self.phase = self.stats.phase
        self.field: Any = None
        self._snapshot: Snapshot
        self._parts: dict[Hashable, PartPlan] = {}
        self._bound: dict[Hashable, BoundOperators] = {}
        self._constant: set[Operator] = set()
        self._prepared: dict[tuple[int, str, bool], tuple[Field, Any]] = {}
        self._checked: object = None
        self._has_stepped = False

    def use(self, field: Any) -> bool:
        """Make ``field`` that of the next steps. Return whether it is another one, or has changed."""
        if field is self.field and self._snapshot.is_current():
            return False
        self.field, self._snapshot = field, Snapshot(field)
        self._is_dependent = isinstance(field, Field) and any(isinstance(x, Dependent) for x in self._snapshot.modules)
        self.forget()
        return True

    def forget(self) -> None:
        """Drop all that was derived from the field."""
        operators = (x for x in self._snapshot.modules if isinstance(x, Operator))
        self._constant = {x for x in operators if x._is_constant()}
        self._prepared, self._checked = {}, None
        for bound in self._bound.values():
            bound.reset(self._constant)
        for plan in self._parts.values():
            plan.field = None

    def prepare(self, field: Field, make: Callable[[], tuple[T, bool]], name: str = "") -> T:
        """A format's form of ``field``, by ``name``. ``make`` returns it, and whether it can serve later steps too."""
        key, known = (id(field), name, torch.is_grad_enabled()), entries_of(self._prepared)
        if key in known:
            return known[key][1]
        prepared, reusable = make()
        if reusable and (field is self.field or known is not self._prepared):
            known[key] = field, prepared
        return prepared

    def space(self, side: int, rows: Rows, like: Tensor, number: int, metric: Metric | None = None) -> Space:
        """The space in which step ``number`` makes bases for blocks that resemble ``like``."""
        integrator, key = self.integrator, (side, rows, like.dtype, like.device)
        sketch = self.sketches.get(side, rows, like, integrator.widest(like.shape[-1]), number)
        functionals = None if self.conserved_trees else self._functionals
        conserved = functionals.vectors(side, rows, like, metric) if functionals else None
        if key not in self._bound:
            self._bound[key] = BoundOperators(self._constant)
        return Space(side, rows, sketch, integrator.orthogonalizer, self.oblique, conserved, metric, self._bound[key])

    def sparing_memory_at_first(self) -> AbstractContextManager[None]:
        """For work on blocks of passing widths, which is greatest in the first step."""
        return nullcontext() if self._has_stepped else buffers.frugal()

    def check_sketches(self, side: int, rows: Rows | None, rank: int, like: Tensor) -> None:
        self.integrator.sketching.check(side, rows, rank, like, placed=self.devices is not None)

    def for_unknown(self, name: str) -> "PartPlan":
        return self.for_part(name, lambda functionals: functionals.of_unknown(name, self.field.names))

    def for_part(self, key: Hashable, adapt: Callable[[Any], Any] | None = None) -> "PartPlan":
        """The plan of a part of the state. ``adapt`` gives its conserved functionals from those of the whole."""
        if key not in (parts := entries_of(self._parts)):
            integrator = self.integrator
            if self._functionals is not None and adapt is not None:
                integrator = copy.copy(integrator)
                integrator._functionals = adapt(self._functionals)
            parts[key] = PartPlan(integrator, self._shared)
        return parts[key]

    def for_stages(self, accuracy: float | None) -> "PartPlan":
        """The plan that solves the stages of this unknown of a system under `IMEX`, to the relative ``accuracy``."""
        if (key := ("stages", accuracy is None)) not in (parts := entries_of(self._parts)):
            parts[key] = PartPlan(self.integrator._for_stages(accuracy is not None), self._shared)  # type: ignore[attr-defined]
        parts[key].integrator._accuracy = accuracy  # type: ignore[attr-defined]
        return parts[key]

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

    def advance(self, field: Any, y: W, span: StepInterval, predicts: bool = True) -> W:
        """The step itself. `Dependent` terms are held at its middle, which a second-order method first ``predicts``."""
        span = span if span.plan is self else span._replace(plan=self)
        if self._is_dependent:
            whole, start, half = field, to_public(y), span.halves()[0]
            middle = functools.cache(lambda: to_public(self.advance(whole, y, half, predicts=False)))

            def field_of(term: Dependent) -> Field:
                seen = middle() if predicts and self.order > 1 and term.predict is None else start
                return term.at(span.middle, seen, half.length)

            with self.phase("coefficients"):
                field = HeldField(whole, start._modes, field_of)
        result, self._has_stepped = format_of(y).step(self, field, y, span), True
        return result

    def apply_method(self, field: Any, y: W, span: StepInterval) -> W:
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
        """`solve` for a system's tensors, which have no linear part to treat exactly. Evaluations are not counted."""
        solver, equation = self.integrator.substeps, equation.during(span.window)
        equation.is_coupling = True
        return (RungeKutta() if isinstance(solver, Exponential) else solver)(equation, block, span)
