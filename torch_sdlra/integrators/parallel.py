"""The parallel BUG integrator."""

from ..blocks.placement import transfer
from ..fields import Field
from ..fields.base import core_equation
from ..states.factored import Factored
from ..substeps import Span
from .adaptive import Extension, RankAdaptive


class ParallelBUG(RankAdaptive):
    """Ceruti, Kusch and Lubich's parallel integrator: K, L and S at once, all at rank r. First order.

    The arguments are those of `RankAdaptive`.
    """

    def advance(self, field: Field, y: Factored, span: Span) -> Factored:
        y = self.with_functionals(y)
        equation = core_equation(field, y.left, y.right)
        k_result, l_result, galerkin = self.augment(field, y, span, lambda: self.evolve_core(equation, y, span))
        return self.truncate(_merge(galerkin, k_result, l_result), span)


def _merge(galerkin: Factored, k_result: Extension, l_result: Extension) -> Factored:
    """P S Vᵀ + (K − its part in P) Vᵀ + P (L − its part in V)ᵀ, in the augmented bases."""
    parts = []
    for old, (new, block) in ((galerkin.left, k_result), (galerkin.right, l_result)):
        inside = new.coordinates(old.vectors)
        outside = new.coordinates(block) - inside @ old.coordinates(block)
        parts.append((transfer(inside, galerkin.core.device), transfer(outside, galerkin.core.device)))
    (M, K), (N, L) = parts
    return Factored(k_result[0], (M @ galerkin.core + K) @ N.mT + M @ L.mT, l_result[0])
