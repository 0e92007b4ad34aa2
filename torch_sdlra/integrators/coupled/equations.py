"""The equations X − c · rule(X) = W of one stage, each of which is solved with the other unknowns held."""

from typing import Any

import torch
from torch import Tensor

from ...backends import tall
from ...diagnostics.imex import warn_if_unresolved
from ...equations.linear.gmres import gmres
from ...equations.tableau import TableauPair
from ...fields import System
from ...fields.base import Lowered, lower
from ...fields.dependent import HeldField
from ...fields.imex_terms import SplitTerms
from ...formats import StepInterval, format_of, to_public
from ...formats.system import WatchedState
from ...formats.tensor_column import TensorColumn
from ...orthogonalize.padding import negligible
from ...states.system import SystemState
from ...support.control.clock import clamp_time
from ...support.errors import Breakdown
from .preconditioner import Preconditioner

_MOST_NEWTON_STEPS, _MOST_HALVINGS, _LINEAR_TOL = 50, 12, 1e-4


class StageEquations:
    """For one step from the public state ``y``. ``read`` names the unknowns on which the implicit fields may depend."""

    def __init__(self, system: System, y: SystemState, span: StepInterval, allowed: float) -> None:
        self.system, self.span, self.allowed, self.column = system, span, allowed, TensorColumn(y)
        self.plans: dict[str, Any] = {name: span.plan.for_unknown(name) for name in y.states}
        self.read: set[str] = set()
        self.accuracy = allowed  # The relative error of one solve.
        self.preconditioner: Preconditioner | None = None

    def _time(self, share: float) -> float:
        return clamp_time(self.span.start + share * self.span.length, *self.span.window)

    def _split(self, name: str, t: float, y: SystemState) -> SplitTerms:
        seen, own = WatchedState(y), y[name]
        held = HeldField(self.system.field(name, t, seen), own._modes, lambda term: term.at(t, seen[name]))
        self.read |= seen.read
        return SplitTerms(lower(held, own._modes), own.shape[-own._modes :])

    def check(self, y: Any, tableau: TableauPair) -> None:
        """Refuse a field that does not fit, and warn of one that the step from the working state ``y`` misses."""
        state, t = to_public(y), self._time(0.0)
        for name, plan in self.plans.items():
            plan.check(field := self.system.field(name, t, state), state[name], f"the unknown {name!r}")
            if format_of(y[name]).is_matrix:
                y[name].forget()
                held = HeldField(field, 2, lambda term, own=state[name]: term.at(t, own))  # type: ignore[misc]
                warn_if_unresolved(held, y[name], self.span._replace(plan=plan), tableau)

    def evaluate_explicit(self, share: float, y: SystemState) -> dict[str, Any]:
        """The slopes of the unknowns that have explicit terms, at this ``share`` of the step."""
        t, slopes = self._time(share), {}
        for name, own in y.states.items():
            if terms := self._split(name, t, y).explicit:
                conserves = self.plans[name].integrator._functionals is not None
                self.span.plan.stats.count("evaluations")
                slopes[name] = Lowered(terms, own._modes)(t, own, tol=None if conserves else self.allowed / 10)
        return slopes

    def begin_stage(self, known: SystemState, share: float, c: float) -> None:
        self.known, self.t, self.c = known, self._time(share), c

    def _take_euler_step(self, name: str, terms: list[Any], y: Any, accuracy: float | None) -> Any:
        """An implicit Euler step of length c solves the stage's equation, in every format."""
        plan, field = self.plans[name].for_stages(accuracy), Lowered(terms, y._modes)
        plan.use(field)
        span = self.span._replace(start=self.t - self.c, end=self.t) if accuracy else self.span
        try:
            return plan.advance(field, plan.canonicalize(y, "a stage", span.number), span)
        except Breakdown as failure:
            failure.substep += f" of {name!r}"
            raise

    def truncate(self, name: str, y: Any) -> Any:
        """The working form of the result ``y``, at the rank that the user's tolerance needs."""
        return self._take_euler_step(name, [], y, None)

    def solve_states(self, y: SystemState) -> SystemState:
        """``y`` with each low-rank unknown in turn solved for."""
        y = SystemState(y)
        for name in self.plans:
            split = self._split(name, self.t, y)
            terms = [term._replace(stiff=term.stiff or "linear") for term in split.implicit]
            y[name] = to_public(self._take_euler_step(name, terms, self.known[name], self.accuracy))
        return y

    def sweep(self, y: SystemState) -> SystemState:
        self.span.plan.stats.count("sweeps")
        return self.solve_tensors(self.solve_states(y))

    def residual(self, y: SystemState, column: Tensor) -> Tensor:
        """That of the tensors in ``column``, beside the low-rank unknowns of ``y``."""
        slope, active = self.column.slope(self.system, y, self.t, column), self.span.active
        slope = slope if active is None else torch.where(active[..., None, None], slope, 0)
        return column - self.column.of(self.known) - self.c * slope

    def solve_tensors(self, y: SystemState) -> SystemState:
        """``y`` with its tensors solved for, by Newton's method with differences for the Jacobian."""
        if not self.column.tensors:
            return y
        x, floor = self.column.of(y), negligible(y.dtype)
        residual, last = self.residual(y, x), torch.inf
        for _ in range(_MOST_NEWTON_STEPS):
            if not (finite := tall.are_finite(residual)).all():
                raise Breakdown.non_finite(~finite)
            scale = self.find_scales(x, residual)
            step = self._find_newton_step(y, x, residual, scale)
            size = float(tall.safe_norm(step / scale).max()) / x.shape[-2] ** 0.5
            if size <= max(self.accuracy / 10, floor) or floor**0.5 > size > last / 2:
                return SystemState(y | self.column.split(x - step))
            for _ in range(_MOST_HALVINGS):
                found = self.residual(y, x - step)
                is_better = tall.safe_norm(found / scale) <= tall.safe_norm(residual / scale)
                if is_better.all() or size < floor**0.5:
                    break
                step = torch.where(is_better, step, step / 2)
            else:
                found = self.residual(y, x - step)
            x, residual, last = x - step, found, size
        cause = f"Newton's method for the tensors still changes them by {last:.1e} after {_MOST_NEWTON_STEPS} steps"
        raise Breakdown(cause, "Reduce dt, and check that their rules are smooth.")

    def find_scales(self, x: Tensor, residual: Tensor) -> Tensor:
        """For each entry, the size of its tensor. One that is zero takes that of its change."""
        pairs = zip(*(z.detach().split(self.column.sizes, -2) for z in (x, residual)), strict=True)
        scales = [torch.where(a.any(-2, keepdim=True), tall.peaks(a), tall.peaks(b)).expand_as(a) for a, b in pairs]
        return torch.cat(scales, -2)

    def _find_newton_step(self, y: SystemState, x: Tensor, residual: Tensor, scale: Tensor) -> Tensor:
        def apply(direction: Tensor) -> Tensor:
            reach = torch.finfo(x.dtype).eps ** 0.5 / tall.peaks(direction)
            return (self.residual(y, x + reach * scale * direction) - residual) / (reach * scale)

        diagonal = apply(torch.ones_like(x)).clamp(min=1)  # It is the whole Jacobian of rules that act entry by entry.
        tol = max(_LINEAR_TOL, 30 * torch.finfo(x.dtype).eps ** 0.5)
        return scale * gmres(apply, lambda z: z / diagonal, residual / scale, residual / (scale * diagonal), tol, 4)[0]
