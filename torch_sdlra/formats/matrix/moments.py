"""The terms that depend on products of a matrix with fixed blocks: `SelfConsistent`, `Closure` and `Quadratic`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...backends import buffers, tall
from ...backends.maps import Diagonals, Matrices
from ...backends.placement import cast, resident, transfer
from ...backends.rows import Rows
from ...bases.projection import Projection
from ...equations.local import CoefficientTerm, LocalEquation, Product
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

    def _sum_rows(self, block: Tensor, weights: Tensor, right: Projection, left: Projection) -> Tensor:
        """blockᵀ · weights, on the left device."""
        if weights.ndim == 1:
            return weights @ block
        return transfer(right.rows.sum(tall.inner(weights.conj(), block)), left.device).mT

    def _fit_weights(self, left: Projection, right: Projection) -> Tensor:
        """On a small matrix a single column is taken as a vector, which spares operations at each evaluation."""
        weights = self._local_weights(right.rows, right.vectors)
        is_plain = left.vectors.ndim == 2 and left.device == right.device and not right.rows.distributed
        is_small = max(left.vectors.numel(), right.vectors.numel()) < buffers.TALL_ENTRIES
        return weights[:, 0] if is_plain and is_small and not self.rule.several else weights

    def _frozen_right(self, left: Projection, right: Projection) -> tuple[Tensor, Tensor]:
        """Vᵀ · weights, and the restrictions of the operators to V, as they act from the right."""

        def stack() -> Tensor:
            return transfer(torch.stack([right.restrict_on_right(x) for x in self.operators], -3), left.device)  # type: ignore[misc]

        def add_up() -> Tensor:
            return self._sum_rows(right.vectors, self._fit_weights(left, right), right, left)

        return right.remember((self.rule, left.width), add_up), right.remember((self.rule, "operators"), stack)

    def _restrict_response(self, left: Projection, read: Callable[[Tensor], Tensor], arrange: Any) -> LocalEquation:
        """The term that ``arrange`` makes of the coordinates of diag(eₖ) · P, for the moment P · ``read(Z)``."""
        respond, vectors, rows, restrict = self.respond, left.vectors, left.rows, left.bind_diagonals()
        square = left.inverse_gram.shape[-2], left.width

        def find(t: float, block: Tensor) -> Tensor:
            return restrict(respond(t, tall.times(vectors, read(block)), rows))

        shape = len(self.operators), square[0] * square[1]
        return LocalEquation(terms=[CoefficientTerm(find, lambda x: arrange(x.unflatten(-1, square)), shape)])

    def factor(self, moving: Projection, frozen: Projection) -> LocalEquation:
        if moving.side:
            weights = self._fit_weights(frozen, moving)
            equation = self._restrict_response(
                frozen,
                lambda block: self._sum_rows(block, weights, moving, frozen),
                lambda x: list(map(Product, self.operators, transfer(x, moving.device).mT.unbind(-3))),
            )
            equation.rows = moving.rows
            return equation
        (sums, smalls), respond, rows = self._frozen_right(moving, frozen), self.respond, moving.rows
        term = CoefficientTerm(
            lambda t, block: respond(t, tall.times(block, sums), rows),
            lambda x: [Product(Diagonals(x), smalls)],
            (len(self.operators), rows.count),
        )
        return LocalEquation(terms=[term], rows=rows)

    def core(self, left: Projection, right: Projection) -> LocalEquation:
        sums, smalls = self._frozen_right(left, right)
        return self._restrict_response(left, lambda core: core @ sums, lambda x: [Product(Matrices(x), smalls)])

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
