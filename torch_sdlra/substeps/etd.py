"""One step of Cox and Matthews' second-order exponential scheme, and the check of its explicit part."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import tall
from ..equations.exponential.flows import Flow
from ..equations.linear.power import iterate_powers
from ..equations.local import LocalEquation
from ..orthogonalize.padding import noise
from ..support.control.clock import UNEVEN_SHARE

_POWER_ITERATIONS = 3


class Verdict(NamedTuple):
    """What some steps say of themselves.

    They are ``trusted`` if their own estimate is within the tolerance. ``feedback`` is the factor by which a change of
    the state comes back through the explicit part in one step, and ``stiffness`` is that factor without the damping of
    the exact part. At a feedback near 1, steps of all sizes can agree on a wrong result. So they can if they meet
    a periodic drive at one phase, which shows in the ``defect``: the largest effect of the explicit part's curvature.
    """

    trusted: bool = True
    feedback: float = 0.0
    stiffness: float = 0.0
    defect: Tensor | None = None

    def joined(self, other: "Verdict") -> "Verdict":
        worst = max(self.feedback, other.feedback), max(self.stiffness, other.stiffness)
        defects = [x.defect for x in (self, other) if x.defect is not None]
        return Verdict(self.trusted and other.trusted, *worst, torch.stack(defects).amax(0) if defects else None)


class ErrorGauge(NamedTuple):
    """Measures the errors of an ``equation``, in its ``active`` members, against ``rtol`` times the change."""

    equation: LocalEquation
    rtol: float
    active: Tensor | None

    def norms(self, block: Tensor) -> Tensor:
        return tall.safe_norms(self.equation.in_orthonormal_bases(block.detach()), self.equation.partition(block))

    def allowed(self, start: Tensor, end: Tensor) -> Tensor:
        """A state that hardly changes may still be off by a thousandth of ``rtol``, and by rounding."""
        size, rounding = self.norms(end), 200 * torch.finfo(end.dtype).eps
        change = torch.minimum(self.norms(tall.combine(end, (-1, start))), size)
        return self.rtol * (change + 1e-3 * size) + rounding * torch.maximum(size, self.norms(start))

    def holds(self, condition: Tensor) -> Tensor:
        return (condition if self.active is None else condition | ~self.active.to(condition.device)).all()

    def worst(self, values: Tensor) -> float:
        values = values if self.active is None else values[self.active.to(values.device)]
        return float(values.nan_to_num(0).max())


def take_etd_step(
    flow: Flow, rest: LocalEquation, t: float, block: Tensor, gauge: ErrorGauge
) -> tuple[Tensor, Verdict]:
    """Solve Ż = L Z + rest(t, Z) over the step of the ``flow`` of L."""
    h, slope = flow.h, rest(t, block)
    entered = flow.euler(flow.enter(block), flow.enter(slope))
    stage = flow.leave(entered)
    turn = tall.combine(rest(t + h, stage), (-1, slope))
    result = flow.leave(flow.accumulate(entered, 2, flow.enter(turn)))
    del entered
    with torch.no_grad():
        allowed, correction = gauge.allowed(block, result), gauge.norms(tall.combine(result, (-1, stage)))
        # The errors of the first and the second order fall geometrically.
        smooth = correction * (correction / gauge.norms(tall.combine(result, (-1, block)))).nan_to_num(0) <= allowed
        # The scheme takes the rest as linear in time. One more evaluation tests that, at a state that is nudged by
        # twice the allowed error, so that it also fails if the rest is stiff.
        rows, size = rest.partition(block), 2 * allowed.to(block.dtype.to_real())[..., None, None]
        direction = noise(rows, block.shape[-1], block) / (rows.total * block.shape[-1]) ** 0.5
        direction = direction + tall.scaled(result, 1 / tall.lengths(result, rows))
        between, time = tall.combine(block, (-UNEVEN_SHARE, block), (UNEVEN_SHARE, stage)), t + UNEVEN_SHARE * h
        line = tall.combine(slope, (UNEVEN_SHARE, turn))
        del stage, slope, turn
        defect = tall.combine(rest(time, torch.addcmul(between, direction, size)), (-1, line))
        if gauge.holds(smooth & (h * gauge.norms(defect) <= allowed)):
            return result, Verdict()

        def damped(x: Tensor) -> Tensor:
            return flow.leave(flow.accumulate(torch.zeros_like(entered := flow.enter(x)), 1, entered))

        base = rest(time, between)
        curvature = gauge.norms(damped(base - line))
        trusted = bool(gauge.holds(smooth & (curvature <= allowed)))
        image = base

        def feed_back(unit: Tensor) -> Tensor:
            nonlocal image
            return damped(image := rest(time, between + unit * size) - base)

        unit, direction = iterate_powers(feed_back, direction, rows, _POWER_ITERATIONS)
        feedback, stiffness = (x / gauge.norms(unit * size) for x in (gauge.norms(direction), h * gauge.norms(image)))
        if bool(gauge.holds(~(feedback > 0.5))):
            return result, Verdict(trusted, defect=curvature)
        return result, Verdict(False, gauge.worst(feedback), gauge.worst(stiffness), curvature)
