"""A low-rank source that is built from moments of the state."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..blocks import tall
from ..blocks.placement import cast, resident
from ..blocks.rows import Rows
from ..states.lowrank import LowRank
from ..support import ahead, checks
from ..support.clock import as_time
from ..support.derived import Derived
from ..support.modes import call_user
from .base import check_size
from .factored_term import FactoredTerm
from .pairs import Pair


class Closure(FactoredTerm):
    """X ↦ fn(t, X · weights, rows), which is a `LowRank`: a local Maxwellian, say.

    With ``weights`` ``(n, k)``, ``fn`` gets the moments ``(..., m, k)``; with a vector, ``(..., m)``. In a distributed
    run those are the local ``rows``, and so are the rows of the left factor that it returns.
    """

    weights: Tensor

    def __init__(self, fn: Callable[[Tensor, Tensor, Rows], LowRank], weights: Any) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"fn must be a function (t, moments, rows), not {type(fn).__name__}")
        weights = checks.as_tensor(weights, "weights")
        if weights.ndim not in (1, 2):
            raise ValueError(f"weights has shape {tuple(weights.shape)}; it must be (n,) or (n, moments)")
        checks.check_finite(weights, "weights")
        checks.register(self, "weights", weights)
        self.fn, self._resident = fn, Derived()

    def _value(self, t: Any, moments: Tensor, rows: Rows) -> LowRank:
        given = moments if self.weights.ndim == 2 else moments[..., 0]
        try:
            if not ahead.holds(np.isfinite, rows.sum(moments.detach().sum())):
                raise checks.NotFinite
            value = call_user(self.fn, t if isinstance(t, Tensor) else as_time(t), given, rows)
        except checks.NotFinite:  # No LowRank can be made. The inner solver rejects its trial, or says what blew up.
            lost = torch.full_like(moments[..., :1], math.nan)
            return LowRank.unchecked(lost, lost.new_ones(1, 1), lost.new_ones(len(self.weights), 1))
        if not isinstance(value, LowRank):
            raise TypeError(f"Closure's fn returned {type(value).__name__}; it must return a LowRank")
        if (value.left.shape[-2], value.shape[-1]) != (rows.count, len(self.weights)):
            raise ValueError(
                f"Closure's fn returned the shape {tuple(value.shape)}; it must be {(rows.count, len(self.weights))}"
            )
        checks.check_matches(value.core, "the value of Closure's fn", moments, "the state", device=False)
        return value

    def _columns(self) -> Tensor:
        return self.weights.reshape(len(self.weights), -1)

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self._value(t, A @ cast(self._columns(), A), Rows.whole(A.shape[-2])).dense() + A.new_zeros(()).expand(
            A.shape
        )

    def in_factors(self, t: float, y: Pair) -> Pair:
        moments = y.moments(resident(self._resident, "weights", self._columns(), y.rows[1], y.right, self.weights))
        value = self._value(t, moments, y.rows[0])
        right = y.rows[1].take(value.right) if value.right.shape[-2] == y.rows[1].total else value.right
        left = tall.times(cast(value.left, y.left), cast(value.core, y.left))
        return y.with_factors(left, cast(right, y.right).conj())

    def check(self, shape: tuple[int, int]) -> None:
        check_size("Closure's weights", len(self.weights), shape, 1)
