"""The terms that depend on products of a matrix with fixed blocks: `SelfConsistent`, `Closure` and `Quadratic`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...backends import buffers, tall
from ...backends.maps import Diagonals, Matrices
from ...backends.placement import cast, resident, transfer
from ...backends.rows import Rows
from ...backends.stages import Coupling
from ...bases.projection import Projection
from ...equations.local import CoefficientTerm, LocalEquation, Product
from ...fields import Closure, Quadratic, SelfConsistent
from ...operators import Operator
from ...states.lowrank import LowRank
from .restriction import FactoredRestriction, Restriction, restriction_of
from .values import LowRankValue


def _sum_rows(block: Tensor, weights: Tensor, right: Projection, left: Projection) -> Tensor:
    """blockᵀ · weights, on the left device."""
    return transfer(right.rows.sum(tall.inner(weights.conj(), block)), left.device).mT


@restriction_of.register(SelfConsistent)
class SelfConsistentRestriction(Restriction):
    rule: SelfConsistent
    has_low_rank_value = has_narrow_value = True

    def __init__(self, rule: SelfConsistent) -> None:
        self.rule, self.operators, self.weights = rule, rule._operators, rule._column()

    def _local_weights(self, rows: Rows, like: Tensor) -> Tensor:
        return resident(self.rule._resident, "weights", self.weights, rows, like, self.rule.weights)

    def apply_low_rank(self, t: float, y: LowRankValue) -> LowRankValue:
        vectors = self.rule._bind_response(y.rows[0])(t, y.moments(self._local_weights(y.rows[1], y.right)))
        pairs = zip(vectors.unbind(-2), self.operators, strict=True)
        values = (y.with_factors(e[..., None] * y.left, B.multiply(y.right, y.rows[1])) for e, B in pairs)
        return LowRankValue.joined(*values)

    def _bind(self, left: Projection, right: Projection) -> tuple[Callable[[float, Tensor], Tensor], Tensor, bool]:
        """The response, the weights, and whether a `Coupling` serves: for one moment of one small real matrix."""
        weights, P, V = self._local_weights(right.rows, right.vectors), left.vectors, right.vectors
        is_whole = P.ndim == V.ndim == 2 and not (left.rows.distributed or right.rows.distributed)
        is_small = max(P.numel(), V.numel()) < buffers.TALL_ENTRIES and P.is_cpu and P.is_floating_point()
        return self.rule._bind_response(left.rows), weights, is_whole and is_small and not self.rule.several

    def _freeze_right(self, weights: Tensor, left: Projection, right: Projection) -> tuple[Tensor, Tensor]:
        """Vᵀ · weights, and the restrictions of the operators to V, as they act from the right."""

        def stack() -> Tensor:
            smalls: Any = [right.restrict(x) for x in self.operators]
            return transfer(torch.stack(smalls, -3) if smalls[1:] else smalls[0].unsqueeze(-3), left.device).mT

        sums = right.remember(self.rule, lambda: _sum_rows(right.vectors, weights, right, left))
        return sums, right.remember((self.rule, "operators"), stack)

    def _restrict_response(
        self, left: Projection, respond: Any, read: Callable[[Tensor], Tensor], arrange: Any, coupling: Coupling | None
    ) -> CoefficientTerm:
        """The term that ``arrange`` makes of the coordinates of diag(eₖ) · P, for the moment P · ``read(Z)``.

        The ``coupling`` tells the kernel the same as ``read``.
        """

        def find(t: float, block: Tensor) -> Tensor:
            return left.restrict_diagonals_often(respond(t, tall.times(left.vectors, read(block))))

        shape = len(self.operators), left.inverse_gram.shape[-2], left.width
        if coupling is None or shape[1] != shape[2]:
            return CoefficientTerm(find, arrange, shape)
        return CoefficientTerm(find, arrange, shape, Coupling(*coupling[:3], left.vectors, left.dual))

    def factor(self, moving: Projection, frozen: Projection) -> LocalEquation:
        left, right = (frozen, moving) if moving.side else (moving, frozen)
        respond, weights, is_simple = self._bind(left, right)
        if moving.side:
            term = self._restrict_response(
                left,
                respond,
                lambda block: _sum_rows(block, weights, right, left),
                lambda x: list(map(Product, self.operators, transfer(x, right.device).mT.unbind(-3))),
                Coupling(respond, weights, True) if is_simple else None,
            )
        else:
            sums, smalls = self._freeze_right(weights, left, right)
            term = CoefficientTerm(
                lambda t, block: respond(t, tall.times(block, sums)),
                lambda x: [Product(Diagonals(x), smalls)],
                (len(self.operators), left.rows.count),
                Coupling(respond, sums) if is_simple else None,
            )
        return LocalEquation((), [term], moving.rows)

    def core(self, left: Projection, right: Projection) -> LocalEquation:
        respond, weights, is_simple = self._bind(left, right)
        sums, smalls = self._freeze_right(weights, left, right)
        coupling = Coupling(respond, sums) if is_simple else None
        term = self._restrict_response(
            left, respond, lambda x: tall.multiply(x, sums), lambda x: [Product(Matrices(x), smalls)], coupling
        )
        return LocalEquation((), [term])

    def operators_on(self, side: int) -> list[Operator]:
        return self.operators if side else []


@restriction_of.register(Closure)
class ClosureRestriction(FactoredRestriction):
    rule: Closure

    def _local_weights(self, rows: Rows, like: Tensor) -> Tensor:
        return resident(self.rule._resident, "weights", self.rule._columns(), rows, like, self.rule.weights)

    def _sum_weights(self, left: Projection, right: Projection) -> Tensor:
        return _sum_rows(right.vectors, self._local_weights(right.rows, right.vectors), right, left)

    def _find_factors(self, t: float, moments: Tensor, rows: tuple[Rows, Rows], like: Tensor) -> LowRankValue:
        """The value at these ``moments``, with its right factor placed as ``like`` is."""
        value = self.rule._value(t, moments, rows[0])
        right = rows[1].take(value.right) if value.right.shape[-2] == rows[1].total else value.right
        left = tall.times(cast(value.left, moments), cast(value.core, moments))
        return LowRankValue(left, cast(right, like).conj(), rows)

    def apply_low_rank(self, t: float, y: LowRankValue) -> LowRankValue:
        return self._find_factors(t, y.moments(self._local_weights(y.rows[1], y.right)), y.rows, y.right)

    def factor(self, moving: Projection, frozen: Projection) -> LocalEquation:
        if moving.side:
            return super().factor(moving, frozen)
        sums, rows = self._sum_weights(moving, frozen), (moving.rows, frozen.rows)
        return LocalEquation(
            terms=[lambda t, block: self._find_factors(t, tall.times(block, sums), rows, frozen.vectors).slope(frozen)],
            rows=moving.rows,
        )

    def core(self, left: Projection, right: Projection) -> LocalEquation:
        sums, rows = self._sum_weights(left, right), (left.rows, right.rows)

        def equation(t: float, core: Tensor) -> Tensor:
            moments = tall.times(left.vectors, tall.multiply(core, sums))
            return self._find_factors(t, moments, rows, right.vectors).project(left, right)

        return LocalEquation(terms=[equation])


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
