"""The projected Runge–Kutta methods."""

from typing import Any

from torch import Tensor

from ..blocks import tall
from ..fields import Field
from ..fields.tangent import outside
from ..states.factored import Factored
from ..substeps import Span
from .truncating import Explicit

# The stage Y, and the blocks K and L of its tangent vector K Vᵀ + P Lᵀ.
Tangent = tuple[Factored, Tensor, Tensor]


class ProjectedRungeKutta(Explicit):
    """Kieri and Vandereycken's projected Runge–Kutta methods of ``order`` 1, 2 or 3, at fixed rank.

    Each stage projects the field onto its tangent space, and each sum of stages is truncated. A step evaluates
    the field 2·order times and has no inner solver, so it is cheap where the field is not stiff. The keywords are
    those of `Integrator`, but for ``substeps``.
    """

    orders = (1, 2, 3)

    def __init__(self, order: int = 2, **settings: Any) -> None:
        super().__init__(order, **settings)

    def widest(self, rank: int) -> int:
        return (2 if self.order == 1 else 4) * rank

    def advance(self, field: Field, y: Factored, span: Span) -> Factored:
        stage, tangents = y, []
        for t, row in zip(self.tableau.times(span), self.tableau.rows, strict=True):
            K, L = (self.slope(field, t, stage, side, span) for side in (0, 1))
            tangents.append((stage, K, outside(stage.right, L)))
            terms = [(span.length * weight, x) for weight, x in zip(row, tangents, strict=True) if weight]
            stage = self.truncate(self._sum(y, terms), y.rank)
        return stage

    def _sum(self, y: Factored, terms: list[tuple[float, Tangent]]) -> Factored:
        """Y + Σ weight · (K Vᵀ + P Lᵀ), in bases of its two ranges."""
        with self.tally.phase("basis update"):
            stages = [y, *(stage for _, (stage, _, _) in terms if stage is not y)]
            left = y.left.space.span(*(x.left.vectors for x in stages), *(K for _, (_, K, _) in terms))
            right = y.right.space.span(*(x.right.vectors for x in stages), *(L for _, (_, _, L) in terms))
            core = y.core_in(left, right)
            for weight, (stage, K, L) in terms:
                first, second = tall.join(K, stage.left.vectors), tall.join(stage.right.vectors, L)
                core = core + weight * left.coordinates(first) @ right.coordinates(second).mT
            return Factored(left, core, right)
