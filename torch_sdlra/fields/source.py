"""A source term."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..blocks import tall
from ..blocks.placement import transfer
from ..states.basis import Basis
from ..states.lowrank import LowRank
from ..states.trees import TreeTensor
from .coefficient import LowRankTerm
from .pairs import Pair
from .restricted import Restricted


class Source(LowRankTerm):
    """X ↦ Y, for Y in the format of the state, or a function from t to one."""

    def __init__(self, Y: LowRank | TreeTensor | Callable[[Tensor], Any]) -> None:
        super().__init__(Y, "Y")

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.at(t).dense() + A.new_zeros(()).expand(A.shape)

    def in_factors(self, t: float, y: Pair) -> Pair:
        return self.pair(t, y)

    def _small(self, matrix: LowRank, moving: Basis, frozen: Basis) -> Tensor:
        seen = transfer(frozen.coordinates(self.tall_factor(matrix, frozen)), moving.device)
        return self.core(matrix, moving) @ seen.mT

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Restricted:
        parts = self.prepared(lambda y: (self.tall_factor(y, moving), self._small(y, moving, frozen)))
        return Restricted(terms=[lambda t, _: tall.times(*parts(t))], rows=moving.rows)

    def restrict_core(self, left: Basis, right: Basis) -> Restricted:
        value = self.prepared(lambda y: left.coordinates(self.tall_factor(y, left)) @ self._small(y, left, right))
        return Restricted.of(lambda t, _: value(t))
