"""What all integrators share: the settings, the start of a step, and the substeps."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..blocks import buffers
from ..blocks.placement import transfer
from ..blocks.rows import Rows
from ..fields import Field
from ..fields.base import core_equation, factor_equation
from ..fields.restricted import Restricted
from ..fields.system import System, as_equation
from ..fields.tangent import slope_equation
from ..fields.unseen import has_idle_directions, informed
from ..fields.validation import check_fit
from ..orthogonalize import METHODS, SKETCHED
from ..states import truncation
from ..states.basis import Basis, Space
from ..states.bundle import Bundle, Coupled
from ..states.factored import Factored
from ..states.formats import as_state, published
from ..states.lowrank import Partition
from ..states.metric import Metric, Metrics
from ..states.solution import Solution
from ..states.trees import TreeTensor
from ..states.trees.rooted import Rooted
from ..substeps import InnerSolver, RungeKutta, Span
from ..support import ahead, checks
from ..support.derived import settled, unsettle
from ..support.errors import Breakdown, IntegrationError
from ..support.modes import full_precision
from . import coupled
from .branches import Branches
from .sketching import Sketching
from .tally import Tally
from .trees import step as trees
from .trees.sweep import Sweep
from .watch import Watch

T = TypeVar("T")


class Integrator:
    """One step of dynamical low-rank approximation. A subclass writes its algorithm in `advance`.

    Args:
        sketch: ``"auto"``, ``"gaussian"``, ``"srht"``, ``"sparse_sign"``, ``"multi"``, a `Sketch`, None for
            classical DLRA, or a pair of these for the two sides.
        sketch_size: the rows of each sketch; by default about four times the width of the basis.
        projection: ``"orthogonal"``, which gives the classical result, or ``"oblique"``, which does not.
        orthogonalizer: a method of `orthogonalize`.
        resample: draw new sketches at each step.
        seed: determines all sketches.
        substeps: the inner solver; by default `RungeKutta`.
    """

    order, keeps_rank = 1, True

    def __init__(
        self,
        *,
        sketch: Any = "auto",
        sketch_size: int | None = None,
        projection: str = "orthogonal",
        orthogonalizer: str = "auto",
        resample: bool = False,
        seed: int = 0,
        substeps: InnerSolver | None = None,
    ) -> None:
        self.sketching = Sketching(sketch, sketch_size, resample, seed)
        self.projection = checks.choice(projection, "projection", ("orthogonal", "oblique"))
        self.orthogonalizer = checks.choice(orthogonalizer, "orthogonalizer", METHODS)
        if self.sketching.choices == (None, None) and (projection == "oblique" or orthogonalizer in SKETCHED):
            needy = "projection='oblique'" if projection == "oblique" else f"orthogonalizer={orthogonalizer!r}"
            raise ValueError(f"{needy} needs a sketch, but sketch is None; use sketch='auto'")
        if substeps is not None and not isinstance(substeps, InnerSolver):
            raise TypeError(f"substeps must be RungeKutta(), Odeint(method) or Exponential(), not {substeps!r}")
        self.substeps = substeps or RungeKutta()
        self.branches, self.tally, self.steps_taken = Branches(), Tally(), 0
        self.new_run()

    def new_run(self) -> None:
        """Forget what was seen and said in earlier steps. No result depends on it."""
        self.watch, self._runner = Watch(), ahead.Runner()
        self._members: dict[str, Integrator] = {}

    def member(self, name: str) -> Integrator:
        """This integrator for one unknown of a system, with a watch of its own."""
        if name not in self._members:
            self._members[name] = copy.copy(self)
        vars(self._members[name]).update(
            {k: x for k, x in vars(self).items() if k != "watch" and not k.startswith("_")}
        )
        return self._members[name]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.new_run()

    def advance(self, field: Field, y: Factored, span: Span) -> Factored:
        raise NotImplementedError

    def advance_tree(self, begin: Callable[[], Sweep], y: Rooted, span: Span) -> Sweep:
        """The step on a tree, in a sweep that ``begin`` makes. A class that does not define both refuses trees."""
        raise NotImplementedError

    def step(self, field: Any, t: float, y: Any, dt: float) -> Any:
        """The state at ``t + dt``. ``y`` is left as it is. ``steps_taken`` numbers the redrawn sketches."""
        y = as_state(y, "y")
        field, t, dt = as_equation(field), checks.real(t, "t"), checks.positive(dt, "dt")
        if t + dt == t:
            raise ValueError(f"dt = {dt} is lost in rounding at t = {t}; use a larger step")

        def whole() -> Any:
            self.check(field, y, "y")
            return self.take(field, self.start(y, "y", self.steps_taken), Span(t, t + dt, self.steps_taken))

        try:
            with settled():
                result = self.hastened(whole, y.distributed)
        except Breakdown as failure:
            raise IntegrationError(failure.describe(t), Solution.of([t], [y], {})) from None
        self.steps_taken += 1
        return published(result)

    def hastened(self, step: Callable[[], T], distributed: bool, forget: Callable[[], None] = lambda: None) -> T:
        """``step()``, run ahead of its checks. A rank that may change needs them at once, and so do processes."""
        if distributed or self.widest(1) is not None:
            return step()
        counts = self.tally.counts.copy()

        def undo() -> None:
            self.tally.counts = counts
            unsettle()
            forget()

        return self._runner(step, undo)

    def check(self, field: Any, y: Any, name: str) -> None:
        """Refuse a field, a state and settings that do not fit together."""
        y = as_state(y, name)
        if isinstance(y, Bundle) or isinstance(field, System):
            return coupled.check(field, y, name)
        if isinstance(y, TreeTensor):
            return trees.check(self, field, y, name)
        checks.check_dtype(y.dtype, name)
        placed = self.branches.devices is not None
        if placed and y.distributed:
            raise ValueError(f"devices cannot be combined with a row-distributed {name}; give each process one device")
        with full_precision(y.dtype):
            check_fit(field, y, name, placed)
        for side, rows in enumerate(y.partition):
            self.sketching.check(side, rows, min(y.rank, rows.total), y.core, placed)

    def start(self, y: Any, name: str, number: int = 0) -> Any:
        """Bases for any factors. Those that a step has made are taken over bit for bit."""
        if isinstance(y, Bundle):
            return coupled.start(self, y, name, number)
        if isinstance(y, TreeTensor):
            with full_precision(y.dtype):
                return trees.start(y, name)
        left, core, right = y.factors()
        first, second = self.branches.devices or (core.device, core.device)
        left, core, right = transfer(left, first), transfer(core, first), transfer(right, second)
        checks.check_finite(core, name)
        try:
            with full_precision(core.dtype):
                state = Factored.adopt(left, core, right, self._spaces(y.partition, y.metrics, (left, right), number))
                if state.left.width != state.right.width:
                    state = truncation.truncate(state, lambda values, *_: values.shape[-1])
        except Breakdown:
            checks.check_finite(left, name)
            checks.check_finite(right, name)
            raise
        if not ahead.holds(lambda core: np.isfinite(core).all(), state.core):
            raise ValueError(f"the product of {name}'s factors overflows {core.dtype}; rescale the problem")
        return state

    def take(self, field: Any, y: Any, span: Span) -> Any:
        """`advance` with this step's sketches."""
        if isinstance(y, Coupled):
            return coupled.take(self, field, y, span)
        try:
            with full_precision(y.parts()[0].dtype):
                if isinstance(y, Rooted):
                    return trees.take(self, field, y, span)
                y = self.sketched(y, span)
                result = _held(self.grow(field, y, span), y, span.active)
                self.watch.growth(field, y, result, span, self.substeps)
                return result
        except Breakdown as failure:
            failure.cure += self.advice(failure)
            raise

    def grow(self, field: Field, y: Factored, span: Span) -> Factored:
        """`advance`, with what goes before and after it."""
        return self.advance(field, self.informed(field, y, span), span)

    def informed(self, field: Field, y: Factored, span: Span) -> Factored:
        """``y``, with its directions of zero weight chosen from the field."""
        if not has_idle_directions(y):
            return y
        with self.tally.phase("basis update"), buffers.frugal() if span.number == 0 else nullcontext():
            return informed(field, span.middle, span.length, y, span.active)

    def sketched(self, y: Factored, span: Span) -> Factored:
        """``y`` with the sketches that suit its width at this step."""
        metrics = y.left.space.metric, y.right.space.metric
        left, right = self._spaces((y.left.rows, y.right.rows), metrics, (y.left.vectors, y.right.vectors), span.number)
        return Factored(y.left.under(left), y.core, y.right.under(right))

    def advice(self, failure: Breakdown) -> str:
        """What this integrator adds to the cure of a failure."""
        if self.projection == "oblique" and "projection=" not in failure.cure:
            return " The oblique projection can itself cause this; try projection='orthogonal'."
        return ""

    def widest(self, rank: int) -> int | None:
        """How wide a basis can get within a step, if wider than the rank."""
        return None

    def at_most(self, rank: int) -> Integrator:
        """This integrator for a rough run, in which a state of that ``rank`` does not grow beyond it."""
        return copy.copy(self)

    @property
    def stackable(self) -> bool:
        """Whether a member of an ensemble takes the step that it would take alone, to the inner solver's tolerance."""
        return self.projection == "orthogonal" and self.widest(1) is None

    def conserved(self, side: int, rows: Rows, like: Tensor, metric: Metric | None) -> Tensor | None:
        """The vectors whose products with the state the projection on ``side`` must preserve."""
        return None

    def _spaces(
        self, partition: Partition, metrics: Metrics, blocks: tuple[Tensor, Tensor], number: int
    ) -> tuple[Space, Space]:
        left, right = (
            Space(
                side,
                rows,
                self.sketching.sketch(side, rows, block, self.widest(block.shape[-1]), number),
                self.orthogonalizer,
                self.projection == "oblique",
                self.conserved(side, rows, block, metrics[side]),
                metrics[side],
            )
            for side, (rows, block) in enumerate(zip(partition, blocks, strict=True))
        )
        return left, right

    def evolve_factor(self, field: Field, y: Factored, side: int, span: Span) -> Tensor:
        """The K substep (side 0) or the L substep (side 1): that factor at the end of ``span``."""
        moving, frozen = y.bases(side)
        with self.tally.phase(f"{'KL'[side]} substep"):
            equation = factor_equation(field, moving, frozen)
            return self._evolve(equation, (moving, frozen), y.factor(side), span, core=False)

    def slope(self, field: Field, t: float, y: Factored, side: int, span: Span, test: Tensor | None = None) -> Tensor:
        """The slope of K or L at a time ``t`` of ``span``; or, given ``test``, the field times its conjugate."""
        with self.tally.phase(f"{'KL'[side]} substep"):
            equation = slope_equation(field, y, side, test).masked(span.active)
            equation.window = span.window
            self.tally.count("evaluations")
            return equation(t, y.factor(side))

    def evolve_core(self, equation: Field | Restricted, y: Factored, span: Span) -> Factored:
        """The S substep, for a field or for its restriction to the bases of ``y``."""
        with self.tally.phase("S substep"):
            if isinstance(equation, Field):
                equation = core_equation(equation, y.left, y.right)
                self.watch.oscillation(equation, y, span)
            return y._replace(core=self._evolve(equation, (y.left, y.right), y.core, span, core=True))

    def _evolve(
        self, equation: Restricted, bases: tuple[Basis, Basis], block: Tensor, span: Span, core: bool
    ) -> Tensor:
        return self.solved(equation.within(bases, block, core), block, span)

    def solved(self, equation: Restricted, block: Tensor, span: Span) -> Tensor:
        """``block`` at the end of ``span``, by the inner solver."""
        equation.window = span.window
        active = None if span.active is None else transfer(span.active, block.device)
        result = self.substeps(equation, block, span._replace(active=active))
        self.tally.count("evaluations", equation.evaluations)
        return result

    def update_basis(self, field: Field, y: Factored, side: int, span: Span) -> tuple[Basis, Tensor]:
        """The K or L substep, with its result factored into a new basis and coefficients."""
        block = self.evolve_factor(field, y, side, span)
        with self.tally.phase("basis update"):
            return y.bases(side)[0].space.factor(block)

    def settings(self) -> dict[str, Any]:
        """All that determines the result of a step, as plain data."""
        own = {
            "projection": self.projection,
            "orthogonalizer": self.orthogonalizer,
            "substeps": repr(self.substeps),
        }
        return self.sketching.settings() | own

    def __repr__(self) -> str:
        settings = (f"{k}={v if k == 'substeps' else repr(v)}" for k, v in self.settings().items())
        return f"{type(self).__name__}({', '.join(settings)})"


def _held(new: Factored, old: Factored, active: Tensor | None) -> Factored:
    """``new``, with the frozen members as they were. If the rank has changed, their zero field holds them."""
    if active is None or new.core.shape != old.core.shape:
        return new

    def pick(moved: Tensor, still: Tensor) -> Tensor:
        return torch.where(transfer(active, moved.device)[..., None, None], moved, still)

    left, right = (
        Basis(pick(a.vectors, b.vectors), a.space) for a, b in ((new.left, old.left), (new.right, old.right))
    )
    return Factored(left, pick(new.core, old.core), right)
