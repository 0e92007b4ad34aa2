"""The projector-splitting integrator."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends import tall
from ..diagnostics.schedule import is_due
from ..equations.local import LocalEquation
from ..fields import Field
from ..fields.terms import fitted
from ..formats import Site, StepInterval, Sweep, format_of
from ..substeps import RungeKutta, diagnosis
from ..support import linalg
from ..support.control.reads import read
from ..support.errors import Breakdown
from .base import Integrator

_FEW_EVALUATIONS = 20
_USE_BUG = (
    "KSL runs its S substep backward in time, which is unstable for a stiff dissipative field. "
    "Use BUG(substeps=Exponential()), or IMEX() with the stiff terms in Implicit or Relaxation."
)


class KSL(Integrator):
    """Lubich and Oseledets' projector splitting at fixed rank: K, then S backward in time, then L.

    It conserves the norm where the field does, and suits transport and Schrödinger problems. It is unstable for stiff
    diffusion. A step of first order costs three substeps and two basis updates, which is O((m + n) r²) besides the
    products with the field's operators.

    Args:
        order: 1 for Lie splitting, or 2 for Strang splitting, which takes five substeps.
        **settings: the keywords of `Integrator`.

    Examples:
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> sd.solve(-sd.Linear(), y0, [0, 1], 0.1, sd.KSL(order=2))[-1][0, 0].round(decimals=3)
        tensor(0.3680)
    """

    _method = "KSL"

    def __init__(self, order: int = 1, **settings: Any) -> None:
        if order not in (1, 2):
            raise ValueError(f"order is {order!r}; use 1 (Lie) or 2 (Strang)")
        super().__init__(**settings)
        self.order = order

    def advance(self, field: Field, y: Any, span: StepInterval) -> Any:
        sweep = format_of(y).sweep(field, y, span)
        *sites, last = sweep.splitting_sites()
        if self.order == 1:
            schedule = [(site, span) for site in (*sites, last)]
        else:
            first, second = span.halves()
            schedule = [*((site, first) for site in sites), (last, span), *((site, second) for site in sites[::-1])]
        for site, interval in schedule:
            solve = self._solve_backward if site.backward else self._solve_substep
            sweep.replace(site, solve(sweep, site, interval))
        return sweep.state()

    def _solve_backward(self, sweep: Sweep, site: Site, span: StepInterval) -> Tensor:
        """The substep with the negated field, which is refused if it is unstable."""
        core = sweep.tensor(site)
        with span.plan.phase(site.name):
            equation = sweep.equation(site).scaled(-1.0)
            # An adaptive explicit solver needs many evaluations to amplify anything, so it is checked more seldom.
            is_checked = type(self.substeps) is not RungeKutta or is_due(span.number)
            if is_checked:
                _refuse_amplification(equation, core, span)
            counts = span.plan.stats.counts
            before = counts["evaluations"]
            try:
                result = span.plan.solve(self.substeps, equation, core, span)
            except Breakdown as failure:
                _refuse_amplification(equation, core, span)
                mode = diagnosis.fastest_mode(equation.masked(span.active), core, span.middle)
                failure.dissipative = mode.growth > 0.5 and mode.stable_steps(span) > 1
                raise
            if not is_checked and counts["evaluations"] > before + _FEW_EVALUATIONS:
                _refuse_amplification(equation, core, span)
            return result

    def advice(self, failure: Breakdown) -> str:
        return (f" {_USE_BUG}" if failure.dissipative else "") + super().advice(failure)

    def settings(self) -> dict[str, Any]:
        return {"order": self.order} | super().settings()


def _refuse_amplification(equation: LocalEquation, core: Tensor, span: StepInterval) -> None:
    """Fail if the one-sided products would amplify errors by half the digits. An exact solver would not notice."""
    pairs = []
    for product in equation.as_products().products:
        left, right, weight, _ = product.at(span.middle)
        small = right if left is None else left if right is None else None
        if isinstance(small, Tensor):
            pairs.append((small.detach(), weight) if not isinstance(weight, Tensor) else (_times(small, weight), 1.0))
    limit = -0.5 * math.log(torch.finfo(core.dtype).eps)
    if not pairs or (core.is_cpu and span.length * sum(max(tall.norms(x)) * abs(w) for x, w in pairs) <= limit):
        return
    smalls = [_times(*pair) for pair in pairs]
    bound = sum(torch.linalg.matrix_norm(x + x.mH) for x in smalls) * span.length / 2  # It exceeds every exponent.
    if torch.as_tensor(bound <= limit).all():
        return
    # Growth that all modes share only rescales the state, as a constant added to a Hamiltonian does.
    rates = [linalg.eigenvalues(x).real for x in read(*smalls)]
    exponents = float(span.length) * sum(x.max(-1) - x.min(-1).clip(0) for x in rates) + np.zeros(core.shape[:-2])
    exponents = exponents if span.active is None else exponents * read(span.active)[0]
    if (exponents > limit).any():
        raise Breakdown(f"it would amplify errors by exp({exponents.max():.3g})", _USE_BUG, exponents > limit)


def _times(small: Tensor, weight: Any) -> Tensor:
    return (small * fitted(weight, small)).detach()
