"""The default inner solver."""

import math
import sys
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..blocks.kernels import Blend
from ..blocks.sizes import Sizes
from ..blocks.tall import combine
from ..fields.restricted import Restricted
from ..support import checks
from ..support.errors import Breakdown
from . import diagnosis
from .base import InnerSolver, Span, default_rtol

_MOST_PLANNED = 24


class Attempt(NamedTuple):
    """A step's result, the slopes at its two ends, and the norms of its error, its state and some slopes."""

    result: Tensor
    first: Tensor
    last: Tensor | None
    sizes: Sizes


class RungeKutta(InnerSolver):
    """An adaptive explicit solver for substeps, which are short and whose blocks are large.

    It tries the whole substep at once, by the fourth-order 3/8 rule in five evaluations, or on a large state by
    a third-order method in three. If that fails, the error tells how many equal steps of the 3/8 rule will do.
    ``rtol`` bounds each step's error estimate relative to the norm of the state; it defaults to 1e-8 in double
    precision and 1e-5 in single.
    """

    def __init__(self, rtol: float | None = None, max_steps: int = 2000) -> None:
        self.rtol = None if rtol is None else checks.positive(rtol, "rtol")
        self.max_steps = checks.integer(max_steps, "max_steps")

    def __call__(self, equation: Restricted, block: Tensor, span: Span) -> Tensor:
        f = equation.masked(span.active)
        t, h, z, rejections = span.start, span.length, block, 0
        ratios = partial(_ratios, self.rtol or default_rtol(block.dtype), span.length)
        slope, planned = None, 0
        if f.large:
            result, slope, _, sizes = _third_order(f, t, h, z)
            norms = sizes.read()
            if ratios(h / 4, norms).max() <= 1:
                return result
            del result, sizes
            planned = _count(4 * _next_order(ratios(h / 4, norms), norms))
            h /= planned or 10
        for _ in range(self.max_steps):
            remaining = span.end - t
            last = h >= remaining * (1 - 1e-9)
            h = remaining if last else h if planned else min(h, remaining / 2)
            result, slope, following, sizes = _fourth_order(f, t, h, z, slope)
            # Planned steps seldom fail, so a step that runs ahead does not wait for their errors.
            if planned and sizes.satisfy(partial(_passes, ratios, h / 24)):
                worst = 0.0
            else:
                errors, planned = ratios(h / 24, sizes.read()), 0
                worst = errors.max()
            del sizes
            if worst <= 1:
                if last:
                    return result
                t, z, slope = t + h, result, following
            else:
                if worst == math.inf and (failure := diagnosis.non_finite(slope, f)):
                    raise diagnosis.explain(f, block, span, failure, self.max_steps / 4)
                rejections += 1
                if rejections == 2:
                    diagnosis.refuse_if_stiff(f, block, span, self.max_steps)
                if rejections == 1 and last and (planned := _count(worst)):
                    h /= planned
            if not planned:
                h *= min(5.0, max(0.1, 0.85 * max(worst, 1e-10) ** -0.25))
            if h < max(1e-13 * span.length, 4 * math.ulp(t)):
                break
        members = diagnosis.blame(errors.tolist(), block) if not planned else None
        failure = diagnosis.stalled(f"its step fell to {h:.1e}", members)
        failure = Breakdown.non_finite(members) if worst == math.inf else failure
        raise diagnosis.explain(f, block, span, failure, self.max_steps / 4)


def _count(ratio: float) -> int:
    """How many steps should bring the error ratio of one well below 1; zero if too many to plan."""
    count = (2.5 * ratio) ** 0.25
    return max(1, math.ceil(count)) if count <= _MOST_PLANNED else 0


def _ratios(rtol: float, length: float, weight: float, norms: np.ndarray) -> np.ndarray:
    """Each member's error over its tolerance. The slopes count, or a state at zero could meet no relative one."""
    with np.errstate(all="ignore"):
        ratios = weight * norms[0] / (rtol * (norms[1] + length * norms[2:].max(0)) + sys.float_info.min)
    return np.where(np.isfinite(norms).all(0), ratios, math.inf)


def _passes(ratios: partial[np.ndarray], weight: float, norms: np.ndarray) -> bool:
    return ratios(weight, norms).max() <= 1


def _next_order(ratios: np.ndarray, norms: np.ndarray) -> float:
    """The error ratio of the 3/8 rule from that of the third-order method, if the Taylor terms fall geometrically."""
    with np.errstate(all="ignore"):
        return float(
            np.nan_to_num(ratios * norms[0] / norms[3] / 24, nan=0.0 if np.isfinite(ratios).all() else math.inf).max()
        )


def _measured(*parts: tuple[float, Tensor | None]) -> Blend:
    return Blend(parts, kept=False)


def _third_order(f: Restricted, t: float, h: float, z: Tensor) -> Attempt:
    """With the nodes 0, ⅓ and 1. The error is h/4 times the first size."""
    k1, (inner,), _ = f.stage(t, z, Blend([(1, z), (h / 3, None)]))
    k2, (inner,), _ = f.stage(t + h / 3, inner, Blend([(1, z), (-h, k1), (2 * h, None)]))
    blends = (
        Blend([(1, z), (3 * h / 4, k2), (h / 4, None)]),
        _measured((1, None), (-3, k2), (2, k1)),
        _measured((1, z)),
        _measured((1, k1)),
        _measured((1, k2), (-1, k1)),
    )
    stage = f.stage(t + h, inner, *blends)
    return Attempt(stage.kept[0], k1, None, f.sizes(stage, *blends))


def _fourth_order(f: Restricted, t: float, h: float, z: Tensor, k1: Tensor | None) -> Attempt:
    """The 3/8 rule. The error is h/24 times the first size."""
    k1 = f(t, z) if k1 is None else k1
    k2, (inner,), _ = f.stage(t + h / 3, combine(z, (h / 3, k1)), Blend([(1, z), (-h / 3, k1), (h, None)]))
    k3, (inner,), _ = f.stage(t + 2 * h / 3, inner, Blend([(1, z), (h, k1), (-h, k2), (h, None)]))
    k4, (inner,), _ = f.stage(
        t + h, inner, Blend([(1, z), (h / 8, k1), (3 * h / 8, k2), (3 * h / 8, k3), (h / 8, None)])
    )
    error = _measured((1, k1), (-3, k2), (3, k3), (3, k4), (-4, None))
    blends = error, _measured((1, z)), _measured((1, k1), (1, k3)), _measured((1, None))
    stage = f.stage(t + h, inner, *blends)
    return Attempt(inner, k1, stage.total, f.sizes(stage, *blends))
