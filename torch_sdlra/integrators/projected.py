"""The projected Runge–Kutta methods."""

from typing import Any

from torch import Tensor

from ..backends import tall
from ..bases.factors import MatrixFactors
from ..fields import Field
from ..formats import StepInterval
from ..formats.matrix.format import MATRIX
from ..formats.matrix.sweep import SIDES
from ..formats.matrix.tangent import outside
from .truncating import Explicit

# The stage Y, and the blocks K and L of its tangent vector K Vᵀ + P Lᵀ.
Tangent = tuple[MatrixFactors, Tensor, Tensor]


class ProjectedRungeKutta(Explicit):
    """Kieri and Vandereycken's projected Runge–Kutta methods, at fixed rank.

    Each stage projects the field onto its tangent space, and each sum of stages is truncated. A step costs 2·order
    evaluations and has no inner solver, so it is cheap where the field is not stiff.

    Args:
        order: 1, 2 or 3.
        **settings: the keywords of `Integrator`, except ``substeps``.
    """

    orders, _method = (1, 2, 3), "ProjectedRungeKutta"

    def __init__(self, order: int = 2, **settings: Any) -> None:
        super().__init__(order, **settings)

    def widest(self, rank: int) -> int:
        return (2 if self.order == 1 else 4) * rank

    def advance(self, field: Field, y: MatrixFactors, span: StepInterval) -> MatrixFactors:
        stage, tangents = y, []
        for t, row in zip(self._stage_times(span), self.tableau.rows, strict=True):
            K, L = (MATRIX.plain_sweep(field, stage, span).slope(site, t, span) for site in SIDES)
            tangents.append((stage, K, outside(stage.right, L)))
            terms = [(span.length * weight, x) for weight, x in zip(row, tangents, strict=True) if weight]
            with span.plan.phase("basis update"):
                stage = _add_tangents(y, terms)
            stage = self._truncate(stage, y.rank, span)
        return stage


def _add_tangents(y: MatrixFactors, terms: list[tuple[Any, Tangent]]) -> MatrixFactors:
    """Y + Σ weight · (K Vᵀ + P Lᵀ), in bases of its two ranges."""
    stages = [y, *(stage for _, (stage, _, _) in terms if stage is not y)]
    left = y.left.space.span(*(x.left.vectors for x in stages), *(K for _, (_, K, _) in terms))
    right = y.right.space.span(*(x.right.vectors for x in stages), *(L for _, (_, _, L) in terms))
    core = y.core_in(left, right)
    for weight, (stage, K, L) in terms:
        first, second = tall.join(K, stage.left.vectors), tall.join(stage.right.vectors, L)
        core = core + weight * left.coordinates(first) @ right.coordinates(second).mT
    return MatrixFactors(left, core, right)
