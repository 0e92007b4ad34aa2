"""A low-rank source that is built from moments of the state."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..backends import tall
from ..backends.placement import cast
from ..backends.rows import Rows
from ..states.lowrank import LowRank, as_low_rank
from ..support import checks
from ..support.cache import TensorCache
from ..support.control.clock import as_time
from ..support.control.modes import call_user
from .base import Field, check_size


def first_column_mode(columns: int, shape: Sequence[int]) -> int:
    """The first of the last modes of ``shape`` that together have as many entries as the weights of a moment."""
    for first in range(len(shape) - 1, 0, -1):
        if math.prod(shape[first:]) == columns:
            return first
    raise ValueError(f"field: the weights of a moment have {columns} rows, unlike the last modes of {tuple(shape)}")


def _as_factors(dense: Tensor, rows: Rows) -> LowRank:
    """With an identity for the shorter side. Processes that share the rows must agree on the right factor."""
    if dense.ndim < 2:
        raise ValueError(f"Closure's fn returned the shape {tuple(dense.shape)}; it must be a matrix")
    is_wide = dense.shape[-1] > dense.shape[-2] and not rows.distributed
    identity = torch.eye(dense.shape[-2 if is_wide else -1], dtype=dense.dtype, device=dense.device)
    return LowRank.unchecked(identity, identity, dense.mH) if is_wide else LowRank.unchecked(dense, identity, identity)


class Closure(Field):
    """X ↦ fn(t, X · weights, rows), a low-rank source that is built from moments, such as a local Maxwellian.

    With a result of rank k, an evaluation costs a call of ``fn`` and O(k (m + n) r).

    Args:
        fn: gets the time, the moments ``(..., m, j)`` and the `Rows` that this process holds, and returns a `LowRank`,
            or a dense ``(..., m, n)`` tensor, which costs O(m n r). In a distributed run, the moments and the result
            have only those rows.
        weights: ``(n, j)`` for j moments. With a vector ``(n,)``, ``fn`` gets one moment ``(..., m)``.
    """

    weights: Tensor

    def __init__(self, fn: Callable[[Tensor, Tensor, Rows], LowRank | Tensor], weights: Any) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"fn must be a function (t, moments, rows), not {type(fn).__name__}")
        weights = checks.as_tensor(weights, "weights")
        if weights.ndim not in (1, 2):
            raise ValueError(f"weights has shape {tuple(weights.shape)}; it must be (n,) or (n, moments)")
        checks.check_finite(weights, "weights")
        checks.register(self, "weights", weights)
        self.fn, self._resident = fn, TensorCache()

    def _value(self, t: Any, moments: Tensor, rows: Rows) -> LowRank:
        given = moments if self.weights.ndim == 2 else moments[..., 0]
        try:
            if not tall.is_finite(moments, rows):
                raise checks.NotFinite
            value = call_user(self.fn, as_time(t), given, rows)
        except checks.NotFinite:  # No LowRank can be made. The inner solver rejects its trial, or says what blew up.
            lost = torch.full_like(moments[..., :1], math.nan)
            return LowRank.unchecked(lost, lost.new_ones(1, 1), lost.new_ones(len(self.weights), 1))
        name = "the value of Closure's fn"
        value = _as_factors(value, rows) if isinstance(value, Tensor) else as_low_rank(value, name)
        if (value.left.shape[-2], value.partition[1].total) != (rows.count, self.weights.shape[0]):
            cause = f"Closure's fn returned the shape {tuple(value.shape)}"
            raise ValueError(f"{cause}; it must be {(rows.count, len(self.weights))}")
        checks.check_matches(value.core, "the value of Closure's fn", moments, "the state", device=False)
        return value

    def _columns(self) -> Tensor:
        return weights if (weights := self.weights).ndim == 2 else weights.unsqueeze(-1)

    def _has_weights_of(self, other: "Closure") -> bool:
        return torch.equal(self._columns(), other._columns())

    def _moments_of(self, value: LowRank) -> tuple[Tensor, Tensor]:
        """The moments of ``value``, and a bound on the sums of the absolute values that make them up."""
        left, right, weights = value.left @ value.core, value.right.mH, cast(self._columns(), value.right)
        return left @ (right @ weights).to(left.device), left.abs() @ (right.abs() @ weights.abs()).to(left.device)

    def forward(self, t: Any, A: Tensor) -> Tensor:
        value = self._value(t, A @ cast(self._columns(), A), Rows.whole(A.shape[-2]))
        return value.dense() + A.new_zeros(()).expand(A.shape)

    _lower_to_terms = Field._lower_to_terms

    def check(self, shape: tuple[int, int]) -> None:
        check_size("Closure's weights", len(self.weights), shape, 1)
