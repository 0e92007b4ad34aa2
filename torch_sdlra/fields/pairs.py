"""Terms whose value has a low rank of its own, and can so be formed in factors."""

from typing import NamedTuple

from torch import Tensor

from ..blocks import tall
from ..blocks.placement import transfer
from ..blocks.rows import Rows
from ..states.basis import Basis


class Pair(NamedTuple):
    """The matrix left · rightᵀ, of which this process holds the ``rows`` of each factor."""

    left: Tensor
    right: Tensor
    rows: tuple[Rows, Rows]

    @classmethod
    def of(cls, block: Tensor, moving: Basis, frozen: Basis) -> "Pair":
        """The state of a K or an L substep."""
        if moving.side:
            return cls(frozen.vectors, block, (frozen.rows, moving.rows))
        return cls(block, frozen.vectors, (moving.rows, frozen.rows))

    def side(self, side: int) -> Tensor:
        return self.right if side else self.left

    def with_factors(self, left: Tensor, right: Tensor) -> "Pair":
        return Pair(left, right, self.rows)

    def times(self, other: "Pair") -> "Pair":
        """The entrywise product."""
        return self.with_factors(tall.row_products(self.left, other.left), tall.row_products(self.right, other.right))

    def joined(self, *others: "Pair") -> "Pair":
        """The sum."""
        return self.with_factors(*(tall.join(*(x.side(side) for x in (self, *others))) for side in (0, 1)))

    def moments(self, weights: Tensor) -> Tensor:
        """The matrix times ``weights``, which hold the local rows of the right side."""
        return tall.times(
            self.left, transfer(self.rows[1].sum(tall.inner(self.right.conj(), weights)), self.left.device)
        )

    def slope(self, frozen: Basis) -> Tensor:
        """As the slope of the substep that has this ``frozen`` basis."""
        moving = self.side(1 - frozen.side)
        return tall.times(moving, transfer(frozen.coordinates(self.side(frozen.side)), moving.device).mT)
