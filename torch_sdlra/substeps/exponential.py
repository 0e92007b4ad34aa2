"""The exponential inner solver."""

import contextlib
import itertools

import numpy as np
import torch
from torch import Tensor

from ..equations.exponential.flows import Flow
from ..equations.exponential.krylov import TooStiff, WholeFlow
from ..equations.exponential.splitting import Flows, Part, split
from ..equations.local import ContractedEquation, FixedTerm, LocalEquation, Product
from ..formats import StepInterval
from ..support import checks
from ..support.autodiff.first_order import refuse_tangent
from ..support.control.clock import UNEVEN_SHARE
from ..support.errors import ConvergenceWarning, warn
from ..support.internals import in_forward_mode
from . import diagnosis
from .base import InnerSolver
from .etd import ErrorGauge, Verdict, take_etd_step

_MOST_STEPS, _BLIND_FEEDBACK = 512, 0.9
_STEPS_FOR_ACCURACY = 4  # Times those that a stiff explicit part needs to be stable, at the very least.
_USE_IMEX = "Use IMEX(2), with the stiff linear terms in Implicit(…) and collisions as a Relaxation, or reduce dt."


class Exponential(InnerSolver):
    """An inner solver for stiff fields: it treats the `Linear` and `Kronecker` terms exactly, and the rest explicitly.

    Periodic stencils and spectral operators go through the FFT, dense matrices through their eigenbasis, and large
    sparse ones through a rational approximation. Linear terms with no common eigenbasis are taken as a whole, by their
    Taylor series or a Krylov method, or are joined by Strang splitting where that is accurate. The other terms enter
    by Cox and Matthews' scheme of second order, and a time-dependent weight is taken at the midpoint.

    Each of these approximations estimates its error, and the steps are halved until it is small. If 512 steps do not
    suffice, or plainly will not, the run goes on with a `ConvergenceWarning`.

    Args:
        steps: the fewest steps in each substep.
        rtol: the error allowed to the splitting and the explicit part, relative to the change of the state in the
            substep; by default 1e-3.

    Examples:
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> sd.solve(-sd.Linear(), y0, [0, 1], 1.0, sd.BUG(substeps=sd.Exponential()))[-1][0, 0].round(decimals=3)
        tensor(0.3680)
    """

    rtol: float | None = None

    def __init__(self, steps: int = 1, *, rtol: float | None = None) -> None:
        self.steps = checks.integer(steps, "steps")
        if rtol is not None:  # Checkpoints compare the repr, which lists the attributes of the instance.
            self.rtol = checks.positive(rtol, "rtol")
        self._flows = Flows()

    def _find_rtol(self, dtype: torch.dtype) -> float:
        return self.rtol or 1e-3

    def __call__(self, equation: LocalEquation, block: Tensor, span: StepInterval) -> Tensor:
        if in_forward_mode():
            refuse_tangent(block + equation(span.middle, block), "Exponential")
        substep = _Substep(self._flows, equation, block, span, self._find_rtol(block.dtype))
        with np.errstate(all="ignore"):  # The norms of a trial that fails are not finite.
            result = substep.solve(self.steps)
        if span.active is not None:
            result = torch.where(span.active[..., None, None], result, block)
        if failure := diagnosis.non_finite(result, equation):
            failure.cure += f" If the field is stiff beyond its Linear terms: {_USE_IMEX}"
            raise failure
        return result


class _Substep:
    """Solves one equation: with its linear part as a whole, or split into parts that have an eigenbasis."""

    def __init__(self, flows: Flows, equation: LocalEquation, block: Tensor, span: StepInterval, rtol: float) -> None:
        self.flows, self.counted, self.block, self.span = flows, equation, block, span
        self.equation, self.gauge = equation, ErrorGauge(equation, rtol, span.active)
        self.is_split = False  # Whether the last steps have split the linear part.

    def solve(self, count: int) -> Tensor:
        equation = self.equation
        if isinstance(equation, ContractedEquation):
            if equation.linear is not None:
                with contextlib.suppress(TooStiff):
                    return self._refine(count, whole=True)
            self.equation = equation = equation.as_products()
        if not equation.products:
            raise ValueError(
                "Exponential cannot split field: it has no Linear term to treat exactly. Write the stiff part "
                "as Linear(A, None) + Linear(None, B), or as Kronecker terms, and add the rest; "
                "or use substeps=RungeKutta()"
            )
        coarse, verdict = self._take_steps(count, whole=False)
        if verdict.trusted:
            return coarse
        if self.is_split:
            fine, verdict = self._take_steps(2 * count, whole=False)
            if self._agree(coarse, fine, verdict):
                return fine
            with contextlib.suppress(TooStiff):
                return self._refine(count, whole=True)
            coarse, count = fine, 2 * count
        return self._refine(count, False, (coarse, verdict))

    def _agree(self, coarse: Tensor, fine: Tensor, verdict: Verdict) -> bool:
        """Halving the steps of a second-order scheme leaves a third of the gap as the error; of a stiff one, all."""
        gauge, block = self.gauge, self.block
        gap, allowed = gauge.norms(fine - coarse), gauge.allowed(block, fine)
        close = (gap <= allowed * max(0.1, 1 - verdict.feedback)) & (verdict.defect <= 3 * allowed)
        if self.is_split:  # Parts that each damp the state can both be wrong, and agree on zero.
            left = gauge.norms(fine)
            close = close & ((left >= 1e-3 * gauge.norms(block)) | (gap < 0.1 * left))
        return verdict.feedback < _BLIND_FEEDBACK and gauge.holds(close)

    def _refine(self, count: int, whole: bool, known: tuple[Tensor, Verdict] | None = None) -> Tensor:
        """Halve the steps until the result settles."""
        (result, verdict), most = known or self._take_steps(count, whole), _MOST_STEPS * count
        was_near = True
        while not verdict.trusted:
            if verdict.feedback >= _BLIND_FEEDBACK and _STEPS_FOR_ACCURACY * count * verdict.stiffness > most:
                rate = count * verdict.stiffness / float(self.span.length)
                return self._give_up(result, f"the terms that it takes explicitly are stiff, with a rate of {rate:.1e}")
            if (count := 2 * count) > most:
                return self._give_up(result, f"its result has not settled in {most} steps")
            coarse, (result, verdict) = result, self._take_steps(count, whole)
            if not verdict.trusted and was_near and self._agree(coarse, result, verdict):
                break
            if self.equation.is_scheduled:  # Two samplings of a weight that neither resolves can agree by chance.
                near = self.gauge.norms(result - coarse) <= 30 * self.gauge.allowed(self.block, result)
                was_near = self.gauge.holds(near)
        return result

    def _give_up(self, result: Tensor, cause: str) -> Tensor:
        """Warn once a run. A result that is not finite is an error of the caller's."""
        given = set() if self.span.plan is None else self.span.plan.stats.given
        if ConvergenceWarning not in given and diagnosis.non_finite(result, self.equation) is None:
            message = f"at t = {float(self.span.start):.6g} Exponential may be far off: {cause}. {_USE_IMEX}"
            warn(message, ConvergenceWarning)
            given.add(ConvergenceWarning)
        return result

    def _take_steps(self, count: int, whole: bool) -> tuple[Tensor, Verdict]:
        block, verdict = self.block, Verdict(not self.equation.is_scheduled)
        for t, h in self._cut(count):
            block, own = self._step_whole(block, t, h) if whole else self._step_split(block, t, h)
            verdict = verdict.joined(own)
            if not verdict.trusted and diagnosis.non_finite(block, self.equation):
                return block, self._blame(verdict, t, h)
        return block, verdict

    def _cut(self, count: int) -> list[tuple[float, float]]:
        """The start and the length of each step. Equal ones could all meet a periodic weight at one phase."""
        start, length = self.span.start, self.span.length
        if not self.equation.is_scheduled:
            return [(start + k * (length / count), length / count) for k in range(count)]
        shares = [k / count * (1 - (1 - 2 * UNEVEN_SHARE) * (1 - k / count)) for k in range(count + 1)]
        return [(start + a * length, (b - a) * length) for a, b in itertools.pairwise(shares)]

    def _blame(self, verdict: Verdict, t: float, h: float) -> Verdict:
        """After a step that is not finite. Shorter ones cannot help if the field is not finite at the start."""
        equation = self.equation.masked(self.span.active)
        for time in (t, t + h / 2, t + h):
            if failure := diagnosis.non_finite(equation(time, self.block), self.equation):
                raise failure
        return verdict

    def _step_whole(self, block: Tensor, t: float, h: float, quick: bool = False) -> tuple[Tensor, Verdict]:
        equation, rows = self.equation, self.equation.partition(block)
        if isinstance(equation, ContractedEquation):
            assert equation.linear is not None
            flow = WholeFlow(equation.linear.during(equation.window), t + h / 2, h, rows)
            result = flow.solve(block, equation(t + h / 2, torch.zeros_like(block)) if equation.forced else None)
            verdict = Verdict()
        else:
            linear = equation.with_parts([product.at(t + h / 2) for product in equation.products], ())
            flow = WholeFlow(linear.masked(self.span.active), t + h / 2, h, rows, quick)
            result, verdict = self._step_with_rest(flow, [], t, block)
        self.counted.evaluations += flow.linear.evaluations
        return result, verdict

    def _step_split(self, block: Tensor, t: float, h: float) -> tuple[Tensor, Verdict]:
        *outer_parts, inner_part = split([product.at(t + h / 2) for product in self.equation.products], block)
        if outer_parts and not self.is_split:  # A mild equation costs less as a whole than in parts.
            with contextlib.suppress(TooStiff):
                return self._step_whole(block, t, h, quick=True)
        explicit: list[Product] = []
        outer = [self._make_flow(part, h / 2, explicit) for part in outer_parts]
        inner = self._make_flow(inner_part, h, explicit)
        for flow in outer:
            block = flow.advance(block)
        block, verdict = self._step_with_rest(inner, explicit, t, block)
        for flow in reversed(outer):
            block = flow.advance(block)
        self.is_split = bool(outer or explicit)
        return block, verdict._replace(trusted=False) if self.is_split else verdict

    def _step_with_rest(self, flow: Flow, explicit: list[Product], t: float, block: Tensor) -> tuple[Tensor, Verdict]:
        if not explicit and not self.equation.terms:
            return flow.advance(block), Verdict()
        rest = self.equation.with_parts(explicit, self.equation.terms).masked(self.span.active)
        if not explicit and all(type(x) is FixedTerm and isinstance(x.value, Tensor) for x in self.equation.terms):
            stepped = flow.leave(flow.euler(flow.enter(block), flow.enter(rest(t, block)))), Verdict()  # It is exact.
        else:
            stepped = take_etd_step(flow, rest, t, block, self.gauge)
        self.counted.evaluations += rest.evaluations
        return stepped

    def _make_flow(self, part: Part, h: float, explicit: list[Product]) -> Flow:
        """The flow of as much of ``part`` as has an eigenbasis. A Jordan-like matrix goes to ``explicit``."""
        for exact, rest in part.divisions():
            if (flow := self.flows.make(exact, h, self.block, self.equation)) is not None:
                explicit += rest
                return flow
        raise AssertionError("the last division leaves nothing to diagonalize")
