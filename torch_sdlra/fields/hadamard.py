"""The entrywise product with a low-rank matrix."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..blocks.placement import transfer
from ..blocks.products import Diagonals
from ..states.basis import Basis
from ..states.lowrank import LowRank
from ..states.trees import TreeTensor
from .coefficient import LowRankTerm
from .pairs import Pair
from .restricted import Product, Restricted


class Hadamard(LowRankTerm):
    """X ↦ M * X, for a `LowRank` M of rank k or a function from t to one. Costs k (m + n) r².

    On a tree, M is a tree of the same kind, whose modes of length 1 are broadcast.
    """

    def __init__(self, M: LowRank | TreeTensor | Callable[[Tensor], Any]) -> None:
        super().__init__(M, "M")

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.at(t).dense() * A

    def in_factors(self, t: float, y: Pair) -> Pair:
        return self.pair(t, y).times(y)

    def _coefficients(self, matrix: LowRank, moving: Basis, frozen: Basis) -> Tensor:
        """The Cₖ in Σₖ diag(uₖ) · Z · Cₖ, where uₖ are the columns of M's factor on the moving side."""
        smalls = transfer(frozen.restrict_diagonals(self.tall_factor(matrix, frozen).mT), moving.device).mT
        return (self.core(matrix, moving) @ smalls.flatten(-2)).unflatten(-1, smalls.shape[-2:])

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Restricted:
        parts = self.prepared(
            lambda y: (Diagonals(self.tall_factor(y, moving).mT.contiguous()), self._coefficients(y, moving, frozen))
        )

        def equation(t: float, block: Tensor) -> list[Product]:
            diagonals, coefficients = parts(t)
            return [Product(diagonals, coefficients)]

        return Restricted(terms=[equation], rows=moving.rows)

    def restrict_core(self, left: Basis, right: Basis) -> Restricted:
        parts = self.prepared(
            lambda y: (
                left.restrict_diagonals(self.tall_factor(y, left).mT),
                self._coefficients(y, left, right),
            )
        )

        def equation(t: float, core: Tensor) -> Tensor:
            smalls, coefficients = parts(t)
            return (smalls @ core[..., None, :, :] @ coefficients).sum(-3)

        return Restricted(terms=[equation])
