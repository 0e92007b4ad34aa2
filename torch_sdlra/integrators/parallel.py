"""The parallel BUG integrator."""

from functools import partial
from typing import Any

from ..fields import Field
from ..formats import Site, StepInterval, format_of
from .adaptive import RankAdaptive


class ParallelBUG(RankAdaptive):
    """Ceruti, Kusch and Lubich's parallel integrator: K, L and S at once, all at rank r. First order.

    On a tree, all nodes evolve at once. A step costs the substeps of `BUG`, and a truncation from twice the rank. It
    takes the arguments of `AugmentedBUG`.
    """

    _method, _monitors_waves = "ParallelBUG", False

    def _advance_widening(self, field: Field, span: StepInterval, y: Any, allowed: float) -> Any:
        sweep = format_of(y).sweep(field, y, span)

        def evolve(site: Site) -> None:
            sweep.note_change(site, self._solve_substep(sweep, site, span), allowed)

        span.plan.branches.run(*[partial(evolve, site) for site in sweep.independent_sites()], shared=sweep)
        sweep.add_changes()
        return sweep.state()
