"""The parallel BUG integrator."""

from functools import partial

from torch import Tensor

from ..backends.placement import transfer
from ..bases.factors import MatrixFactors
from ..fields import Field
from ..formats import Site, StepInterval
from ..formats.matrix.format import MATRIX
from ..formats.matrix.sweep import K, L, S
from .adaptive import RankAdaptive


class ParallelBUG(RankAdaptive):
    """Ceruti, Kusch and Lubich's parallel integrator: K, L and S at once, all at rank r. First order.

    The arguments are those of `AugmentedBUG`.
    """

    _method, _monitors_waves = "ParallelBUG", False

    def advance(self, field: Field, y: MatrixFactors, span: StepInterval) -> MatrixFactors:
        sweep, allowed = MATRIX.sweep(field, y, span), self.allowed_error(y, span)
        y, equation = sweep.y, sweep.equation(S)

        def update(site: Site) -> Tensor:
            block = self._solve_substep(sweep, site, span)
            sweep.update_basis(site, block, allowed)
            return block

        def galerkin() -> Tensor:
            with span.plan.phase(S.name):
                return span.plan.solve(self.substeps, equation, y.core, span)

        *blocks, core = span.plan.branches.run(partial(update, K), partial(update, L), galerkin, shared=sweep)
        # The result is P S Vᵀ + (K − its part in P) Vᵀ + P (L − its part in V)ᵀ, in the augmented bases.
        parts = []
        for old, block in zip((y.left, y.right), blocks, strict=True):
            inside = sweep.bases[old.side].coordinates(old.vectors)
            outside = sweep.bases[old.side].coordinates(block) - inside @ old.coordinates(block)
            parts.append((transfer(inside, core.device), transfer(outside, core.device)))
        (M, new_k), (N, new_l) = parts
        result = MatrixFactors(sweep.bases[0], (M @ core + new_k) @ N.mT + M @ new_l.mT, sweep.bases[1])
        return self._truncate(MATRIX.plain_sweep(field, result, span), allowed, span)
