"""Warnings of growth that comes from the method, and not from the equation."""

import math

import numpy as np
import torch
from torch import Tensor

from ..blocks import tall
from ..fields import Field
from ..fields.base import core_equation, factor_equation
from ..fields.restricted import Restricted, fitted
from ..operators import Operator
from ..states.factored import Factored
from ..substeps import InnerSolver, Span, diagnosis
from ..support import ahead, linalg
from ..support.errors import Breakdown, StabilityWarning, warn

_GROWTH, _LONG = 10.0, 20.0
_PHASE, _EVERY, _SWELL = 10.0, 8, 1.05


class Watch:
    """Looks at each step of a run. It changes no result, and warns at most once."""

    def __init__(self) -> None:
        self._since: tuple[float, np.ndarray] | None = None
        self._warned = False

    def _warn(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warn(message, StabilityWarning)

    @torch.no_grad()
    def growth(self, field: Field, before: Factored, after: Factored, span: Span, solver: InnerSolver) -> None:
        """Whenever the norm has grown tenfold, ask whether the equation's own operators grow so."""

        def look(old: np.ndarray, new: np.ndarray) -> None:
            old, new = (np.hypot.reduce(np.abs(x).reshape(*x.shape[:-2], -1), -1) for x in (old, new))
            if (
                self._since is None
                or self._since[0] > span.start
                or self._since[1].shape != old.shape
                or (old < self._since[1]).all()
            ):
                self._since = span.start, old
            (start, reference) = self._since
            if (new > _GROWTH * reference).any():
                self._since = span.end, new
                with torch.no_grad():
                    rate = max(_false_growth(field, y, span, span.end - start, solver) for y in (before, after))
                if rate:
                    self._warn(
                        f"at t = {span.end:.6g} the solution grows at a rate of {rate:.3g} that the equation does not "
                        "have: an operator is so far from normal that its restriction to the basis is unstable. Raise "
                        "the rank, or choose variables or weights in whose norm the equation does not grow"
                    )

        if not self._warned:
            ahead.later(look, before.euclidean_core(), after.euclidean_core())

    @torch.no_grad()
    def oscillation(self, equation: Restricted, y: Factored, span: Span) -> None:
        """BUG's bases pick up waves that its step does not resolve, and its Galerkin step then feeds them."""

        def look(first: np.ndarray, second: np.ndarray) -> None:
            rates = linalg.eigenvalues(first)[..., :, None] * linalg.eigenvalues(second)[..., None, :]
            phase = span.length * np.where(np.abs(rates.imag) > np.abs(rates.real), np.abs(rates.imag), 0).max()
            if phase > _PHASE:
                self._warn(
                    f"at t = {span.end:.6g} the bases hold waves that turn by {phase:.3g} radians a step. The BUG "
                    "integrators are unstable so far beyond the CFL limit, whatever the inner solver; "
                    "use KSL, or reduce dt"
                )

        if (
            not self._warned
            and span.number % _EVERY == _EVERY - 1
            and y.rank < min(y.left.rows.total, y.right.rows.total)
        ):
            for left, right, weight, _ in (product.at(span.middle) for product in equation.products):
                if isinstance(left, Tensor) and right is not None:
                    ahead.later(look, left, right * fitted(weight, right))

    @torch.no_grad()
    def instability(self, field: Field, before: Factored, after: Factored, span: Span, limit: float) -> None:
        """An explicit rule amplifies the modes beyond its ``limit``. Truncation cuts them until the bases hold one."""
        if self._warned:
            return
        old, new = (tall.safe_norm(y.euclidean_core()) for y in (before, after))
        if span.number < _EVERY // 2 or span.number % _EVERY == _EVERY - 1 or (new > _SWELL * old).any():
            equation = core_equation(field, after.left, after.right).masked(span.active)
            equation.window = span.window
            mode = diagnosis.fastest_mode(equation, after.core, span.end)
            if mode.growth < 0.5 and limit < span.length * mode.rate < math.inf:
                self._warn(
                    f"at t = {span.end:.6g} the bases hold a mode of rate {mode.rate:.3g}, for which this explicit "
                    f"rule needs dt below {limit / mode.rate:.3g}; reduce dt, or use BUG(substeps=Exponential()) for "
                    "diffusion and KSL for waves"
                )


def _false_growth(field: Field, y: Factored, span: Span, elapsed: float, solver: InnerSolver) -> float:
    """The rate of a restricted operator's fastest mode, if that matters and the operator itself lacks it."""
    for side in (0, 1):
        basis = y.bases(side)[0]
        products = [x.at(span.middle) for x in factor_equation(field, *y.bases(side)).products]
        own = [x for x in products if isinstance(x.left, Operator) and x.right is None]
        if all(x.left.hermitian for x in own):  # type: ignore[union-attr]
            continue
        equation = Restricted(own, rows=basis.rows)
        (small,) = ahead.read(basis.coordinates(equation(span.middle, basis.vectors)))
        rates = linalg.eigenvalues(small).real.max(-1)
        if not (rate := float(rates.max())) * elapsed > 0.5:
            continue
        try:  # A transient cannot keep up with the mode for this long.
            end = solver(equation, basis.vectors, Span(0.0, _LONG / rate))
        except (Breakdown, ValueError):
            continue
        growth = np.array(tall.norms(end, basis.rows)) / np.array(tall.norms(basis.vectors, basis.rows))
        if growth[rates.argmax()] < math.exp(_LONG / 2):
            return rate
    return 0.0
