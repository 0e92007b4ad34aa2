"""The augmented BUG integrator."""

from typing import Any

from ..fields import Field
from ..formats import StepInterval
from .adaptive import RankAdaptive


class AugmentedBUG(RankAdaptive):
    """Ceruti, Kusch and Lubich's rank-adaptive BUG: first order, with a Galerkin step in bases of width 2r.

    The old bases stay in the new ones, so the Galerkin step starts from the state exactly.

    A step costs about as much as one of `BUG` at twice the rank.

    Args:
        tol: the truncation error per unit time, relative to the norm of the state; by default 1e-6 in double precision
            and 1e-4 in single. However long a step is, it cuts off at most that default, or the larger of a given
            ``tol`` and 1e-4.
        max_rank: a limit on the rank. The first truncation that it spoils gives a `RankWarning`.
        conserve: linear functionals to keep through the basis update and the truncation: a `LowRank` W for
            Y ↦ ⟨W, Y⟩, a pair of vectors (u, v) for uᴴ Y v, or a list or dict of those. The whole product of Y with
            each right vector is kept, which takes up at most one rank for each.

    The other keywords are those of `BUG`.

    Examples:
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> sd.solve(sd.Linear(torch.eye(4)[0], torch.eye(4)[0]), y0, [0, 1], 0.1, sd.AugmentedBUG(1e-3))[-1].rank
        2
    """

    _method = "AugmentedBUG"

    def _advance_widening(self, field: Field, span: StepInterval, y: Any, allowed: float) -> Any:
        return self._update_and_project(field, y, span, keep=allowed).state()
