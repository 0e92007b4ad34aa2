"""The midpoint BUG integrator."""

from functools import partial
from typing import Any

from ..fields import Field
from ..formats import StepInterval, format_of
from .augmented import AugmentedBUG


class MidpointBUG(AugmentedBUG):
    """Ceruti, Einkemmer, Kusch and Lubich's second-order BUG, with a Galerkin step in bases of width 4r.

    An augmented half step gives the midpoint. Its bases, joined with the field's directions there, carry the whole
    step. So a step costs one of `AugmentedBUG`, two evaluations and a wide S substep. It takes the arguments of
    `AugmentedBUG`.
    """

    order = 2
    growth = 4
    _method = "MidpointBUG"

    def _advance_widening(self, field: Field, span: StepInterval, y: Any, allowed: float) -> Any:
        middle = self._update_and_project(field, y, span.halves()[0], keep=allowed).state()
        sweep = format_of(y).plain_sweep(field, middle, span)
        for sites in sweep.basis_sites():
            tasks = [partial(sweep.widen_basis, site, span.middle, span, allowed) for site in sites]
            span.plan.branches.run(*tasks, shared=sweep)
        sweep.restart_from(y)
        sweep.replace(sweep.root, self._solve_substep(sweep, sweep.root, span))
        return sweep.state()
