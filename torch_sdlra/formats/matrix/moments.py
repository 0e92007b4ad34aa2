"""The terms that depend on products of a matrix with fixed blocks: `SelfConsistent`, `Closure` and `Quadratic`."""

import torch
from torch import Tensor

from ...backends import tall
from ...backends.maps import Diagonals, Matrices
from ...backends.placement import cast, resident, transfer
from ...backends.rows import Rows
from ...bases.projection import Projection
from ...equations.local import LocalEquation, Product
from ...fields import Closure, Quadratic, SelfConsistent
from ...operators import Operator
from ...states.lowrank import LowRank
from .restriction import FactoredRestriction, Restriction, restriction_of
from .values import LowRankValue


@restriction_of.register(SelfConsistent)
class SelfConsistentRestriction(Restriction):
    rule: SelfConsistent
    has_low_rank_value = has_narrow_value = True

    def __init__(self, rule: SelfConsistent) -> None:
        self.rule, self.operators, self.weights, self.respond = rule, rule._operators, rule._column(), rule._respond

    def _local_weights(self, rows: Rows, like: Tensor) -> Tensor:
        return resident(self.rule._resident, "weights", self.weights, rows, like, self.rule.weights)

    def apply_low_rank(self, t: float, y: LowRankValue) -> LowRankValue:
        vectors = self.respond(t, y.moments(self._local_weights(y.rows[1], y.right)), y.rows[0]).unbind(-2)
        pairs = zip(vectors, self.operators, strict=True)
        return LowRankValue.joined(
            *(y.with_factors(e[..., None] * y.left, B.multiply(y.right, y.rows[1])) for e, B in pairs)
        )

    def _weighted_sums(self, block: Tensor, weights: Tensor, right: Projection, left: Projection) -> Tensor:
        """blockᵀ · weights, on the left device."""
        return transfer(right.rows.sum(tall.inner(weights.conj(), block)), left.device).mT

    def _frozen_right(self, left: Projection, right: Projection) -> tuple[Tensor, Tensor]:
        """Vᵀ · weights, and the restrictions of the operators to V, as they act from the right."""
        smalls = torch.stack([right.restrict(operator) for operator in self.operators], -3)  # type: ignore[misc]
        weights = self._local_weights(right.rows, right.vectors)
        sums = right.remember(self.rule, lambda: self._weighted_sums(right.vectors, weights, right, left))
        return sums, transfer(smalls, left.device).mT

    def _left_smalls(self, t: float, left: Projection, coordinates: Tensor) -> Tensor:
        return left.restrict_diagonals(self.respond(t, tall.times(left.vectors, coordinates), left.rows))

    def factor(self, moving: Projection, frozen: Projection) -> LocalEquation:
        if moving.side == 0:
            sums, smalls = self._frozen_right(moving, frozen)

            def k_equation(t: float, block: Tensor) -> list[Product]:
                return [Product(Diagonals(self.respond(t, tall.times(block, sums), moving.rows)), smalls)]

            return LocalEquation(terms=[k_equation], rows=moving.rows)

        weights = self._local_weights(moving.rows, moving.vectors)

        def l_equation(t: float, block: Tensor) -> list[Product]:
            smalls = self._left_smalls(t, frozen, self._weighted_sums(block, weights, moving, frozen))
            return list(map(Product, self.operators, transfer(smalls, moving.device).mT.unbind(-3)))

        return LocalEquation(terms=[l_equation], rows=moving.rows)

    def core(self, left: Projection, right: Projection) -> LocalEquation:
        sums, smalls = self._frozen_right(left, right)

        def equation(t: float, core: Tensor) -> list[Product]:
            return [Product(Matrices(self._left_smalls(t, left, core @ sums)), smalls)]

        return LocalEquation(terms=[equation])

    def operators_on(self, side: int) -> list[Operator]:
        return self.operators if side else []


@restriction_of.register(Closure)
class ClosureRestriction(FactoredRestriction):
    rule: Closure

    def apply_low_rank(self, t: float, y: LowRankValue) -> LowRankValue:
        moments = y.moments(
            resident(self.rule._resident, "weights", self.rule._columns(), y.rows[1], y.right, self.rule.weights)
        )
        value = self.rule._value(t, moments, y.rows[0])
        right = y.rows[1].take(value.right) if value.right.shape[-2] == y.rows[1].total else value.right
        left = tall.times(cast(value.left, y.left), cast(value.core, y.left))
        return y.with_factors(left, cast(right, y.right).conj())


@restriction_of.register(Quadratic)
class QuadraticRestriction(FactoredRestriction):
    rule: Quadratic

    def apply_low_rank(self, t: float, y: LowRankValue) -> LowRankValue:
        (rows, columns), home = y.rows, y.left.device
        if isinstance(self.rule.B, LowRank):
            first = resident(self.rule._resident, "left", self.rule.B.left, columns, y.right)
            second = resident(self.rule._resident, "right", self.rule.B.right, rows, y.left)
            outer = transfer(columns.sum(tall.inner(y.right.conj(), first)), home)
            small = outer @ cast(self.rule.B.core, y.left) @ rows.sum(tall.inner(second, y.left))
        else:
            if rows != columns:
                raise ValueError("Quadratic needs both sides of the state sharded alike; use one granule for both")
            small = rows.sum(tall.inner(transfer(y.right, home).conj(), self.rule.B.multiply(y.left, rows)))
        return y.with_factors(tall.times(y.left, small), y.right)
