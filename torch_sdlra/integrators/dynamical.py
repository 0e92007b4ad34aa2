"""The dynamical randomized SVD."""

from typing import Any

from torch import Tensor

from ..fields import Field
from ..fields.tangent import gaussian_probes
from ..states.basis import Basis
from ..states.factored import Factored
from ..substeps import Span
from ..support import checks
from .truncating import Truncating


class DynamicalRandomized(Truncating):
    """Carrel's dynamical randomized SVD: a range finder for the solution at the end of the step. First order.

    A K substep in a Gaussian basis with ``oversampling`` more columns than the rank estimates that range. Each of
    the ``power_iterations`` refines it by an L and a K substep. An L substep in that range, joined with the old one,
    and a truncation end the step. No substep runs backward, so with `Exponential` it serves stiff fields, given at
    least one power iteration: in a Gaussian basis a stiff operator damps the whole state. The other keywords are
    those of `Integrator`.
    """

    def __init__(self, power_iterations: int = 1, *, oversampling: int = 5, **settings: Any) -> None:
        super().__init__(**settings)
        self.power_iterations = checks.integer(power_iterations, "power_iterations", least=0)
        self.oversampling = checks.integer(oversampling, "oversampling", least=0)

    def widest(self, rank: int) -> int:
        return 2 * rank + self.oversampling

    def advance(self, field: Field, y: Factored, span: Span) -> Factored:
        def other_range(frozen: Basis) -> tuple[Basis, Tensor]:
            start = y.expressed_in(*((y.left, frozen) if frozen.side else (frozen, y.right)))
            return self.update_basis(field, start, 1 - frozen.side, span)

        left, _ = other_range(self._gaussian_basis(y, span))
        for _ in range(self.power_iterations):
            left, _ = other_range(other_range(left)[0])
        with self.tally.phase("basis update"):
            left = y.left.space.span(y.left.vectors, left.vectors)
        right, core = other_range(left)
        return self.truncate(Factored(left, core.mT, right), y.rank)

    def _gaussian_basis(self, y: Factored, span: Span) -> Basis:
        space, width = y.right.space, y.rank + self.oversampling
        with self.tally.phase("draws"):
            return space.factor(space.spread(gaussian_probes(y.right, width, self.sketching.seed, span.number)))[0]

    def settings(self) -> dict[str, Any]:
        return {"power_iterations": self.power_iterations, "oversampling": self.oversampling} | super().settings()
