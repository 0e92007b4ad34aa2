"""A low-rank matrix that a term holds: constant, or a function of time."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..blocks import tall
from ..blocks.placement import cast, resident
from ..blocks.rows import Rows
from ..states.basis import Basis
from ..states.lowrank import LowRank
from ..states.trees import TreeTensor
from ..support import checks
from ..support.clock import as_time
from ..support.derived import Derived
from ..support.modes import call_user
from .base import Field, check_size
from .pairs import Pair


class LowRankTerm(Field):
    """A term that is built on a state, or on a function from t to one."""

    has_factors = True

    def __init__(self, matrix: Any, name: str) -> None:
        super().__init__()
        if not callable(matrix):
            raise TypeError(
                f"{name} must be a LowRank, a tree or a function of t that returns one, not {type(matrix).__name__}; "
                "convert a dense matrix with LowRank.from_dense"
            )
        self.matrix, self.name = matrix, f"{type(self).__name__}'s {name}"
        self._resident = Derived()

    def at(self, t: Any) -> Any:
        if isinstance(self.matrix, LowRank | TreeTensor):
            return self.matrix
        matrix = call_user(self.matrix, t if isinstance(t, Tensor) else as_time(t))
        if not isinstance(matrix, LowRank | TreeTensor):
            raise TypeError(f"{self.name}(t) returned {type(matrix).__name__}; it must return a LowRank or a tree")
        return matrix

    def matrix_at(self, t: float) -> LowRank:
        if isinstance(matrix := self.at(t), TreeTensor):
            raise ValueError(f"field: {self.name} is a tree, but the state is a LowRank; give both one format")
        return matrix

    def tall_factor(self, matrix: LowRank, basis: Basis) -> Tensor:
        """The local rows of U or V in matrix = U · core · Vᵀ, on the side and the device of ``basis``."""
        return self._local(matrix, basis.side, basis.rows, basis.vectors)

    def _local(self, matrix: LowRank, side: int, rows: Rows, like: Tensor) -> Tensor:
        check_size(self.name, matrix.shape[side - 2], (rows.total, rows.total), side)
        checks.check_matches(matrix.core, self.name, like, "the state", device=False)
        factor = resident(self._resident, str(side), (matrix.left, matrix.right)[side], rows, like)
        return factor.conj() if side else factor

    def pair(self, t: float, y: Pair) -> Pair:
        """The matrix at ``t``, placed as ``y`` is."""
        matrix = self.matrix_at(t)
        left, right = (self._local(matrix, side, y.rows[side], y.side(side)) for side in (0, 1))
        return y.with_factors(tall.times(left, cast(matrix.core, left)), right)

    def core(self, matrix: LowRank, basis: Basis) -> Tensor:
        """The core as the side of ``basis`` sees it: transposed for the right one."""
        core = cast(matrix.core, basis.vectors)
        return core.mT if basis.side else core

    def prepared(self, prepare: Callable[[LowRank], Any]) -> Callable[[float], Any]:
        """t ↦ ``prepare(matrix at t)``, evaluated only once if the matrix is constant."""
        if isinstance(self.matrix, LowRank):
            value = prepare(self.matrix)
            return lambda _: value
        return lambda t: prepare(self.matrix_at(t))

    def check(self, shape: tuple[int, int]) -> None:
        if isinstance(self.matrix, LowRank | TreeTensor):
            for side in (0, 1):
                check_size(self.name, self.matrix_at(0.0).shape[side - 2], shape, side)
