"""The midpoint BUG integrator."""

from functools import partial

from ..bases.factors import MatrixFactors
from ..fields import Field
from ..formats import Site, StepInterval
from ..formats.matrix.format import MATRIX
from ..formats.matrix.sweep import K, L, S
from .augmented import AugmentedBUG


class MidpointBUG(AugmentedBUG):
    """Ceruti, Einkemmer, Kusch and Lubich's second-order BUG, with a Galerkin step in bases of width 4r.

    An augmented half step gives the midpoint. Its bases, joined with the field's directions there, carry
    the whole step. The arguments are those of `AugmentedBUG`.
    """

    order = 2
    growth = 4
    _method = "MidpointBUG"

    def advance(self, field: Field, y: MatrixFactors, span: StepInterval) -> MatrixFactors:
        allowed = self.allowed_error(y, span)
        middle = self._update_and_project(field, y, span.halves()[0], keep=allowed).state()
        sweep = MATRIX.plain_sweep(field, middle, span)

        def update(site: Site) -> None:
            sweep.update_basis(site, sweep.slope(site, span.middle, span), allowed)

        span.plan.branches.run(partial(update, K), partial(update, L), shared=sweep)
        sweep = MATRIX.plain_sweep(field, y.expressed_in(sweep.bases[0], sweep.bases[1]), span)
        sweep.replace(S, self._solve_substep(sweep, S, span))
        return self._truncate(sweep, allowed, span)
