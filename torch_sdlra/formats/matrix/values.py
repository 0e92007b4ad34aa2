"""A matrix as two tall blocks: the value of a term that has a low rank of its own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ...backends import tall
from ...backends.placement import transfer
from ...backends.rows import Rows
from ...bases.projection import Projection


class LowRankValue(NamedTuple):
    """The matrix left · rightᵀ, of which this process holds the ``rows`` of each factor."""

    left: Tensor
    right: Tensor
    rows: tuple[Rows, Rows]

    @classmethod
    def of(cls, block: Tensor, moving: Projection, frozen: Projection) -> "LowRankValue":
        """The state of a K or an L substep."""
        if moving.side:
            return cls(frozen.vectors, block, (frozen.rows, moving.rows))
        return cls(block, frozen.vectors, (moving.rows, frozen.rows))

    def side(self, side: int) -> Tensor:
        return self.right if side else self.left

    def with_factors(self, left: Tensor, right: Tensor) -> "LowRankValue":
        return LowRankValue(left, right, self.rows)

    def with_operators(self, operators: Mapping[int, Any]) -> "LowRankValue":
        """The matrix with an operator applied on each of some sides."""
        sides = (operators[k].multiply(self.side(k), self.rows[k]) if k in operators else self.side(k) for k in (0, 1))
        return self.with_factors(*sides)

    def times(self, other: "LowRankValue") -> "LowRankValue":
        """The entrywise product. The ranks multiply, up to the length of the shorter side."""
        count = min(rows.total for rows in self.rows)
        if self.left.shape[-1] * other.left.shape[-1] > 2 * count and not any(x.distributed for x in self.rows):
            first, second = (x.left @ transfer(x.right, x.left.device).mT for x in (self, other))
            if count == self.rows[1].total:
                return self.with_factors(first * second, tall.identity(count, self.right))
            return self.with_factors(tall.identity(count, self.left), transfer((first * second).mT, self.right.device))
        return self.with_factors(tall.row_products(self.left, other.left), tall.row_products(self.right, other.right))

    def joined(self, *others: "LowRankValue") -> "LowRankValue":
        """The sum."""
        return self.with_factors(*(tall.join(*(x.side(side) for x in (self, *others))) for side in (0, 1)))

    def moments(self, weights: Tensor) -> Tensor:
        """The matrix times ``weights``, which hold the local rows of the right side."""
        small = self.rows[1].sum(tall.inner(self.right.conj(), weights))
        return tall.times(self.left, transfer(small, self.left.device))

    def slope(self, frozen: Projection) -> Tensor:
        """As the slope of the substep that has this ``frozen`` basis."""
        moving = self.side(1 - frozen.side)
        return tall.times(moving, transfer(frozen.coordinates_often(self.side(frozen.side)), moving.device).mT)

    def project(self, left: Projection, right: Projection) -> Tensor:
        """As the slope of the core between these bases."""
        second = transfer(right.coordinates_often(self.right), left.device)
        return tall.multiply(left.coordinates_often(self.left), second.mT)
