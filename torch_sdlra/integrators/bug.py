"""The fixed-rank basis-update and Galerkin integrator."""

from collections.abc import Callable
from typing import Any

from ..fields import Field
from ..states.factored import Factored
from ..states.trees.rooted import Rooted
from ..substeps import Span
from .base import Integrator
from .branches import Branches, Devices
from .trees.galerkin import galerkin
from .trees.sweep import Sweep


class BUG(Integrator):
    """Ceruti and Lubich's basis-update and Galerkin integrator: first order, fixed rank, no backward substep.

    ``devices`` runs the K and L branches at the same time: on two streams of one device, or on a pair of
    devices, one for each side. The other keywords are those of `Integrator`.
    """

    def __init__(self, *, devices: Devices = None, **settings: Any) -> None:
        super().__init__(**settings)
        self.branches = Branches(devices)

    def advance(self, field: Field, y: Factored, span: Span) -> Factored:
        (left, _), (right, _) = self.branches.run(
            lambda: self.update_basis(field, y, 0, span),
            lambda: self.update_basis(field, y, 1, span),
            shared=y,
        )
        return self.evolve_core(field, y.expressed_in(left, right), span)

    def advance_tree(self, begin: Callable[[], Sweep], y: Rooted, span: Span) -> Sweep:
        galerkin(sweep := begin(), span)
        return sweep
