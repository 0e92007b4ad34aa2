"""The exponential inner solver."""

import torch
from torch import Tensor

from ..fields.restricted import Product, Restricted
from ..support import checks
from . import diagnosis
from .base import InnerSolver, Span
from .flows import Flow
from .splitting import Flows, Part, split


class Exponential(InnerSolver):
    """Treats the field's `Linear` terms exactly and the rest explicitly. Second order, in ``steps`` steps.

    Periodic stencils and spectral operators go through the FFT, dense matrices through their eigenbasis,
    and large sparse ones through an L-stable rational approximation. Linear parts with no common
    eigenbasis, such as transport along several axes, are joined by Strang splitting. A time-dependent
    weight is taken at the midpoint. There is no error control: the explicit rest must be resolved by dt.
    """

    def __init__(self, steps: int = 1) -> None:
        self.steps = checks.integer(steps, "steps")
        self._flows = Flows()

    def __call__(self, equation: Restricted, block: Tensor, span: Span) -> Tensor:
        if not equation.products:
            raise ValueError(
                "Exponential cannot split field: it has no Linear term to treat exactly. Write the stiff part "
                "as Linear(A, None) + Linear(None, B) and add the rest to it, or use substeps=RungeKutta()"
            )
        h, result = span.length / self.steps, block
        for step in range(self.steps):
            result = self._step(equation, result, span.start + step * h, h)
        if span.active is not None:
            result = torch.where(span.active[..., None, None], result, block)
        if failure := diagnosis.non_finite(result, equation):
            failure.cure += " Exponential treats only Linear terms exactly; all others must be resolved by dt."
            raise failure
        return result

    def _step(self, equation: Restricted, block: Tensor, t: float, h: float) -> Tensor:
        *outer_parts, inner_part = split([product.at(t + h / 2) for product in equation.products], block)
        explicit: list[Product] = []
        flows = [self._flow(part, h / 2, block, equation, explicit) for part in outer_parts]
        inner = self._flow(inner_part, h, block, equation, explicit)
        rest = Restricted(explicit, equation.terms, equation.rows)
        outer = [flow for flow in flows if flow is not None]
        for flow in outer:
            block = flow.advance(block)
        if inner is None:
            block = block + h * rest(t + h / 2, block + h / 2 * rest(t, block))
        else:
            block = inner.advance_with(rest, t, block) if explicit or rest.terms else inner.advance(block)
        for flow in reversed(outer):
            block = flow.advance(block)
        equation.evaluations += rest.evaluations
        return block

    def _flow(self, part: Part, h: float, block: Tensor, equation: Restricted, explicit: list[Product]) -> Flow | None:
        """The flow of as much of ``part`` as has an eigenbasis. A Jordan-like matrix goes to ``explicit``."""
        for exact, rest in part.divisions():
            if (flow := self._flows.make(exact, h, block, equation)) is not None:
                explicit += rest
                return flow
        explicit += part.products()
        return None
