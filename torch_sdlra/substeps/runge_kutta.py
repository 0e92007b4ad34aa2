"""The default inner solver."""

import math
import sys
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import buffers, products, tall
from ..backends.kernels import LinearCombination
from ..backends.rows import Rows
from ..equations.local import LocalEquation
from ..equations.tableau import Tableau
from ..formats import StepInterval
from ..support import checks
from ..support.cache import constant_table
from ..support.control import as_number, deferred, repeat_times
from ..support.control.clock import Time
from ..support.control.purity import pure
from ..support.control.recording import Carry, refuse_recording
from ..support.errors import Breakdown
from . import diagnosis
from .base import InnerSolver

_MOST_PLANNED = 24


class Rule(NamedTuple):
    """An explicit Runge–Kutta rule with an error estimate.

    It takes this many ``slopes``. ``measured`` lists combinations of them: the first, times ``error_weight`` and the
    step, is the error, and the others tell the size of the slope.
    """

    tableau: Tableau
    slopes: int
    measured: tuple[tuple[float, ...], ...]
    error_weight: float


_THIRD_ORDER = Rule(Tableau(((1 / 3,), (-1, 2), (0, 3 / 4, 1 / 4))), 3, ((2, -3, 1), (1,), (-1, 1)), 1 / 4)
# The 3/8 rule. Its fifth slope, at the result, serves the error estimate and is the first of the next step.
_FOURTH_ORDER = Rule(
    Tableau(((1 / 3,), (-1 / 3, 1), (1, -1, 1), (1 / 8, 3 / 8, 3 / 8, 1 / 8))),
    5,
    ((1, -3, 3, 3, -4), (1, 0, 1), (0, 0, 0, 0, 1)),
    1 / 24,
)


class Attempt(NamedTuple):
    """A step's result, its first and last slopes, and for each member the norms of the state and of ``measured``."""

    result: Tensor
    first: Tensor
    last: Tensor
    norms: Tensor


@pure
class RungeKutta(InnerSolver):
    """An adaptive explicit solver for substeps, which are short and whose blocks are large.

    It tries the whole substep at once, by the fourth-order 3/8 rule at a cost of five evaluations, or on a large state
    by a third-order method in three. If that fails, the error tells how many equal steps of the 3/8 rule will do.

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
        rule = _THIRD_ORDER if f.large else _FOURTH_ORDER
        result, slope, _, norms = _attempt(rule, f, span.start, length, block, None)
        ratios = _error_ratios(norms, rule.error_weight * length, length, rtol)
        worst = ratios.max()
        if f.large:  # The error of the 3/8 rule follows from this one if the Taylor terms fall geometrically.
            ratios = ratios * norms[1] / norms[3].clamp_min(sys.float_info.min) / 6
        needed = (2.5 * ratios.max()).pow(0.25).nan_to_num(math.inf).clamp(1, _MOST_PLANNED + 1).ceil()
        count = as_number(torch.where(worst <= 1, 0, needed))
        if count == 0:
            return result
        del result
        if count > _MOST_PLANNED:
            return self._control_steps(f, block, span, length / 10, slope)
        h = length / count

        def step(done: Time, z: Tensor, first: Tensor) -> tuple[Carry, Tensor]:
            result, _, last, norms = _attempt(_FOURTH_ORDER, f, span.start + done * h, h, z, first)
            return (result, last), (_error_ratios(norms, h / 24, length, rtol) <= 1).all()

        steps, unseen = repeat_times(count, step, block, slope)
        equation.evaluations += (_FOURTH_ORDER.slopes - 1) * unseen  # type: ignore[assignment]
        return steps[0] if steps else self._control_steps(f, block, span, h / 2, slope)

    def _control_steps(self, f: LocalEquation, block: Tensor, span: StepInterval, h: float, slope: Tensor) -> Tensor:
        """Take the substep again, with the size of each step chosen from the error of the last."""
        refuse_recording("the inner solver must control its steps one by one; reduce dt, or use Exponential or IMEX")
        t, end, length, z = span.start, span.end, span.length, block
        rtol, rejections = self.rtol or checks.default_rtol(block.dtype), 0
        for _ in range(self.max_steps):
            last = h >= (end - t) * (1 - 1e-9)
            h = end - t if last else min(h, (end - t) / 2)
            with deferred.paused():
                result, _, following, norms = _attempt(_FOURTH_ORDER, f, t, h, z, slope)
            errors = _error_ratios(norms, h / 24, length, rtol).nan_to_num(math.inf, math.inf).flatten().tolist()
            if (worst := max(errors)) <= 1:
                if last:
                    return result
                t, z, slope = t + h, result, following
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


def _error_ratios(norms: Tensor, weight: Time, length: Time, rtol: float) -> Tensor:
    """Each member's error over its tolerance. The slopes count, or a state at zero could meet no relative tolerance."""
    scale = norms[0] + length * torch.maximum(norms[2], norms[3]) + sys.float_info.min
    return norms[1] * (weight / rtol) / scale + 0 * scale  # The last term makes an infinite scale NaN.


def _attempt(rule: Rule, f: LocalEquation, t: Time, h: Time, z: Tensor, first: Tensor | None) -> Attempt:
    """One step of ``rule`` from ``z``, whose ``first`` slope may be known.

    On a large block, the pass that makes a slope also makes the next stage, and the last pass the norms.
    """
    rows, nodes = rule.tableau.rows, rule.tableau.nodes
    is_fused = z.numel() >= buffers.TALL_ENTRIES and buffers.rewards_fusion(z)
    slopes: list[Tensor] = [] if first is None else [first]
    stage = z if first is None else tall.combine(z, (rows[0][0] * h, first))

    for index in range(len(slopes), rule.slopes):
        known, wanted = [*slopes, None], []
        if index < len(rows):
            parts = [(h * weight, x) for weight, x in zip(rows[index], known, strict=True) if weight]
            wanted.append(LinearCombination([(1, z), *parts]))
        if is_fused and index == rule.slopes - 1:
            wanted.append(LinearCombination([(1, z)], kept=False))
            for row in rule.measured:
                wanted.append(LinearCombination([x for x in zip(row, known, strict=False) if x[0]], kept=False))
        slope, kept, squares = f.stage(t + nodes[index] * h if index else t, stage, *wanted)
        slopes, stage = [*slopes, slope], kept[0] if kept else stage
    with torch.no_grad():
        if is_fused:
            norms = _norms_in_turn([x for x in wanted if not x.kept], slope, squares, f.partition(z))
        else:
            stacked = torch.stack([z, *slopes]).detach()
            measured = (_measuring_matrix(rule, z.dtype, z.device) @ stacked.flatten(1)).view(-1, *stacked.shape[1:])
            norms = _norms(f.in_orthonormal_bases(measured), f.partition(z))
    return Attempt(stage, slopes[0], slope, norms)


@constant_table
def _measuring_matrix(rule: Rule, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The matrix that takes the state and the slopes to the state and the ``measured`` combinations."""
    rows = [(1,), *((0, *row) for row in rule.measured)]
    return torch.tensor([(*row, *[0] * (rule.slopes + 1 - len(row))) for row in rows], dtype=dtype, device=device)


def _norms(blocks: Tensor, rows: Rows) -> Tensor:
    squares = rows.sum(torch.linalg.vector_norm(blocks, dim=(-2, -1)).square())
    return squares.double().sqrt() if _in_range(squares, blocks.dtype) else tall.safe_norms(blocks, rows)


def _in_range(squares: Tensor, dtype: torch.dtype) -> bool:
    """Whether squaring has neither overflowed nor lost a norm that matters beside the largest."""
    largest, floor = squares.amax(0), 1e-18 if dtype in (torch.float32, torch.complex64) else 1e-240
    return deferred.check(((largest > floor) & (largest < math.inf)).all())


def _norms_in_turn(combinations: list[LinearCombination], last: Tensor, squares: Tensor | None, rows: Rows) -> Tensor:
    """Of ``combinations`` with the ``last`` slope, of which one exists at a time. Their ``squares`` may be known."""
    blocks = (products.evaluate_combination(x, last) for x in combinations)
    squares = rows.sum(torch.stack([tall.squared_norms(x) for x in blocks]) if squares is None else squares)
    if _in_range(squares, last.dtype):
        return squares.double().sqrt()
    return torch.stack([tall.safe_norms(products.evaluate_combination(x, last), rows) for x in combinations])
