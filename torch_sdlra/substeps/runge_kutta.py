"""The default inner solver."""

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..backends import tall
from ..backends.stages import StageRule, Step
from ..equations.local import LocalEquation
from ..equations.tableau import Tableau
from ..formats import StepInterval
from ..support import checks
from ..support.errors import Breakdown
from . import diagnosis
from .base import InnerSolver

_MOST_PLANNED = 24


class EmbeddedRule(NamedTuple):
    """An explicit Runge–Kutta rule with an error estimate, whose slopes are taken at the shares ``nodes`` of a step.

    Its ``stages`` measure the state and three combinations of the slopes. The first of those, times ``error_weight``
    and the step, is the error. The others tell the size of the slope.
    """

    stages: StageRule
    nodes: list[float]
    error_weight: float

    @classmethod
    def of(cls, tableau: Tableau, measured: Sequence[Sequence[float]], error_weight: float) -> "EmbeddedRule":
        count = max(map(len, measured))
        arguments = [(1, *row) for row in tableau.rows] + [()] * (count - len(tableau.rows))
        rows = [*arguments, (1,), *((0, *row) for row in measured)]
        weights = np.array([(*row, *[0] * (count + 1 - len(row))) for row in rows], float)
        return cls(StageRule(weights, count, len(tableau.rows) == count), tableau.nodes[:count], error_weight)


_THIRD_ORDER = EmbeddedRule.of(Tableau(((1 / 3,), (-1, 2), (0, 3 / 4, 1 / 4))), ((2, -3, 1), (1,), (-1, 1)), 1 / 4)
# The 3/8 rule. Its fifth slope, at the result, serves the error estimate and is the first of the next step.
_FOURTH_ORDER = EmbeddedRule.of(
    Tableau(((1 / 3,), (-1 / 3, 1), (1, -1, 1), (1 / 8, 3 / 8, 3 / 8, 1 / 8))),
    ((1, -3, 3, 3, -4), (1, 0, 1), (0, 0, 0, 0, 1)),
    1 / 24,
)

# Dormand and Prince's rule, whose seventh slope is at the result too.
_FIFTH_ORDER = EmbeddedRule.of(
    Tableau(
        (
            (1 / 5,),
            (3 / 40, 9 / 40),
            (44 / 45, -56 / 15, 32 / 9),
            (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
            (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
            (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
        )
    ),
    ((71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40), (1, 0, 1), (0, 0, 0, 0, 0, 0, 1)),
    1.0,
)


class RungeKutta(InnerSolver):
    """An adaptive explicit solver for substeps, which are short and whose blocks are large.

    It tries the whole substep at once, by the fourth-order 3/8 rule at a cost of five evaluations, or on a large state
    by a third-order method in three. If that fails, the error tells how many equal steps of the 3/8 rule will do.
    For the plain tensors of a `System`, whose rules cost far more than their combinations, it first tries a
    fifth-order rule in seven.

    Args:
        rtol: bounds each step's error estimate, relative to the norm of the state. It defaults to 1e-8 in double
            precision and 1e-5 in single.
        max_steps: the number of steps in one substep after which it gives up.
    """

    def __init__(self, rtol: float | None = None, max_steps: int = 2000) -> None:
        self.rtol = None if rtol is None else checks.positive(rtol, "rtol")
        self.max_steps = checks.integer(max_steps, "max_steps")

    def __call__(self, equation: LocalEquation, block: Tensor, span: StepInterval) -> Tensor:
        f, rtol, length = equation.masked(span.active), self.rtol or checks.default_rtol(block.dtype), span.length
        rule, slope = _THIRD_ORDER if f.large else _FOURTH_ORDER, None
        if equation.is_coupling:
            step, norms = _attempt(_FIFTH_ORDER, f, span.start, length, block, None)
            if max(_find_error_ratios(norms, length, length, rtol)) <= 1:
                return step.argument
            slope = step.slope(0)
        step, norms = _attempt(rule, f, span.start, length, block, slope)
        ratios = _find_error_ratios(norms, rule.error_weight * length, length, rtol)
        if max(ratios) <= 1:
            return step.argument
        slope = tall.private(step.slope(0))
        del step
        if f.large:  # The error of the 3/8 rule follows from this one if the Taylor terms fall geometrically.
            ratios = [x * own[1] / max(own[3], sys.float_info.min) / 6 for x, own in zip(ratios, norms, strict=True)]
        if not all(2.5 * x <= _MOST_PLANNED**4 for x in ratios):
            return self._control_steps(f, block, span, length / 10, slope)
        count = max(1, math.ceil((2.5 * max(ratios)) ** 0.25))
        h, z, first = length / count, block, slope
        for done in range(count):
            step, norms = _attempt(_FOURTH_ORDER, f, span.start + done * h, h, z, first)
            z, first = step.argument, step.slope(4)
            if max(_find_error_ratios(norms, h / 24, length, rtol)) > 1:
                return self._control_steps(f, block, span, h / 2, slope)
        return z

    def _control_steps(self, f: LocalEquation, block: Tensor, span: StepInterval, h: float, slope: Tensor) -> Tensor:
        """Take the substep again, with the size of each step chosen from the error of the last."""
        t, end, length, z = span.start, span.end, span.length, block
        rtol, rejections = self.rtol or checks.default_rtol(block.dtype), 0
        for _ in range(self.max_steps):
            last = h >= (end - t) * (1 - 1e-9)
            h = end - t if last else min(h, (end - t) / 2)
            step, norms = _attempt(_FOURTH_ORDER, f, t, h, z, slope)
            errors = _find_error_ratios(norms, h / 24, length, rtol)
            if (worst := max(errors)) <= 1:
                if last:
                    return step.argument
                t, z, slope = t + h, step.argument, step.slope(4)
            else:
                if worst == math.inf and (failure := diagnosis.non_finite(slope, f)):
                    raise diagnosis.explain(f, block, span, failure, self.max_steps / 4)
                if (rejections := rejections + 1) == 1:
                    diagnosis.refuse_if_stiff(f, block, span, self.max_steps)
            h *= min(5.0, max(0.1, 0.85 * max(worst, 1e-10) ** -0.25))
            if h < max(1e-13 * length, 4 * math.ulp(t)):
                break
        members = diagnosis.blame(errors, block)
        stalled = diagnosis.stalled(f"its step fell to {h:.1e}", members)
        failure = Breakdown.non_finite(members) if worst == math.inf else stalled
        raise diagnosis.explain(f, block, span, failure, self.max_steps / 4)


def _find_error_ratios(norms: list[list[float]], weight: float, length: float, rtol: float) -> list[float]:
    """Each member's error over its tolerance. The slopes count, or a state at zero could meet no relative tolerance."""
    return [
        error * (weight / rtol) / (state + length * max(first, second) + sys.float_info.min)
        if state + error + first + second < math.inf
        else math.inf
        for state, error, first, second in norms
    ]


def _attempt(
    rule: EmbeddedRule, f: LocalEquation, t: float, h: float, z: Tensor, first: Tensor | None
) -> tuple[Step, list[list[float]]]:
    """One step of ``rule`` from ``z``, whose ``first`` slope may be known, and the norms that it measures."""
    step = Step(rule.stages, h, z, f._find_metric(z), first)
    f._take_stages(step, [t + node * h for node in (rule.nodes if first is None else rule.nodes[1:])])
    return step, step.measure(f.rows)
