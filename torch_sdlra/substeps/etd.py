"""One step of Cox and Matthews' second-order exponential scheme, and the check of its explicit part."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backends import tall
from ..equations.exponential.flows import Flow
from ..equations.linear.gmres import iterate_powers
from ..equations.local import LocalEquation
from ..orthogonalize.padding import noise
from ..support.control.clock import UNEVEN_SHARE
from ..support.control.reads import read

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
    defect: Any = 0.0

    def joined(self, other: "Verdict") -> "Verdict":
        worst = max(self.feedback, other.feedback), max(self.stiffness, other.stiffness)
        return Verdict(self.trusted and other.trusted, *worst, np.maximum(self.defect, other.defect))


class ErrorGauge(NamedTuple):
    """Measures the errors of an ``equation``, in its ``active`` members, against ``rtol`` times the change."""

    equation: LocalEquation
    rtol: float
    active: Tensor | None

    def norms(self, block: Tensor) -> np.ndarray:
        return np.array(tall.norms(self.equation.in_orthonormal_bases(block.detach()), self.equation.rows))

    def allowed(self, start: Tensor, end: Tensor, change: np.ndarray | None = None) -> np.ndarray:
        """A state that hardly changes may still be off by a thousandth of ``rtol``, and by rounding."""
        size, rounding = self.norms(end), 200 * torch.finfo(end.dtype).eps
        change = np.minimum(self.norms(tall.combine(end, (-1, start))) if change is None else change, size)
        return self.rtol * (change + 1e-3 * size) + rounding * np.maximum(size, self.norms(start))

    def _select(self, values: np.ndarray) -> np.ndarray:
        return values if self.active is None else values[read(self.active)[0].ravel() > 0]

    def holds(self, condition: np.ndarray) -> bool:
        return bool(self._select(condition).all())

    def worst(self, values: np.ndarray) -> float:
        return float(np.nan_to_num(self._select(values)).max())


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
        change, correction = (gauge.norms(tall.combine(result, (-1, x))) for x in (block, stage))
        allowed = gauge.allowed(block, result, change)
        # The errors of the first and the second order fall geometrically.
        smooth = correction * np.where(correction == 0, 0, correction / change) <= allowed
        # The scheme takes the rest as linear in time. One more evaluation tests that, at a state that is nudged by
        # twice the allowed error, so that it also fails if the rest is stiff.
        rows, size = rest.partition(block), tall.for_members((2 * allowed).tolist(), block)
        spread = (rows.total * block.shape[-1]) ** -0.5, noise(rows, block.shape[-1], block)
        direction = tall.combine(tall.scaled(result, tall.find_reciprocals(result, rows)), spread)
        between, time = tall.combine(block, (-UNEVEN_SHARE, block), (UNEVEN_SHARE, stage)), t + UNEVEN_SHARE * h
        line = tall.combine(slope, (UNEVEN_SHARE, turn))
        del stage, slope, turn
        defect = tall.combine(rest(time, tall.combine(between, (size, direction))), (-1, line))
        if gauge.holds(smooth & (h * gauge.norms(defect) <= allowed)):
            return result, Verdict()

        def damped(x: Tensor) -> Tensor:
            return flow.leave(flow.accumulate(torch.zeros_like(entered := flow.enter(x)), 1, entered))

        base = rest(time, between)
        curvature = gauge.norms(damped(base - line))
        trusted = gauge.holds(smooth & (curvature <= allowed))
        image = base

        def feed_back(unit: Tensor) -> Tensor:
            nonlocal image
            return damped(image := rest(time, between + unit * size) - base)

        unit, direction = iterate_powers(feed_back, direction, rows, _POWER_ITERATIONS)
        feedback, stiffness = (x / gauge.norms(unit * size) for x in (gauge.norms(direction), h * gauge.norms(image)))
        if gauge.holds(~(feedback > 0.5)):
            return result, Verdict(trusted, defect=curvature)
        return result, Verdict(False, gauge.worst(feedback), gauge.worst(stiffness), curvature)
