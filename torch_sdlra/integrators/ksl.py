"""The projector-splitting integrator."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..fields import Field
from ..fields.base import core_equation
from ..fields.restricted import Product, Restricted, fitted
from ..states.factored import Factored
from ..states.trees.rooted import Rooted
from ..substeps import Span, diagnosis
from ..support import ahead, linalg
from ..support.errors import Breakdown
from .base import Integrator
from .trees.splitting import projector_splitting
from .trees.sweep import Sweep

_USE_BUG = (
    "KSL runs its S substep backward in time, which is unstable for a stiff dissipative field. "
    "Use BUG(substeps=Exponential()), which has no backward substep."
)


class KSL(Integrator):
    """Lubich and Oseledets' projector splitting at fixed rank: Lie (``order=1``) or Strang (``order=2``).

    It conserves the norm where the field does, and suits transport and Schrödinger problems. It is
    unstable for stiff diffusion. The keywords are those of `Integrator`.
    """

    def __init__(self, order: int = 1, **settings: Any) -> None:
        if order not in (1, 2):
            raise ValueError(f"order is {order!r}; use 1 (Lie) or 2 (Strang)")
        super().__init__(**settings)
        self.order = order

    def advance(self, field: Field, y: Factored, span: Span) -> Factored:
        if self.order == 1:
            return self.l_step(field, self.s_step(field, self.k_step(field, y, span), span), span)
        first, second = span.halves()
        y = self.l_step(field, self.s_step(field, self.k_step(field, y, first), first), span)
        return self.k_step(field, self.s_step(field, y, second), second)

    def k_step(self, field: Field, y: Factored, span: Span) -> Factored:
        left, core = self.update_basis(field, y, 0, span)
        return Factored(left, core, y.right)

    def l_step(self, field: Field, y: Factored, span: Span) -> Factored:
        right, core = self.update_basis(field, y, 1, span)
        return Factored(y.left, core.mT.contiguous(), right)

    def s_step(self, field: Field, y: Factored, span: Span) -> Factored:
        with self.tally.phase("S substep"):
            equation = core_equation(field, y.left, y.right).scaled(-1.0).within((y.left, y.right), y.core, core=True)
            return y._replace(core=self.backward(equation, equation.products, y.core, span))

    def advance_tree(self, begin: Callable[[], Sweep], y: Rooted, span: Span) -> Sweep:
        projector_splitting(sweep := begin(), span, self.order)
        return sweep

    def backward(self, equation: Restricted, products: list[Product], core: Tensor, span: Span) -> Tensor:
        """Solve a negated equation, whose one-sided ``products`` tell in advance whether that is unstable."""
        _refuse_amplification(products, core, span)
        try:
            return self.solved(equation, core, span)
        except Breakdown as failure:
            mode = diagnosis.fastest_mode(equation.masked(span.active), core, span.middle)
            failure.dissipative = mode.growth > 0.5 and mode.stable_steps(span) > 1
            raise

    def advice(self, failure: Breakdown) -> str:
        return (f" {_USE_BUG}" if failure.dissipative else "") + super().advice(failure)

    def settings(self) -> dict[str, Any]:
        return {"order": self.order} | super().settings()


@torch.no_grad()
def _refuse_amplification(products: list[Product], core: Tensor, span: Span) -> None:
    """Fail if the backward substep would cost half the digits. An exact solver would not notice."""
    smalls = []
    for product in products:
        left, right, weight, _ = product.at(span.middle)
        small = right if left is None else left if right is None else None
        if isinstance(small, Tensor):
            smalls.append(small * fitted(weight, small))
    limit, active = -0.5 * math.log(torch.finfo(core.dtype).eps), [] if span.active is None else [span.active]

    def exponents(*arrays: np.ndarray) -> np.ndarray:
        large = [x for x in arrays[: len(smalls)] if span.length * np.abs(x).sum(-1).max() > 1]
        total = sum((span.length * linalg.eigenvalues(x).real.max(-1) for x in large), np.zeros(core.shape[:-2]))
        return np.where(arrays[-1], total, 0) if active else total

    if smalls and not ahead.holds(lambda *arrays: not (exponents(*arrays) > limit).any(), *smalls, *active):
        found = exponents(*ahead.read(*smalls, *active))
        raise Breakdown(f"it would amplify errors by exp({found.max():.3g})", _USE_BUG, found > limit)
