"""The state: a matrix in factored form."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..backends import kernels, tall
from ..backends.placement import cast, transfer
from ..backends.rows import Rows
from ..bases import truncation
from ..bases.basis import Space
from ..bases.factors import MatrixFactors
from ..bases.metric import Metric, Metrics, are_same, checked_pair
from ..orthogonalize.padding import negligible, noise
from ..support import checks, linalg
from ..support.control.modes import precise
from ..support.internals import register_collation
from ..support.memory import require_memory
from . import approximation
from .base import State

Partition = tuple[Rows, Rows]

_MOST_CROSS_RANK, _FEW_ENTRIES, _NONE = 512, 2**13, (None, None)


class LowRank(State):
    """The matrix Y = left · core · rightᴴ. It stores (m + n + r) r numbers, and most of its methods cost O((m + n) r²).

    The factors need not be orthogonal or of full rank. Leading dimensions make an ensemble, and are broadcast. A factor
    that is an `nn.Parameter` is trainable.

    Args:
        left: ``(..., m, r)``.
        core: ``(..., r, r)``.
        right: ``(..., n, r)``.
        partition: the `Rows` of the two sides, if ``left`` and ``right`` hold only this process's rows. Every process
            must then call each method that sums over rows.
        weights: an inner product for each side: None, a positive vector or a sparse positive definite matrix.
            Projections, norms and truncation use it; the entries and the equation do not depend on it.

    Examples:
        >>> y = sd.LowRank(torch.ones(1000, 1), [[2.0]], torch.ones(500, 1))
        >>> y.rank, y.truncate(rank=4).rank, y[3, :2]
        (1, 4, tensor([2., 2.]))
    """

    left: Tensor
    core: Tensor
    right: Tensor
    partition: Partition
    _format, _modes = "matrix", 2

    def __init__(
        self, left: Any, core: Any, right: Any, partition: Partition | None = None, *, weights: Any = None
    ) -> None:
        super().__init__()
        self._hold(*_checked_factors(left, core, right, partition), partition)
        for name, given in (("left", left), ("core", core), ("right", right)):
            self._keep_trainable(name, given)
        shape = self.partition[0].total, self.partition[1].total
        checks.rank_within(self.rank, shape, "the factors' rank")
        self._weigh(checked_pair(weights, shape))

    def _hold(self, left: Tensor, core: Tensor, right: Tensor, partition: Partition | None) -> None:
        for name, factor in (("left", left), ("core", core), ("right", right)):
            if type(factor) is Tensor:  # PyTorch's checks take longer than a small step.
                self._buffers[name] = factor
            else:
                checks.register(self, name, factor)
        vars(self)["partition"] = partition or (Rows.whole(left.shape[-2]), Rows.whole(right.shape[-2]))

    def _weigh(self, metrics: Metrics) -> None:
        for side, metric in zip(("left", "right"), metrics, strict=True):
            if metric is not None:
                self.register_buffer(f"{side}_weights", metric.values)
                self.register_buffer(f"{side}_pattern", metric.pattern)

    @property
    def metrics(self) -> Metrics:
        if "left_weights" not in (held := self._buffers) and "right_weights" not in held:
            return None, None
        pairs = ((held.get(f"{side}_weights"), held.get(f"{side}_pattern")) for side in ("left", "right"))
        left, right = (None if values is None else Metric(values, pattern) for values, pattern in pairs)
        return left, right

    @property
    def weights(self) -> tuple[Tensor | None, ...]:
        """The inner product of each side, as the constructor takes it."""
        return tuple(None if x is None else x.tensor(n) for x, n in zip(self.metrics, self.shape[-2:], strict=True))

    def _has_weights_of(self, other: LowRank) -> bool:
        return all(map(are_same, self.metrics, other.metrics))

    @classmethod
    def unchecked(
        cls, left: Tensor, core: Tensor, right: Tensor, partition: Partition | None = None, metrics: Metrics = _NONE
    ) -> Self:
        """The constructor without its checks, for factors that are known to be valid."""
        self = cls.__new__(cls)
        nn.Module.__init__(self)
        self._hold(left, core, right, partition)
        self._weigh(metrics)
        return self

    def with_factors(self, left: Tensor, core: Tensor, right: Tensor, partition: Partition | None = None) -> LowRank:
        """Another state with the same weights and, unless given, the same partition."""
        return LowRank.unchecked(left, core, right, partition or self.partition, self.metrics)

    @classmethod
    def beside(cls, y: MatrixFactors, left: Tensor, core: Tensor, right: Tensor) -> Self:
        """left · core · rightᵀ, in the spaces of ``y``."""
        partition, metrics = (y.left.rows, y.right.rows), (y.left.space.metric, y.right.space.metric)
        return cls.unchecked(left, core, right.conj().resolve_conj(), partition, metrics)

    @classmethod
    def from_factored(cls, y: MatrixFactors) -> Self:
        return cls.beside(y, *y.parts())

    @classmethod
    @precise
    def from_dense(cls, A: Any, rank: int, *, seed: int = 0, weights: Any = None) -> LowRank:
        """The best approximation of ``A`` ``(..., m, n)``; a near-best one, by a range finder, if A is large."""
        matrix = checks.as_matrix(A, "A")
        checks.check_finite(matrix, "A")
        rank = checks.rank_within(rank, matrix.shape)
        m, n = matrix.shape[-2:]
        metrics = checked_pair(weights, (m, n))
        spaces = Space(0, Rows.whole(m), metric=metrics[0]), Space(1, Rows.whole(n), metric=metrics[1])
        return cls.unchecked(*approximation.from_dense(matrix, rank, seed, spaces), None, metrics)._fitted(rank)

    @classmethod
    @precise
    def from_function(
        cls,
        f: Callable[[Tensor, Tensor], Any],
        shape: Sequence[int],
        rank: int | None = None,
        *,
        tol: float | None = None,
        seed: int = 0,
        device: torch.device | str | None = None,
        weights: Any = None,
    ) -> LowRank:
        """Cross approximation of the matrix with entries ``f(i, j)``, from O((m + n)·rank) of them.

        ``i`` and ``j`` are int64 index tensors on ``device`` that broadcast against each other. The
        result's ``estimated_error`` is its relative Frobenius error on fresh random rows and columns. With ``tol`` the
        rank is doubled until that error is met, and ``rank`` is a limit.
        """
        entries = approximation.Entries(f, shape, device)
        tol = checks.rank_or_tolerance(rank, tol)
        m, n = entries.shape
        most = min(m, n, _MOST_CROSS_RANK) if rank is None else checks.rank_within(rank, (m, n))
        metrics, trial = checked_pair(weights, (m, n)), most if tol is None else min(most, 8)
        while True:
            y = cls.unchecked(*approximation.cross(entries, trial, seed), None, metrics)
            y = y._fitted(trial) if tol is None else y.truncate(trial, tol / 2)
            y.estimated_error = approximation.sampled_error(entries, y.left @ y.core, y.right, seed)
            if tol is None or trial == most or y.estimated_error <= tol:
                y._warn_if_inexact(tol)
                return y
            trial = min(most, 2 * trial)

    def _fitted(self, rank: int) -> LowRank:
        """`truncate`, with padding in place of directions that are rounding noise, and so rough and stiff."""
        y = self.truncate(rank, tol=negligible(self.dtype) / 4)
        return y if y.rank == rank else y.truncate(rank)

    @classmethod
    def stack(cls, members: Sequence[LowRank]) -> LowRank:
        """An ensemble of states of one shape and rank."""
        if len({(y.shape, y.core.shape) for y in members}) != 1:
            raise ValueError("members must have one shape and one rank; use .truncate(rank) to equalize ranks")
        left, core, right = (torch.stack(parts) for parts in zip(*(y.factors() for y in members), strict=True))
        metrics = functools.reduce(_shared, (y.metrics for y in members))
        stacked = cls(left, core, right, members[0].partition)
        stacked._weigh(metrics)
        return stacked

    @property
    def rank(self) -> int:
        return min(self.core.shape[-2:])

    _bond_ranks = rank

    @property
    def batch(self) -> tuple[int, ...]:
        shapes = {tuple(x.shape[:-2]) for x in (self.left, self.core, self.right) if x.ndim > 2} or {()}
        return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)  # PyTorch's takes ten times as long.

    @property
    def shape(self) -> torch.Size:
        return torch.Size((*self.batch, self.partition[0].total, self.partition[1].total))

    @property
    def dtype(self) -> torch.dtype:
        return self.core.dtype

    @property
    def device(self) -> torch.device:
        return self.core.device

    @property
    def distributed(self) -> bool:
        return self.partition[0].distributed or self.partition[1].distributed

    def factors(self) -> tuple[Tensor, Tensor, Tensor]:
        """``left``, ``core`` and ``right``, broadcast to the batch shape."""
        if not (batch := self.batch):
            return self.left, self.core, self.right
        return (self.left.expand(*batch, -1, -1), self.core.expand(*batch, -1, -1), self.right.expand(*batch, -1, -1))

    def map(self, function: Callable[[Tensor], Tensor]) -> LowRank:
        """A new state with ``function`` applied to each factor."""
        left, core, right = (function(factor) for factor in self.factors())
        return self.with_factors(left, core, right)

    def _at_indices(self, indices: Sequence[Tensor]) -> LowRank:
        left, right = map(Rows.select, self.partition, (self.left, self.right), indices)
        return LowRank.unchecked(left, self.core, right.to(self.device))

    def shard(self, granule: int | tuple[int, int] = 1, group: Any = None) -> LowRank:
        """This process's share of the rows, cut at multiples of ``granule`` (for a grid, one slab)."""
        first, second = granule if isinstance(granule, tuple) else (granule, granule)
        rows, columns = Rows.split(self.shape[-2], first, group), Rows.split(self.shape[-1], second, group)
        y = self.gather()
        return self.with_factors(rows.take(y.left).clone(), y.core, columns.take(y.right).clone(), (rows, columns))

    def gather(self) -> LowRank:
        """The whole state, on every process and on one device."""
        right = self.partition[1].gather(self.right).to(self.device)
        return LowRank.unchecked(self.partition[0].gather(self.left), self.core, right, None, self.metrics)

    @precise
    def dense(self) -> Tensor:
        """The m × n matrix."""
        instead = "Work with the factors: .entries(i, j), .norm(), .inner(other), .distance(other) or y @ vectors."
        what = f"the dense {' × '.join(map(str, self.shape))} matrix"
        require_memory(self.shape.numel(), self.dtype, self.device, what, instead)
        y = self.gather() if self.distributed else self
        return tall.multiply(tall.multiply(y.left, y.core), transfer(y.right, y.device).mH)

    def factored(self) -> MatrixFactors:
        return MatrixFactors.adopt(*self.factors(), _spaces(self.partition, self.metrics))

    @precise
    def norm(self) -> Tensor:
        """The Frobenius norm, in O((m + n) r²)."""
        left, core, right = self.factors()
        is_small = max(left.numel(), right.numel()) <= _FEW_ENTRIES and kernels.suits(core, left, right)
        if is_small and not self.distributed and not any(self.metrics):
            # Householder's triangular factors need no verification, and no basis.
            first, second = (torch.linalg.qr(x, mode="r").R for x in (left, right))
            if tall.is_finite(small := first @ core @ second.mH):
                return tall.safe_norms(small).to(core.dtype.to_real())
        return tall.safe_norm(self.factored().euclidean_core())[..., 0, 0]

    @precise
    def singular_values(self) -> Tensor:
        """The r singular values, largest first. If the last is not small, the rank is probably too low."""
        return linalg.svdvals(self.factored().euclidean_core())

    @precise
    def truncate(self, rank: int | None = None, tol: float | None = None) -> LowRank:
        """The best approximation of the given ``rank``, or of the least rank with relative error ``tol``.

        Given both, ``rank`` is a limit. A ``rank`` above the present one is reached by padding with
        directions of zero weight. The result has orthonormal factors.
        """
        limit = self.rank if rank is None else checks.rank_within(rank, self.shape)
        tolerance = None if tol is None else checks.positive(tol, "tol", zero=True)
        if tolerance is None and limit > self.rank:
            entries = 3 * math.prod(self.batch) * limit * (self.left.shape[-2] + self.right.shape[-2] + limit)
            require_memory(entries, self.dtype, self.device, f"a state of rank {limit}", "Choose a lower rank.")
        y = self.factored()

        def rule(tails: list[float], _: int) -> int:
            return min(limit, len(tails) - 1 if tolerance is None else truncation.rank_for(tails, tolerance))

        y = truncation.truncate(y, rule)
        if rank is not None and tolerance is None and y.rank < limit:
            y = y.widened(limit - y.rank, limit - y.rank)
            y = truncation.orthonormal(y)
        return LowRank.from_factored(y)

    @precise
    def inner(self, other: LowRank) -> Tensor:
        """The Frobenius inner product tr(Yᴴ Z), or with weights tr(Yᴴ w Z u), in O((m + n) r²)."""
        self._check_compatible(other)
        first, second = _spaces(self.partition, _shared(self.metrics, other.metrics))
        left = first.rows.sum(tall.inner(self.left, first.weighted(other.left)))
        right = second.rows.sum(tall.inner(other.right.to(self.right.device), second.weighted(self.right)))
        return (self.core.conj() * (left @ other.core @ right.to(self.device))).sum((-2, -1))

    @precise
    def distance(self, other: LowRank | Tensor) -> Tensor:
        """The Frobenius norm of the difference, accurate for nearly equal states too."""
        if isinstance(other, LowRank):
            return (self - other).norm()
        matrix = checks.as_matrix(other, "other")
        if matrix.shape[-2:] != self.shape[-2:]:
            raise ValueError(f"other has shape {tuple(matrix.shape)}; it must match {tuple(self.shape)}")
        difference = self.dense() - matrix.to(self.device)
        if not any(self.metrics):
            return tall.safe_norm(difference)[..., 0, 0]
        first, second = _spaces((Rows.whole(self.shape[-2]), Rows.whole(self.shape[-1])), self.metrics)
        peak = tall.peaks(difference)
        weighted = second.weighted(first.weighted(difference / peak).mT).mT
        return ((difference / peak).conj() * weighted).real.sum((-2, -1)).sqrt() * peak[..., 0, 0]

    @precise
    def entries(self, i: Any, j: Any) -> Tensor:
        """Y[i, j], for integer indices that broadcast against each other."""
        sides = []
        for name, index, factor, rows in zip("ij", (i, j), (self.left, self.right), self.partition, strict=True):
            index = checks.as_indices(index, name, rows.total)
            sides.append((rows.select(factor, index.flatten()).to(self.device), index.shape))
        (left, first), (right, second) = sides
        depth = max(len(first), len(second))
        left = (left @ self.core).unflatten(-2, (1,) * (depth + 1 - len(first)) + first)
        right = right.unflatten(-2, (1,) * (depth + 1 - len(second)) + second)
        return torch.einsum("...r,...r->...", left, right.conj()).squeeze(-depth - 1)

    def sample(self, size: int = 256) -> Tensor:
        """At most ``size`` × ``size`` evenly spaced entries: a picture of the matrix."""
        if max(shape := self.shape[-2:]) <= size:
            return self.dense()
        i, j = (torch.linspace(0, n - 1, min(n, size), dtype=torch.float64).round().long() for n in shape)
        return self.entries(i[:, None], j[None, :])

    @precise
    def __matmul__(self, block: Any) -> Tensor:
        """Y·block, for a vector or a tall block."""
        block = checks.strided(checks.as_data(block, "block"))
        core, right = self.core, self.right
        if block.ndim == 0 or block.shape[max(0, block.ndim - 2)] != right.shape[-2]:
            raise ValueError(f"block has shape {tuple(block.shape)}; it must have {right.shape[-2]} rows")
        if block.is_complex() and not core.is_complex():
            return torch.complex(self @ block.real, self @ block.imag)
        if block.ndim == 1 and (core.ndim > 2 or right.ndim > 2):
            return (self @ block[:, None])[..., 0]
        block = cast(block, right)
        products = self.partition[1].sum(right.mH.mv(block) if block.ndim == 1 else tall.inner(right, block))
        return self.left @ (core @ transfer(products, core.device))

    def __add__(self, other: LowRank) -> LowRank:
        self._check_compatible(other)
        first, second, pad = self.core, other.core, torch.constant_pad_nd
        if first.ndim == second.ndim == 2:
            core = torch.block_diag(first, second)
        else:
            (m, n), (p, q) = first.shape[-2:], second.shape[-2:]
            core = pad(first, (0, q, 0, p)) + pad(second, (n, 0, m, 0))
        right = tall.join(self.right, other.right.to(self.right.device))
        left = tall.join(self.left, other.left)
        return LowRank.unchecked(left, core, right, self.partition, _shared(self.metrics, other.metrics))

    def __mul__(self, scalar: Any) -> LowRank:
        """Times a number, a scalar tensor or ``(..., 1, 1)`` values for an ensemble; or a state, entry by entry."""
        if isinstance(scalar, LowRank):
            self._check_compatible(scalar)
            entries, instead = self.core.numel() * scalar.core.shape[-2:].numel(), "Truncate its factors first."
            require_memory(entries, self.dtype, self.device, "the entrywise product", instead)
            left, right = tall.row_products(self.left, scalar.left), tall.row_products(self.right, scalar.right)
            core = (self.core[..., :, None, :, None] * scalar.core[..., None, :, None, :]).flatten(-2).flatten(-3, -2)
            return LowRank.unchecked(left, core, right, self.partition, _shared(self.metrics, scalar.metrics))
        if isinstance(scalar, numbers.Complex):
            scalar = float(scalar) if isinstance(scalar, numbers.Real) else complex(scalar)
        else:
            scalar = checks.as_tensor(scalar, "scalar")
            if scalar.numel() > 1 and scalar.shape[-2:] != (1, 1):
                cause = f"scalar has shape {tuple(scalar.shape)}"
                raise ValueError(f"{cause}; use a number, or (..., 1, 1) for one value a member")
        core = self.core * scalar
        return self.with_factors(self.left.to(core.dtype), core, self.right.to(core.dtype))

    __rmul__ = __mul__

    def __rmatmul__(self, block: Any) -> Tensor:
        """block·Y, for a vector or a wide block."""
        block = checks.strided(checks.as_data(block, "block"))
        return self.mT @ block if block.ndim < 2 else (self.mT @ block.mT).mT

    @property
    def mT(self) -> LowRank:
        left, right = (x.conj().resolve_conj() for x in (self.right.to(self.device), self.left))
        return LowRank.unchecked(left, self.core.mT, right, self.partition[::-1], self.metrics[::-1])

    @property
    def mH(self) -> LowRank:
        return self.mT.conj()

    @precise
    def diagonal(self) -> Tensor:
        y, count = self.gather(), min(self.shape[-2:])
        return ((y.left[..., :count, :] @ y.core) * y.right[..., :count, :].conj()).sum(-1)

    def trace(self) -> Tensor:
        return self.diagonal().sum(-1)

    @precise
    def svd(self) -> tuple[Tensor, Tensor, Tensor]:
        """U, S and Vᴴ, as from ``torch.linalg.svd(…, full_matrices=False)``; orthonormal in the state's weights."""
        y = truncation.orthonormal(self.factored())
        left, values, right = linalg.svd(y.core, full_matrices=False)
        return y.left.vectors @ left, values, right.to(y.right.device) @ y.right.vectors.mT

    def parts(self) -> tuple[Tensor, ...]:
        return self.factors()

    def _limit_rank(self, rank: int) -> int:
        return min(rank, *self.shape[-2:])

    def _fingerprint(self) -> Tensor:
        return self @ noise(self.partition[1], 1, self.right)

    def __sub__(self, other: LowRank) -> LowRank:
        self._check_compatible(other)
        return self + -other

    def _check_compatible(self, other: object) -> None:
        other = as_low_rank(other, "other")
        if other.partition != self.partition:
            cause = f"other has shape {tuple(other.shape)}"
            raise ValueError(f"{cause}; it must match {tuple(self.shape)} and be sharded alike")
        if (other.dtype, other.device) != (self.dtype, self.device):
            raise TypeError(f"other is {other.dtype} on {other.device}, not {self.dtype} on {self.device}; use .to()")

    def extra_repr(self) -> str:
        return f"shape={tuple(self.shape)}, rank={self.rank}, dtype={self.dtype}, device={self.device}"


def as_low_rank(value: object, name: str) -> LowRank:
    """Return ``value``, or raise TypeError unless it is a `LowRank`."""
    if not isinstance(value, LowRank):
        raise TypeError(f"{name} must be a LowRank, not {type(value).__name__}; use LowRank.from_dense(A, rank)")
    return value


def _spaces(partition: Partition, metrics: Metrics) -> tuple[Space, Space]:
    return Space(0, partition[0], metric=metrics[0]), Space(1, partition[1], metric=metrics[1])


def _shared(first: Metrics, second: Metrics) -> Metrics:
    """The weights of two states together. A side without any takes the other's."""
    if any(a and b and not a.same(b) for a, b in zip(first, second, strict=True)):
        raise ValueError("other has different weights; build both states with the same ones")
    return first[0] or second[0], first[1] or second[1]


def _checked_factors(left: Any, core: Any, right: Any, partition: Partition | None) -> tuple[Tensor, Tensor, Tensor]:
    given = dict(zip(names := ("left", "core", "right"), checks.as_tensors((left, core, right), names), strict=True))
    leader = next((name for name, x in given.items() if checks.is_inexact(x)), "core")
    dtype = given[leader].dtype if checks.is_inexact(given[leader]) else torch.float64
    if any(x.is_complex() for x in given.values()):
        dtype = dtype.to_complex()
    for name, factor in given.items():
        if factor.ndim == 1:
            cure = "torch.diag(core)" if name == "core" else f"{name}[:, None], which is one column"
            raise ValueError(f"{name} is a vector of length {len(factor)}, but it must be a matrix; pass {cure}")
        checks.check_matches(factor, name, given[leader], leader)
        checks.check_finite(checks.as_matrix(factor, name), name)
    left, core, right = (checks.strided(factor).to(dtype) for factor in given.values())

    def shapes() -> str:
        return f"left {tuple(left.shape)}, core {tuple(core.shape)} and right {tuple(right.shape)}"

    if core.shape[-2:] != (left.shape[-1], right.shape[-1]):
        raise ValueError(f"the shapes of {shapes()} disagree; they must be (m, r), (r, r) and (n, r)")
    try:
        np.broadcast_shapes(left.shape[:-2], core.shape[:-2], right.shape[:-2])
    except ValueError:
        raise ValueError(f"the batch dimensions of {shapes()} disagree; make them equal") from None
    if partition is not None and (left.shape[-2], right.shape[-2]) != (partition[0].count, partition[1].count):
        raise ValueError(f"{shapes()} do not have this process's rows of partition; pass only the local rows")
    return left, core, right


def _collate(members: Sequence[LowRank], **_: Any) -> LowRank:
    """A `DataLoader` makes an ensemble of states, and pads them to the highest rank among them."""
    rank = max(y.rank for y in members)
    return LowRank.stack([y if y.core.shape[-2:] == (rank, rank) else y.truncate(rank) for y in members])


register_collation(LowRank, _collate)
