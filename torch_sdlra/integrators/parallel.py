"""The parallel BUG integrator."""

from collections.abc import Callable

import torch

from ..blocks import tall
from ..blocks.placement import transfer
from ..fields import Field
from ..fields.base import core_equation
from ..states.factored import Factored
from ..substeps import Span
from .adaptive import Extension, RankAdaptive

_MOST_REPEATS = 8


class ParallelBUG(RankAdaptive):
    """Ceruti, Kusch and Lubich's parallel integrator: K, L and S at once, all at rank r. First order.

    A step is repeated from the augmented bases if it could not raise the rank far enough. The arguments
    are those of `RankAdaptive`.
    """

    def advance(self, field: Field, y: Factored, span: Span) -> Factored:
        def s_branch(y: Factored) -> Callable[[], Factored]:
            equation = core_equation(field, y.left, y.right)
            return lambda: self.evolve_core(equation, y, span)

        y = self.with_functionals(y)
        for _ in range(_MOST_REPEATS):
            y, (k_result, l_result, galerkin) = self.augment(field, y, span, beside=s_branch)
            merged = _merge(galerkin, k_result, l_result)
            result = self.truncate(merged, span)
            start = y.expressed_in(merged.left, merged.right)
            if not self._can_grow(y, start, result) or not self._too_narrow(field, y, start, result, span):
                break
            self.tally.count("repeated_steps")
            y = self.sketched(start, span)
        return result

    def _can_grow(self, y: Factored, start: Factored, result: Factored) -> bool:
        limit = min(self.max_rank or y.left.rows.total, y.left.rows.total, y.right.rows.total)
        return y.rank < min(start.rank, limit) and result.rank < limit

    @torch.no_grad()
    def _too_narrow(self, field: Field, y: Factored, start: Factored, result: Factored, span: Span) -> bool:
        """Whether nothing was truncated, or the corner of the core that was left out exceeds the tolerance."""
        if result.rank == start.rank:
            return True
        with self.tally.phase("S substep"):
            slope = core_equation(field, start.left, start.right).masked(span.active)(span.start, start.core)
        outside = [
            tall.identity(new.width, slope)
            - transfer(new.coordinates(old.vectors) @ old.coordinates(new.vectors), slope.device)
            for old, new in ((y.left, start.left), (y.right, start.right))
        ]
        corner = tall.safe_norm(start._replace(core=outside[0] @ slope @ outside[1].mT).euclidean_core())
        allowed = self.allowed_error(y, span) * tall.safe_norm(result.euclidean_core())
        return bool((span.length * corner > allowed).any())


def _merge(galerkin: Factored, k_result: Extension, l_result: Extension) -> Factored:
    """P S Vᵀ + (K − its part in P) Vᵀ + P (L − its part in V)ᵀ, in the augmented bases."""
    parts = []
    for old, (new, block) in ((galerkin.left, k_result), (galerkin.right, l_result)):
        inside = new.coordinates(old.vectors)
        outside = new.coordinates(block) - inside @ old.coordinates(block)
        parts.append((transfer(inside, galerkin.core.device), transfer(outside, galerkin.core.device)))
    (M, K), (N, L) = parts
    return Factored(k_result[0], (M @ galerkin.core + K) @ N.mT + M @ L.mT, l_result[0])
