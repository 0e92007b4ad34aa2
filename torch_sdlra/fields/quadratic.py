"""The quadratic term of a Riccati equation."""

from typing import Any

from torch import Tensor

from ..blocks import tall
from ..blocks.placement import cast, resident, transfer
from ..operators import as_operator
from ..states.lowrank import LowRank
from ..support.derived import Derived
from .factored_term import FactoredTerm
from .pairs import Pair


class Quadratic(FactoredTerm):
    """X ↦ X B X, for an n × m `LowRank` B, or on a square state an operator. Costs (m + n) r² and B's product."""

    def __init__(self, B: Any) -> None:
        super().__init__()
        self.B = B if isinstance(B, LowRank) else as_operator(B, "B")
        self._resident = Derived()

    def forward(self, t: Any, A: Tensor) -> Tensor:
        if isinstance(self.B, LowRank):
            return (A @ cast(self.B.left, A)) @ cast(self.B.core, A) @ (cast(self.B.right, A).mH @ A)
        return A @ self.B(A)

    def in_factors(self, t: float, y: Pair) -> Pair:
        (rows, columns), home = y.rows, y.left.device
        if isinstance(self.B, LowRank):
            first = resident(self._resident, "left", self.B.left, columns, y.right)
            second = resident(self._resident, "right", self.B.right, rows, y.left)
            outer = transfer(columns.sum(tall.inner(y.right.conj(), first)), home)
            small = outer @ cast(self.B.core, y.left) @ rows.sum(tall.inner(second, y.left))
        else:
            if rows != columns:
                raise ValueError("Quadratic needs both sides of the state sharded alike; use one granule for both")
            small = rows.sum(tall.inner(transfer(y.right, home).conj(), self.B.multiply(y.left, rows)))
        return y.with_factors(tall.times(y.left, small), y.right)

    def check(self, shape: tuple[int, int]) -> None:
        own = tuple(self.B.shape[-2:]) if isinstance(self.B, LowRank) else (self.B.size,) * 2
        if own != shape[::-1]:
            raise ValueError(f"field: Quadratic's B has shape {own}, but X B X needs {shape[::-1]} for this state")
