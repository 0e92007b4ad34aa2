"""The exponential inner solver."""

import torch
from torch import Tensor

from ..backends import tall
from ..equations.flows import Flow
from ..equations.local import ContractedEquation, LocalEquation, Product
from ..equations.series import series_flow
from ..equations.splitting import Flows, Part, split
from ..formats import StepInterval
from ..support import checks
from ..support.errors import Breakdown
from . import diagnosis
from .base import InnerSolver

_MOST_STEPS = 512


class Exponential(InnerSolver):
    """Treats the field's `Linear` terms exactly and the rest explicitly. Second order, in ``steps`` steps.

    Periodic stencils and spectral operators go through the FFT, dense matrices through their eigenbasis,
    and large sparse ones through a rational approximation whose error is controlled. Linear parts with no common
    eigenbasis, such as transport along several axes, are joined by Strang splitting. A time-dependent weight is
    taken at the midpoint. That splitting and the explicit rest must be resolved by dt.

    At a node of a tree, a linear equation that is not stiff is solved as a whole, by its Taylor series.
    """

    def __init__(self, steps: int = 1) -> None:
        self.steps = checks.integer(steps, "steps")
        self._flows = Flows()

    def __call__(self, equation: LocalEquation, block: Tensor, span: StepInterval) -> Tensor:
        if isinstance(equation, ContractedEquation):
            if (result := self._by_series(equation, block, span)) is not None:
                return result
            counted, equation = equation, equation.as_products()
            result = self(equation, block, span)
            counted.evaluations += equation.evaluations
            return result
        if not equation.products:
            raise ValueError(
                "Exponential cannot split field: it has no Linear term to treat exactly. Write the stiff part "
                "as Linear(A, None) + Linear(None, B), or as Kronecker terms, and add the rest; "
                "or use substeps=RungeKutta()"
            )
        result, inexact = self._steps(equation, block, span, self.steps)
        if inexact:
            result = self._refined(equation, block, span, result)
        if span.active is not None:
            result = torch.where(span.active[..., None, None], result, block)
        if failure := diagnosis.non_finite(result, equation):
            failure.cure += " Exponential treats only Linear terms exactly; all others must be resolved by dt."
            raise failure
        return result

    def _by_series(self, equation: ContractedEquation, block: Tensor, span: StepInterval) -> Tensor | None:
        h = span.length / self.steps
        for step in range(self.steps):
            if (result := series_flow(equation, block, span.start + (step + 0.5) * h, h)) is None:
                return None
            block = result
        return block

    def _steps(self, equation: LocalEquation, block: Tensor, span: StepInterval, count: int) -> tuple[Tensor, bool]:
        """The result, and whether a linear term had to be taken explicitly."""
        h = span.length / count
        explicit: list[list[Product]] = []
        for step in range(count):
            explicit.append([])
            block = self._step(equation, block, span.start + step * h, h, explicit[-1])
        return block, any(explicit)

    def _refined(self, equation: LocalEquation, block: Tensor, span: StepInterval, coarse: Tensor) -> Tensor:
        """Halve the steps until the result settles, for a small matrix that has no eigenbasis."""
        rows, count = equation.partition(block), self.steps
        tolerance = 1e-5 if block.dtype.to_real() == torch.float64 else 1e-4
        while (count := 2 * count) <= _MOST_STEPS * self.steps:
            fine, _ = self._steps(equation, block, span, count)
            changes, sizes = tall.norms(fine - coarse, rows), tall.norms(fine, rows)
            ratios = [change / (size or 1) for change, size in zip(changes, sizes, strict=True)]
            live = [True] * len(ratios) if span.active is None else span.active.flatten().tolist()
            if all(ratio <= tolerance for ratio, alive in zip(ratios, live, strict=True) if alive):
                return fine
            coarse = fine
        raise Breakdown(
            "Exponential cannot resolve a restricted operator that is too far from normal to have an eigenbasis",
            "Reduce dt, or use substeps=RungeKutta(). If it fails there too, the solution blows up.",
            diagnosis.blame(ratios, block),
        )

    def _step(self, equation: LocalEquation, block: Tensor, t: float, h: float, explicit: list[Product]) -> Tensor:
        *outer_parts, inner_part = split([product.at(t + h / 2) for product in equation.products], block)
        flows = [self._flow(part, h / 2, block, equation, explicit) for part in outer_parts]
        inner = self._flow(inner_part, h, block, equation, explicit)
        rest = equation.with_parts(explicit, equation.terms)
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

    def _flow(
        self, part: Part, h: float, block: Tensor, equation: LocalEquation, explicit: list[Product]
    ) -> Flow | None:
        """The flow of as much of ``part`` as has an eigenbasis. A Jordan-like matrix goes to ``explicit``."""
        for exact, rest in part.divisions():
            if (flow := self._flows.make(exact, h, block, equation)) is not None:
                explicit += rest
                return flow
        explicit += part.products()
        return None
