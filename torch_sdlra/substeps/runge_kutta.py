"""The default inner solver."""

import math
import sys

from torch import Tensor

from ..blocks.tall import combine
from ..fields.restricted import Restricted
from ..support import checks
from ..support.errors import Breakdown
from . import diagnosis
from .base import InnerSolver, Span, default_rtol


class RungeKutta(InnerSolver):
    """An adaptive explicit solver for substeps, which are short and whose blocks are large.

    It tries the whole substep at once, by the fourth-order 3/8 rule, and keeps few blocks alive. A third-order
    method with the nodes 0, ⅓ and 1 shares two stages with that rule. On a large state these tell whether it will
    do, and a smooth substep then costs three evaluations instead of five. ``rtol`` bounds each step's error
    estimate relative to the norm of the state; it defaults to 1e-8 in double precision and 1e-5 in single.
    """

    uses_images = True

    def __init__(self, rtol: float | None = None, max_steps: int = 2000) -> None:
        self.rtol = None if rtol is None else checks.positive(rtol, "rtol")
        self.max_steps = checks.integer(max_steps, "max_steps")

    def __call__(self, equation: Restricted, block: Tensor, span: Span) -> Tensor:
        equation = equation.masked(span.active)
        t, h, z, rejections = span.start, span.length, block, 0
        slope: Tensor | None = None
        for _ in range(self.max_steps):
            remaining = span.end - t
            last = h >= remaining * (1 - 1e-9)
            h = remaining if last else min(h, remaining / 2)
            slope = equation(t, z, initial=z is block) if slope is None else slope
            result, next_slope, ratios = self._attempt(equation, t, h, z, slope, span.length)
            worst = max(ratios) if math.isfinite(sum(ratios)) else math.inf
            if worst <= 1:
                if last:
                    return result
                t, z, slope = t + h, result, next_slope
            else:
                if failure := diagnosis.non_finite(slope, equation):
                    raise diagnosis.explain(equation, block, span, failure)
                rejections += 1
                if rejections == 2:
                    diagnosis.refuse_if_stiff(equation, block, span, self.max_steps)
            h *= min(5.0, max(0.1, 0.85 * max(worst, 1e-10) ** -0.25))
            if h < max(1e-13 * span.length, 4 * math.ulp(t)):
                break
        members = diagnosis.blame(ratios, block)
        failure = diagnosis.stalled(f"its step fell to {h:.1e}", members)
        raise diagnosis.explain(equation, block, span, Breakdown.non_finite(members) if worst == math.inf else failure)

    def _attempt(
        self, f: Restricted, t: float, h: float, z: Tensor, k1: Tensor, length: float
    ) -> tuple[Tensor, Tensor | None, list[float]]:
        """One step: the result, its slope if that was needed, and each member's error over its tolerance."""
        rtol, k2 = self.rtol or default_rtol(z.dtype), f(t + h / 3, combine(z, (h / 3, k1)))

        def ratios(weight: float, errors: list[float], scales: list[float]) -> list[float]:
            if any(weight * e > rtol * size for e, size in zip(errors, scales, strict=True)):
                # The slopes count too, or a state that starts at zero could never meet a relative tolerance.
                triples = zip(scales, *f.norms(k1, k2), strict=True)
                scales = [size + length * (first or second) for size, first, second in triples]
            return [weight * e / (rtol * scale + sys.float_info.min) for e, scale in zip(errors, scales, strict=True)]

        if f.setting.costly:
            change = combine(k2, (-1, k1))
            sizes, slopes, changes = f.norms(z, k1, change)
            # If the Taylor terms fall geometrically, the third is 1.5 h ‖change‖² / ‖k1‖.
            triples = zip(sizes, slopes, changes, strict=True)
            if all(c == 0 or (b and 1.5 * h * c * (c / b) <= rtol * a) for a, b, c in triples):
                k3 = f(t + h, combine(z, (-h, k1), (2 * h, k2)))
                third = ratios(h / 4, f.norms(combine(k3, (-1, k2), (-2, change)))[0], sizes)
                if all(ratio <= 1 for ratio in third):
                    return combine(z, (3 * h / 4, k2), (h / 4, k3)), None, third
            del change
        k3 = f(t + 2 * h / 3, combine(z, (-h / 3, k1), (h, k2)))
        k4 = f(t + h, combine(z, (h, k1), (-h, k2), (h, k3)))
        result = combine(z, (h / 8, k1), (3 * h / 8, k2), (3 * h / 8, k3), (h / 8, k4))
        k5 = f(t + h, result)
        return result, k5, ratios(h / 24, *f.norms(combine(k1, (-3, k2), (3, k3), (3, k4), (-4, k5)), z))
