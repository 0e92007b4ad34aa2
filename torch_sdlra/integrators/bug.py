"""The fixed-rank basis-update and Galerkin integrator."""

from functools import partial
from typing import Any

from ..fields import Field
from ..formats import Site, StepInterval, Sweep, format_of
from .base import Integrator
from .branches import Devices, device_pair


class BUG(Integrator):
    """Ceruti and Lubich's basis-update and Galerkin integrator: first order, fixed rank, no backward substep.

    ``devices`` runs the K and L branches at the same time: on two streams of one device, or on a pair of
    devices, one for each side. The other keywords are those of `Integrator`.
    """

    _method, _monitors_waves = "BUG", True

    def __init__(self, *, devices: Devices = None, **settings: Any) -> None:
        super().__init__(**settings)
        self._devices = device_pair(devices)

    def advance(self, field: Field, y: Any, span: StepInterval) -> Any:
        return self._update_and_project(field, y, span).state()

    def _update_and_project(self, field: Field, y: Any, span: StepInterval, keep: float | None = None) -> Sweep:
        """Update every basis, and take the Galerkin step in the new ones. ``keep`` is as for `Sweep.update_basis`."""
        sweep = format_of(y).sweep(field, y, span)

        def update(site: Site) -> None:
            sweep.update_basis(site, self._solve_substep(sweep, site, span), keep)

        for sites in sweep.basis_sites():
            span.plan.branches.run(*[partial(update, site) for site in sites], shared=sweep)
        sweep.replace(sweep.root, self._solve_substep(sweep, sweep.root, span))
        return sweep
