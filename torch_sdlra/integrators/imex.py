"""The implicit–explicit integrator."""

import copy
import functools
import math
import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..diagnostics.imex import split_terms, warn_if_unresolved
from ..equations.linear.implicit import LinearSystem
from ..equations.tableau import TABLEAUS
from ..fields import Field, Source, System
from ..fields.base import Lowered, lower
from ..fields.imex_terms import SplitTerms
from ..fields.terms import Term
from ..formats import Site, StepInterval, Sweep, format_of, to_public
from ..orthogonalize.padding import negligible
from ..states.formats import as_state
from ..support import checks
from ..support.control.clock import clamp_time
from ..support.errors import Breakdown
from ..support.internals import in_forward_mode
from ..support.threads import serial_blas
from .adaptive import RankAdaptive
from .coupled.iteration import advance_system

_MOST_ITERATIONS, _MARGIN = 40, 10


class IMEX(RankAdaptive):
    """A rank-adaptive implicit–explicit Runge–Kutta method, whose step is not limited by the stiff terms.

    It takes the terms in `Implicit` and `Relaxation` implicitly and the others explicitly; if the field has neither,
    all linear terms are implicit. The tableaus are those of Ascher, Ruuth and Spiteri (1997), which keep the limit of
    an infinitely stiff term. As in the method of Nakao, Qiu and Einkemmer (2023), a stage X − c·L(X) = W is solved by
    implicit K and L equations and a Galerkin equation for the core. These are repeated until X settles.

    It takes a `System` as one equation. The rules of its plain tensors are implicit as a whole, and a stage sweeps over
    the unknowns until they agree, which takes from 3 sweeps for a mild coupling to about 15 for a very stiff one.

    A stage costs a few sparse or Fourier solves for each of the r columns, times the iterations of GMRES where terms
    act on both sides. A `StabilityWarning` reports an explicit part that is too stiff for ``dt``, and growth or waves
    in the implicit part that ``dt`` does not resolve.

    Args:
        order: 1, 2 or 3, with 1, 2 or 4 stages.
        tol: the truncation error per unit time, as for `AugmentedBUG`.
        max_rank: a limit on the rank, as for `AugmentedBUG`.
        conserve: the linear functionals to keep, as for `AugmentedBUG`.

    The other keywords are those of `BUG`, except ``substeps``.

    Examples:
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> stiff = 1e6 * (sd.Source(2 * y0) - sd.Linear())
        >>> sd.solve(stiff, y0, [0, 1], 0.1, sd.IMEX(order=2))[-1][0, 0].round(decimals=3)
        tensor(2.)
    """

    _method, _monitors_waves = "IMEX", False
    _evaluates_whole_fields, _splits_systems = True, False
    # For the copies that solve the stages of a system. An accuracy takes the place of ``tol``.
    _solves_stages = False
    _accuracy: float | None = None

    def __init__(
        self,
        order: int = 2,
        tol: float | None = None,
        max_rank: int | None = None,
        *,
        conserve: Any = None,
        **settings: Any,
    ) -> None:
        if isinstance(order, bool) or order not in TABLEAUS:
            raise ValueError(f"order is {order!r}; IMEX has the orders 1, 2 and 3")
        if settings.get("substeps") is not None:
            raise ValueError("substeps has no effect on IMEX, which solves linear systems in their place; leave it out")
        super().__init__(tol, max_rank, conserve=conserve, **settings)
        self.order = int(order)

    def check(self, field: Any, y: Any, name: str) -> None:
        super().check(field, y, name)
        if (y := as_state(y, name)).distributed:
            raise ValueError(f"IMEX solves with whole columns, so {name} cannot be row-distributed; gather it")
        if isinstance(field, Field):
            SplitTerms(lower(field, y._modes), y.shape[-y._modes :], held=False)

    def settings(self) -> dict[str, Any]:
        return {"order": self.order} | {k: x for k, x in super().settings().items() if k != "substeps"}

    def _take_step(self, field: Field, y: Any, span: StepInterval) -> Any:
        if in_forward_mode():
            raise NotImplementedError("forward-mode derivatives do not pass through IMEX; use backward()")
        try:
            with serial_blas():
                return self.advance(field, y, span)
        except checks.NotFinite:
            raise Breakdown.non_finite(None) from None

    def _for_stages(self, is_inner: bool) -> "IMEX":
        other = copy.copy(self)
        other.order, other._solves_stages = 1, True
        if is_inner and self.max_rank is not None:  # A forced truncation would keep the sweeps from converging.
            other.max_rank, other._warns_of_rank = 3 * self.max_rank + 8, False
        return other

    def _allowed_error(self, dtype: torch.dtype, span: StepInterval) -> Any:
        return self._accuracy or super()._allowed_error(dtype, span)

    def advance(self, field: Field, y: Any, span: StepInterval) -> Any:
        tableau, allowed = TABLEAUS[self.order], self.allowed_error(y, span)
        if isinstance(field, System):
            return advance_system(field, y, span, tableau, allowed)
        if not self._solves_stages:
            warn_if_unresolved(field, y, span, tableau)
        work, nodes = _Operations(self, split_terms(field, y, span), span, allowed), tableau.implicit.nodes
        stage, slopes, changes = y, list[Any](), list[Any]()
        for number, (explicit, implicit) in enumerate(zip(tableau.explicit.rows, tableau.implicit.rows, strict=True)):
            if work.terms.explicit:
                slopes.append(work.evaluate(work.terms.explicit, work.time(nodes[number]), stage))
            parts = [x * (span.length * weight) for weight, x in zip(explicit, slopes, strict=False)]
            # A stiff operator is never applied to a truncated stage. Its slope is (stage − known) / (γ·h).
            for weight, (before, after) in zip(implicit, changes, strict=False):
                parts.append((to_public(after) - to_public(before)) * (weight / tableau.gamma))
            known = work.round(to_public(y), *parts) if parts else y
            stage = work.solve(known, work.time(nodes[number + 1]), tableau.gamma * span.length)
            changes.append((known, stage))
        return stage

    def _solve_substep(self, sweep: Sweep, site: Site, span: StepInterval) -> Tensor:
        """The zero of the stage's equation at ``site``. The last solve is tight, since it decides what is conserved."""
        block = sweep.tensor(site)
        with span.plan.phase(site.name):
            equation = sweep.equation(site)
            tol = 0.0 if site == sweep.root else self._allowed_error(block.dtype, span)
            system = LinearSystem(equation, block, tol, span.active)
            result = system.find_zero(equation, block)
            span.plan.stats.count("evaluations", system.linear.evaluations)
            return result


class _Operations(NamedTuple):
    """The operations of one step on whole states, each of which may make the relative error ``allowed``."""

    integrator: IMEX
    terms: SplitTerms
    span: StepInterval
    allowed: float

    def time(self, share: float) -> float:
        first, last = self.span.window
        return clamp_time(self.span.start + share * self.span.length, first, last)

    def evaluate(self, terms: list[Term], t: float, y: Any) -> Any:
        """The public value of ``terms`` at the working state ``y``."""
        with self.span.plan.phase("explicit terms"):
            self.span.plan.stats.count("evaluations")
            return format_of(y).evaluate(terms, t, y, self.allowed / _MARGIN, self.span.active)

    def _working(self, y: Any) -> Any:
        return self.span.plan.canonicalize(y, "a stage", self.span.number)

    def round(self, *states: Any, limited: bool = False) -> Any:
        """The sum of public ``states`` as a working one of the least rank, perhaps ``limited`` by ``max_rank``."""
        total = functools.reduce(operator.add, states)
        y = format_of(total).canonicalize(self.span.plan, total, "a stage", self.span.number)
        if self.integrator._functionals is not None:  # A sweep's bases hold what is conserved.
            y = format_of(y).sweep(Lowered([], self.terms.modes), y, self.span).state()
        limit = functools.partial(self.integrator._limit_rank, self.span) if limited else int
        return format_of(y).truncate(self.span.plan, y, self.allowed, limit)

    def solve(self, known: Any, t: float, c: float) -> Any:
        """The X with X = ``known`` + c · (implicit terms)(t, X)."""
        terms, shape = self.terms, self.terms.shape
        linear, side = terms.linear_at(t, shape), known
        # A right side may be huge where the operator damps it again, so its own norm is no scale for a truncation.
        iterates = any(term.before or term.rule for term in terms.linear + terms.losses)
        exact = self._replace(allowed=negligible(known.parts()[0].dtype)) if iterates else self
        if terms.sources:
            side = exact.round(to_public(side), exact.evaluate(terms.sources, t, known) * c)
        gains = []
        if terms.equilibria:  # A relaxation keeps its moments, so the other terms alone decide them.
            moments = self._invert(side, linear, c) if linear else side
            gains.append(exact.evaluate(terms.equilibria, t, moments) * c)
        return self._invert(side, linear + terms.losses_at(t, shape), c, *gains)

    def _invert(self, side: Any, linear: list[Term], c: float, *gains: Any) -> Any:
        """The X with X − c · linear(X) = ``side`` + the public ``gains``."""
        if not any(term.before or term.rule for term in linear):
            factor = 1 - c * sum(term.weight for term in linear)
            if self.span.active is not None:
                factor = torch.where(self.span.active[..., None, None], factor * side.core.new_ones(()), 1)
            if not (factor.abs().min() if isinstance(factor, Tensor) else abs(factor)) > 0:
                raise Breakdown("the implicit equation is singular", "The implicit terms grow too fast; reduce dt.")
            return self.round(*(x / factor for x in (to_public(side), *gains)), limited=True)
        whole = functools.reduce(operator.add, gains, to_public(side))
        side, source = self.round(whole), Term(rule=Source(whole))
        scaled = [term._replace(weight=term.weight * c) for term in linear]
        return self._iterate(Lowered([*scaled, Term(weight=-1.0), source], self.terms.modes), side)

    def _iterate(self, residual: Field, x: Any) -> Any:
        """Repeat the basis update and the Galerkin solve for residual(X) = 0, until X settles."""
        integrator, span, allowed, last = self.integrator, self.span, self.allowed, math.inf
        most, unit = integrator.max_rank or math.inf, span._replace(start=0.0, end=1.0)
        for _ in range(_MOST_ITERATIONS):
            before = to_public(x)
            x = self._working(before)
            wide = format_of(x).expand(residual, x, x, 0, unit, allowed, most)  # type: ignore[arg-type]
            wide = integrator._update_and_project(residual, wide, span, allowed).state()
            x = integrator._truncate(span, wide, allowed)
            with torch.no_grad():
                gap, size = (now := to_public(x)).distance(before), now.norm()
                changes = torch.where(gap == 0, 0, gap / size)
            change = float(changes.max())
            # Rounding, or a truncation that max_rank forces, leaves a change that no further iteration removes.
            stalled = change > last / 2 and (x.rank >= most or change < torch.finfo(size.dtype).eps ** 0.5)
            if change <= _MARGIN * allowed or stalled:
                return x
            last = change
        cure = "Reduce dt, so that a stage lies nearer to the last, or raise tol."
        cause = f"an implicit stage still changes by {last:.1e} after {_MOST_ITERATIONS} iterations"
        raise Breakdown(cause, cure, changes > _MARGIN * allowed)
