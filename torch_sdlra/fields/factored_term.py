"""A term that is given by its value in factors."""

from torch import Tensor

from ..blocks import tall
from ..blocks.placement import transfer
from ..states.basis import Basis
from .base import Field
from .pairs import Pair
from .restricted import Restricted


class FactoredTerm(Field):
    """A subclass implements ``forward`` and `in_factors`, from which its restrictions follow."""

    has_factors = True

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Restricted:
        return Restricted(
            terms=[lambda t, block: self.in_factors(t, Pair.of(block, moving, frozen)).slope(frozen)], rows=moving.rows
        )

    def restrict_core(self, left: Basis, right: Basis) -> Restricted:
        def equation(t: float, core: Tensor) -> Tensor:
            value = self.in_factors(t, Pair.of(tall.times(left.vectors, core), left, right))
            return left.coordinates(value.left) @ transfer(right.coordinates(value.right), left.device).mT

        return Restricted(terms=[equation])
