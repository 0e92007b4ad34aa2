"""The quadratic term of a Riccati equation."""

from typing import Any

from torch import Tensor

from ..backends.placement import cast
from ..operators import Operator, as_operator
from ..states.base import State
from ..states.lowrank import as_low_rank
from ..support.cache import TensorCache
from .base import Field


class Quadratic(Field):
    """X ↦ X B X. An evaluation costs O((m + n) r²) and one product with B.

    Args:
        B: an n × m `LowRank`, or for a square state an operator.
    """

    def __init__(self, B: Any) -> None:
        super().__init__()
        self.B: Any = as_low_rank(B, "B") if isinstance(B, State) else as_operator(B, "B")
        self._resident = TensorCache()

    def forward(self, t: Any, A: Tensor) -> Tensor:
        if not isinstance(self.B, Operator):
            return (A @ cast(self.B.left, A)) @ cast(self.B.core, A) @ (cast(self.B.right, A).mH @ A)
        return A @ self.B(A)

    _lower_to_terms = Field._lower_to_terms

    def check(self, shape: tuple[int, int]) -> None:
        own = tuple(self.B.shape[-2:]) if not isinstance(self.B, Operator) else (self.B.size,) * 2
        if own != shape[::-1]:
            raise ValueError(f"field: Quadratic's B has shape {own}, but X B X needs {shape[::-1]} for this state")
