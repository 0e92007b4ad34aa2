"""Terms that hold a low-rank array, which is constant or a function of time: a source and a multiplier."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..states.base import State
from ..support.cache import TensorCache
from ..support.control.clock import as_time
from ..support.control.modes import call_user
from .base import Field


class LowRankTerm(Field):
    """A term that is built on a state, or on a function from t to one."""

    def __init__(self, matrix: Any, name: str) -> None:
        super().__init__()
        if not callable(matrix):
            cause = f"{name} must be a LowRank, a tree or a function of t that returns one, not {type(matrix).__name__}"
            raise TypeError(f"{cause}; convert a dense matrix with LowRank.from_dense")
        self.matrix, self.name = matrix, f"{type(self).__name__}'s {name}"
        self._resident = TensorCache()

    @property
    def _is_constant(self) -> bool:
        return isinstance(self.matrix, State)

    def at(self, t: float) -> Any:
        """The state that the term holds at the time ``t``."""
        matrix = self.matrix if self._is_constant else call_user(self.matrix, as_time(t))
        if not isinstance(matrix, State):
            raise TypeError(f"{self.name}(t) returned {type(matrix).__name__}; it must return a LowRank or a tree")
        return matrix


class Hadamard(LowRankTerm):
    """X ↦ M * X, entry by entry. With M of rank k, an evaluation costs O(k (m + n) r²).

    Args:
        M: a state in the format of X, or a function from t to one. Its sides or modes of length 1 are broadcast.
    """

    def __init__(self, M: State | Callable[[Tensor], Any]) -> None:
        super().__init__(M, "M")

    def _formula(self, x: str) -> str:
        return f"M{'' if self._is_constant else '(t)'} * {x}"

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.at(t).dense() * A

    _lower_to_terms = Field._lower_to_terms


class Source(LowRankTerm):
    """X ↦ Y, for Y in the format of the state, or a function from t to one.

    With Y of rank k, a substep costs O(k (m + n) r).

    Args:
        Y: a state with the shape of X, or a function of t that returns one.

    Examples:
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> sd.solve(sd.Source(y0), y0, [0, 1], 0.5)[-1][0, 0].round(decimals=3)
        tensor(2.)
    """

    def __init__(self, Y: State | Callable[[Tensor], Any]) -> None:
        super().__init__(Y, "Y")

    def _formula(self, x: str) -> str:
        return "Y" if self._is_constant else "Y(t)"

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.at(t).dense() + A.new_zeros(()).expand(A.shape)

    _lower_to_terms = Field._lower_to_terms
