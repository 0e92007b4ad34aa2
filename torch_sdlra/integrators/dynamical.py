"""The dynamical randomized SVD."""

from typing import Any

from torch import Tensor

from ..bases.basis import Basis
from ..bases.factors import MatrixFactors
from ..fields import Field
from ..formats import StepInterval
from ..formats.matrix.format import MATRIX
from ..formats.matrix.sweep import SIDES
from ..formats.matrix.tangent import gaussian_probes
from ..support import checks
from .truncating import Truncating


class DynamicalRandomized(Truncating):
    """Carrel's dynamical randomized SVD: a range finder for the solution at the end of the step. First order.

    A K substep in a Gaussian basis estimates that range. An L substep in that range, joined with the old one, and a
    truncation end the step. No substep runs backward, so with `Exponential` it serves stiff fields. That needs at least
    one power iteration, since in a Gaussian basis a stiff operator damps the whole state.

    Args:
        power_iterations: how often the range is refined. Each time costs an L and a K substep.
        oversampling: how many more columns than the rank the Gaussian basis has.
        **settings: the keywords of `Integrator`.
    """

    _method = "DynamicalRandomized"

    def __init__(self, power_iterations: int = 1, *, oversampling: int = 5, **settings: Any) -> None:
        super().__init__(**settings)
        self.power_iterations = checks.integer(power_iterations, "power_iterations", least=0)
        self.oversampling = checks.integer(oversampling, "oversampling", least=0)

    def widest(self, rank: int) -> int:
        return 2 * rank + self.oversampling

    def advance(self, field: Field, y: MatrixFactors, span: StepInterval) -> MatrixFactors:
        def other_range(frozen: Basis) -> tuple[Basis, Tensor]:
            start = y.expressed_in(*((y.left, frozen) if frozen.side else (frozen, y.right)))
            block = self._solve_substep(MATRIX.plain_sweep(field, start, span), SIDES[1 - frozen.side], span)
            with span.plan.phase("basis update"):
                return start.bases(frozen.side)[1].space.factor(block)

        left, _ = other_range(self._gaussian_basis(y, span))
        for _ in range(self.power_iterations):
            left, _ = other_range(other_range(left)[0])
        with span.plan.phase("basis update"):
            left = y.left.space.span(y.left.vectors, left.vectors)
        right, core = other_range(left)
        return self._truncate(MatrixFactors(left, core.mT, right), y.rank, span)

    def _gaussian_basis(self, y: MatrixFactors, span: StepInterval) -> Basis:
        space, width = y.right.space, y.rank + self.oversampling
        with span.plan.phase("draws"):
            probes = gaussian_probes(y.right, width, self.sketching.seed, span.number)
            return space.factor(space.scale_by_metric(probes))[0]

    def settings(self) -> dict[str, Any]:
        return {"power_iterations": self.power_iterations, "oversampling": self.oversampling} | super().settings()
