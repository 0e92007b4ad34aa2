"""The randomized Runge–Kutta methods."""

from typing import Any

from torch import Tensor

from ..backends import tall
from ..bases.factors import MatrixFactors
from ..fields import Field
from ..formats import StepInterval
from ..formats.matrix.format import MATRIX
from ..formats.matrix.sweep import SIDES
from ..formats.matrix.tangent import gaussian_probes
from ..support import checks, linalg
from .truncating import Explicit


class RandomizedRungeKutta(Explicit):
    """Lam, Ceruti and Kressner's randomized Runge–Kutta methods, at fixed rank.

    A stage Z exists only as its sketches Z Ω and Ψᴴ Z, which are linear in the field, and is recovered from them by the
    generalized Nyström formula. No tangent space is involved, so the order holds even where the field points out of it.
    Each stage costs products of the field with the tall blocks Ω and Ψ, which are drawn afresh from ``seed``.

    Args:
        order: 1, 2 or 4.
        oversampling: how many more columns than the rank Ω has. Ψ has twice as many more.
        **settings: the keywords of `Integrator`, except ``substeps``.
    """

    orders, _method = (1, 2, 4), "RandomizedRungeKutta"

    def __init__(self, order: int = 4, *, oversampling: int = 5, **settings: Any) -> None:
        super().__init__(order, **settings)
        self.oversampling = checks.integer(oversampling, "oversampling", least=2)

    def widest(self, rank: int) -> int:
        return max(self._ranks(rank)) + self.oversampling

    def _ranks(self, rank: int) -> list[int]:
        """Of each stage after the first, and of the result.

        Stages lie O(h²) off the manifold even where the solution does not. These ranks hold them to O(h⁴).
        """
        return [2 * rank, 2 * rank, 3 * rank, rank] if self.order == 4 else [rank] * self.order

    def _take_step(self, field: Field, y: MatrixFactors, span: StepInterval) -> MatrixFactors:
        return self.advance(field, y, span)  # The sketches see all of the field, whatever the bases are.

    def advance(self, field: Field, y: MatrixFactors, span: StepInterval) -> MatrixFactors:
        rows, ranks, stage = self.tableau.rows, self._ranks(y.rank), y
        tests = [[self._test(y, side, rank, span, k) for k, rank in enumerate(ranks)] for side in (0, 1)]
        sketches = [[_sketch(y, side, test) for test in tests[side]] for side in (0, 1)]
        for k, t in enumerate(self._stage_times(span)):
            users = [j for j in range(k, len(rows)) if rows[j][k]]
            for side in (0, 1):
                wanted = [tests[side][j] for j in users]
                images = MATRIX.plain_sweep(field, stage, span).slope(SIDES[side], t, span, tall.join(*wanted))
                for j, image in zip(users, images.split([x.shape[-1] for x in wanted], -1), strict=True):
                    sketches[side][j] = tall.combine(sketches[side][j], (span.length * rows[j][k], image))
            stage = self._truncate(self._nystrom(y, sketches[0][k], sketches[1][k], tests[1][k], span), ranks[k], span)
        return stage

    def _test(self, y: MatrixFactors, side: int, rank: int, span: StepInterval, stage: int) -> Tensor:
        """Ω for the sketch on side 0, and Ψ for that on side 1; Gaussian in the state's inner product."""
        basis, width = y.bases(side)[1], rank + (1 + side) * self.oversampling
        with span.plan.phase("draws"):
            probes = gaussian_probes(basis, width, self.sketching.seed, span.number, stage, side)
            return basis.space.weighted(basis.space.scale_by_metric(probes))

    def _nystrom(self, y: MatrixFactors, K: Tensor, L: Tensor, psi: Tensor, span: StepInterval) -> MatrixFactors:
        """Q (ΨᴴQ)⁺ ΨᴴZ, from a basis Q of K = Z Ω and from L = (ΨᴴZ)ᵀ."""
        with span.plan.phase("basis update"):
            left = y.left.space.factor(K)[0]
            inverse = linalg.pinv(left.rows.sum(tall.inner(psi, left.vectors)), atol=0.0)
            right, core = y.right.space.factor(tall.times(L, inverse.mT))
            return MatrixFactors(left, core.mT, right)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"oversampling": self.oversampling}


def _sketch(y: MatrixFactors, side: int, test: Tensor) -> Tensor:
    """Y·conj(test) for side 0, and Yᵀ·conj(test) for side 1."""
    moving, frozen = y.bases(side)
    return tall.times(moving.vectors, y.core_for(side) @ frozen.rows.sum(tall.inner(test, frozen.vectors)).mT)
