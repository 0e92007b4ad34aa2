"""The augmented BUG integrator."""

from collections.abc import Callable
from functools import partial

from ..fields import Field
from ..states.factored import Factored
from ..states.trees.rooted import Rooted
from ..substeps import Span
from .adaptive import RankAdaptive
from .trees.galerkin import adaptive_galerkin
from .trees.sweep import Sweep


class AugmentedBUG(RankAdaptive):
    """Ceruti, Kusch and Lubich's rank-adaptive BUG: first order, with a Galerkin step in bases of width 2r.

    The old bases stay in the new ones, so the step starts from Y exactly. The arguments are those of
    `RankAdaptive`.
    """

    def advance(self, field: Field, y: Factored, span: Span) -> Factored:
        return self.truncate(self.untruncated(field, self.with_functionals(y), span), span)

    def untruncated(self, field: Field, y: Factored, span: Span) -> Factored:
        (left, _), (right, _) = self.augment(field, y, span)
        return self.evolve_core(field, y.expressed_in(left, right), span)

    def advance_tree(self, begin: Callable[[], Sweep], y: Rooted, span: Span) -> Sweep:
        return adaptive_galerkin(begin, span, self.allowed_error(y, span), partial(self.limited, span))
