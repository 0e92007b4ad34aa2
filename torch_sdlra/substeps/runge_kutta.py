"""The default inner solver."""

import itertools
import math
import sys
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import buffers, products, tall
from ..backends.kernels import LinearCombination
from ..backends.rows import Rows
from ..equations.local import LocalEquation
from ..formats import StepInterval
from ..support import checks, deferred
from ..support.cache import constant_table
from ..support.clock import Time
from ..support.errors import Breakdown
from ..support.recording import Carry, is_variable, refuse_recording, repeat
from . import diagnosis
from .base import InnerSolver

_MOST_PLANNED = 24


class Rule(NamedTuple):
    """An explicit Runge–Kutta rule with an error estimate.

    Slope k is taken at the time ``nodes[k]``, and row k of ``rows`` gives the next stage from the slopes 0 to k. The
    last row gives the result. ``measured`` lists combinations of the slopes: the first, times ``error_weight`` and the
    step, is the error, and the others tell the size of the slope.
    """

    nodes: tuple[float, ...]
    rows: tuple[tuple[float, ...], ...]
    measured: tuple[tuple[float, ...], ...]
    error_weight: float


_THIRD_ORDER = Rule((0, 1 / 3, 1), ((1 / 3,), (-1, 2), (0, 3 / 4, 1 / 4)), ((2, -3, 1), (1,), (-1, 1)), 1 / 4)
# The 3/8 rule. Its fifth slope, at the result, serves the error estimate and is the first of the next step.
_FOURTH_ORDER = Rule(
    (0, 1 / 3, 2 / 3, 1, 1),
    ((1 / 3,), (-1 / 3, 1), (1, -1, 1), (1 / 8, 3 / 8, 3 / 8, 1 / 8)),
    ((1, -3, 3, 3, -4), (1, 0, 1), (0, 0, 0, 0, 1)),
    1 / 24,
)


class Attempt(NamedTuple):
    """A step's result, its first and last slopes, and for each member the norms of the state and of ``measured``."""

    result: Tensor
    first: Tensor
    last: Tensor
    norms: Tensor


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
        count = torch.where(worst <= 1, 0, needed).long()
        # A recording holds one path for all counts that can be planned.
        planned = int(
            count if not is_variable(count) else torch.where(count > _MOST_PLANNED, count, count.clamp_max(1))
        )
        if not planned:
            return result
        del result
        if planned > _MOST_PLANNED:
            return self._control_steps(f, block, span, span.start, float(length) / 10, block, slope)
        if is_variable(count):
            return self._record_steps(equation, block, span, count, slope)
        h, z = length / planned, block
        for step in range(planned):
            result, _, following, norms = _attempt(_FOURTH_ORDER, f, span.start + step * h, h, z, slope)
            if not deferred.check((_error_ratios(norms, h / 24, length, rtol) <= 1).all()):
                return self._control_steps(f, block, span, span.start + step * h, float(h) / 2, z, slope)
            z, slope = result, following
        return z

    def _record_steps(
        self, equation: LocalEquation, block: Tensor, span: StepInterval, count: Any, slope: Tensor
    ) -> Tensor:
        """The planned steps as a loop of the recording. If one misses the tolerance, the whole step is eager."""
        f, rtol, h = equation.masked(span.active), self.rtol or checks.default_rtol(block.dtype), span.length / count

        def step(done: Any, z: Tensor, first: Tensor) -> tuple[Carry, Tensor]:
            result, _, last, norms = _attempt(_FOURTH_ORDER, f, span.start + done * h, h, z, first)
            if not (_error_ratios(norms, h / 24, span.length, rtol) <= 1).all():
                refuse_recording("a planned step misses its tolerance")
            return (done + 1, result, last), done + 1 < count

        (_, result, _), unseen = repeat(step, torch.zeros_like(count), block, slope)
        equation.evaluations += len(_FOURTH_ORDER.rows) * unseen  # type: ignore[assignment]
        return result

    def _control_steps(
        self, f: LocalEquation, block: Tensor, span: StepInterval, start: Time, h: float, z: Tensor, slope: Tensor
    ) -> Tensor:
        """Go on from ``z`` at the time ``start``, with the size of each step chosen from the error of the last."""
        t, end, length = float(start), float(span.end), float(span.length)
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
    """One step of ``rule`` from ``z``, whose ``first`` slope may be known."""
    if z.numel() >= buffers.LARGE_ENTRIES:
        return _attempt_fused(rule, f, float(t), float(h), z, first)
    slopes, stage = [f(t, z) if first is None else first], z
    for row, node in itertools.zip_longest(rule.rows, rule.nodes[1:]):
        stage = z
        for weight, slope in zip(row, slopes, strict=True):
            if weight:
                stage = (
                    stage.addcmul(slope, h, value=weight) if type(h) is Tensor else stage.add(slope, alpha=weight * h)
                )
        if node is not None:
            slopes += [f(t + node * h, stage)]
    stacked = torch.stack([z, *slopes]).detach()
    measured = (_measuring_matrix(rule, z.dtype, z.device) @ stacked.flatten(1)).view(-1, *stacked.shape[1:])
    norms = _norms(f.in_orthonormal_bases(measured), f.partition(z))
    return Attempt(stage, slopes[0], slopes[-1], norms)


@constant_table
def _measuring_matrix(rule: Rule, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The matrix that takes the state and the slopes to the state and the ``measured`` combinations."""
    rows = [(1,), *((0, *row) for row in rule.measured)]
    return torch.tensor([(*row, *[0] * (len(rule.nodes) + 1 - len(row))) for row in rows], dtype=dtype, device=device)


def _norms(blocks: Tensor, rows: Rows) -> Tensor:
    squares = rows.sum(torch.linalg.vector_norm(blocks, dim=(-2, -1)).square())
    return squares.double().sqrt() if _in_range(squares, blocks.dtype) else tall.safe_norms(blocks, rows)


def _in_range(squares: Tensor, dtype: torch.dtype) -> bool:
    """Whether squaring has neither overflowed nor lost a norm that matters beside the largest."""
    largest, floor = squares.amax(0), 1e-18 if dtype in (torch.float32, torch.complex64) else 1e-240
    return deferred.check(((largest > floor) & (largest < math.inf)).all())


def _attempt_fused(rule: Rule, f: LocalEquation, t: float, h: float, z: Tensor, first: Tensor | None) -> Attempt:
    """`_attempt` for a large block. The pass that makes a slope also makes the next stage, and the last the norms."""
    slopes: list[Tensor] = [] if first is None else [first]
    stage = z if first is None else tall.combine(z, (rule.rows[0][0] * h, first))

    def parts(weights: tuple[float, ...], scale: float) -> list[tuple[float, Tensor | None]]:
        return [(scale * weight, x) for weight, x in zip(weights, [*slopes, None], strict=False) if weight]

    for index in range(len(slopes), len(rule.nodes)):
        wanted = [LinearCombination([(1, z), *parts(row, h)]) for row in rule.rows[index : index + 1]]
        if index == len(rule.nodes) - 1:
            wanted.append(LinearCombination([(1, z)], kept=False))
            wanted += [LinearCombination(parts(row, 1), kept=False) for row in rule.measured]
        slope, kept, squares = f.stage(t + rule.nodes[index] * h, stage, *wanted)
        slopes, stage = [*slopes, slope], kept[0] if kept else stage
    rows = f.partition(z)
    with torch.no_grad():
        blocks = (products.evaluate_combination(x, slope) for x in wanted if not x.kept)
        squares = rows.sum(torch.stack([tall.squared_norms(x) for x in blocks]) if squares is None else squares)
        if _in_range(squares, z.dtype):
            return Attempt(stage, slopes[0], slope, squares.double().sqrt())
        norms = [tall.safe_norms(products.evaluate_combination(x, slope), rows) for x in wanted if not x.kept]
    return Attempt(stage, slopes[0], slope, torch.stack(norms))
