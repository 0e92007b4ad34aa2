"""The midpoint BUG integrator."""

from ..fields import Field
from ..states.basis import Basis
from ..states.factored import Factored
from ..substeps import Span
from .augmented import AugmentedBUG


class MidpointBUG(AugmentedBUG):
    """Ceruti, Einkemmer, Kusch and Lubich's second-order BUG, with a Galerkin step in bases of width 4r.

    An augmented half step gives the midpoint. Its bases, joined with the field's directions there, carry
    the whole step. The arguments are those of `RankAdaptive`.
    """

    order = 2
    growth = 4

    def advance(self, field: Field, y: Factored, span: Span) -> Factored:
        first, _ = span.halves()
        middle = self.untruncated(field, self.with_functionals(y), first)

        def basis(side: int) -> Basis:
            return self.extend(middle.bases(side)[0], self.slope(field, span.middle, middle, side, span))[0]

        left, right = self.branches.run(lambda: basis(0), lambda: basis(1), shared=middle)
        return self.truncate(self.evolve_core(field, y.expressed_in(left, right), span), span)
