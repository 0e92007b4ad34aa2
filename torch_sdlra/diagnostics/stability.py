"""Warnings of growth that comes from the method, and not from the equation."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..backends import tall
from ..bases.factors import MatrixFactors
from ..equations.local import LocalEquation
from ..fields.terms import fitted
from ..formats import StepInterval, Working, format_of
from ..formats.matrix.field import MatrixField
from ..formats.matrix.tangent import outside
from ..operators import Operator
from ..substeps import InnerSolver, diagnosis
from ..support import linalg
from ..support.control.reads import read
from ..support.errors import Breakdown, StabilityWarning, warn
from .schedule import is_due

_GROWTH, _LONG, _LEAK = 10.0, 20.0, 1e-2
_PHASE, _SWELL = 10.0, 1.05


class StabilityMonitor:
    """Looks at the matrices of a state after each step. An explicit rule has the ``limit`` on step × rate."""

    def __init__(self, limit: float | None, watches_waves: bool, solver: InnerSolver) -> None:
        self._limit, self._watches_waves, self._solver, self._warned = limit, watches_waves, solver, False
        self._since: tuple[float, list[float]] = math.inf, []

    def observe(self, field: object, before: Working, after: Working, span: StepInterval) -> None:
        """After the step between two working states."""
        if self._warned or not (new := format_of(after).norms(after)):
            return
        (start, reference), old, end, limit = self._since, format_of(before).norms(before), span.end, self._limit
        if start > span.start or len(reference) != len(old) or all(map(float.__lt__, old, reference)):
            start, reference = self._since = span.start, old
        due = is_due(span.number)
        looks: list[tuple[Working, Callable[..., str | None]]] = []
        if any(b > _GROWTH * a for a, b in zip(reference, new, strict=True)):
            self._since = end, new
            looks += [(y, partial(_false_growth, end - start, self._solver)) for y in (before, after)]
        if due and self._watches_waves:
            looks.append((after, _unresolved_waves))
        if limit and (due or any(b > _SWELL * a for a, b in zip(old, new, strict=True))):
            looks.append((after, partial(_unstable_mode, limit)))
        for y, look in looks:
            with torch.no_grad():
                messages = [look(*pair, span) for pair in format_of(y).matrices(field, y, float(span.middle))]
            if message := next(filter(None, messages), None):
                self._warned = True
                return warn(f"at t = {end:.6g} {message}", StabilityWarning)


def _unresolved_waves(field: MatrixField, y: MatrixFactors, span: StepInterval) -> str | None:
    """BUG's bases pick up waves that its step does not resolve, and its Galerkin step then feeds them."""
    two_sided = any(rule is None and len(term.before) == 2 for term, rule, _ in field.parts)
    if not two_sided or y.rank >= min(y.left.rows.total, y.right.rows.total):
        return None
    for left, right, weight, _ in (product.at(span.middle) for product in field.core(y.left, y.right).products):
        if isinstance(left, Tensor) and right is not None:
            first, second = map(linalg.eigenvalues, read(left, right * fitted(weight, right)))
            rates = first[..., :, None] * second[..., None, :]
            phase = span.length * np.where(np.abs(rates.imag) > np.abs(rates.real), np.abs(rates.imag), 0).max()
            if phase > _PHASE:
                return (
                    f"the bases hold waves that turn by {phase:.3g} radians a step. The BUG integrators are unstable "
                    "so far beyond the CFL limit, whatever the inner solver; use KSL, or reduce dt. If damping holds "
                    "the waves, as in a diffusive limit, use IMEX with that term in Implicit or Relaxation"
                )
    return None


def _unstable_mode(limit: float, field: MatrixField, y: MatrixFactors, span: StepInterval) -> str | None:
    """An explicit rule amplifies the modes beyond its ``limit``. Truncation cuts them until the bases hold one."""
    equation = field.core(y.left, y.right).during(span.window).masked(span.active)
    mode = diagnosis.fastest_mode(equation, y.core, span.end)
    if not (mode.growth < 0.5 and limit < span.length * mode.rate < math.inf):
        return None
    cause = f"the bases hold a mode of rate {mode.rate:.3g}, for which this explicit rule needs dt below"
    return f"{cause} {limit / mode.rate:.3g}; reduce dt, or use IMEX for diffusion and KSL for waves"


def _false_growth(
    elapsed: float, solver: InnerSolver, field: MatrixField, y: MatrixFactors, span: StepInterval
) -> str | None:
    """Compare the fastest growing mode of a restricted operator with what the operator itself does to the basis."""
    for side in (0, 1):
        basis = y.bases(side)[0]
        products = [x.at(span.middle) for x in field.factor(*y.bases(side)).products]
        own = [x for x in products if isinstance(x.left, Operator) and x.right is None]
        if all(x.left.hermitian for x in own):  # type: ignore[union-attr]
            continue
        equation = LocalEquation(own, rows=basis.rows)
        (small,) = read(basis.coordinates(equation(span.middle, basis.vectors)))
        rates = linalg.eigenvalues(small).real.max(-1)
        if not (rate := float(rates.max())) * elapsed > 0.5:
            continue
        block = y.factor(side)
        leaks = tall.norms(outside(basis, equation(span.middle, block)), basis.rows)
        if leaks[rates.argmax()] * elapsed <= _LEAK * tall.norms(block, basis.rows)[rates.argmax()]:
            continue  # On the state itself the restriction is exact, so the mode has not caused the growth.
        try:  # A transient cannot keep up with the mode for this long.
            end = solver(equation, basis.vectors, StepInterval(0.0, _LONG / rate))
        except (Breakdown, ValueError):
            continue
        growth = np.array(tall.norms(end, basis.rows)) / np.array(tall.norms(basis.vectors, basis.rows))
        if growth[rates.argmax()] < math.exp(_LONG / 2):
            return (
                f"the solution grows at a rate of {rate:.3g} that the equation does not have: an operator is so far "
                "from normal that its restriction to the basis is unstable. Raise the rank, or choose variables or "
                "weights in whose norm the equation does not grow"
            )
    return None
