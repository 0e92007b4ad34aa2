"""Given matrices in a field: `Source`, `Hadamard`, and a dense or sparse constant."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...backends import tall
from ...backends.maps import Diagonals, Matrices
from ...backends.placement import cast, resident, transfer
from ...backends.rows import Rows
from ...bases.basis import Basis
from ...bases.projection import Projection
from ...equations.local import FixedTerm, LocalEquation, Product
from ...fields.base import Field, check_size
from ...fields.coefficient import Hadamard, LowRankTerm, Source
from ...states.lowrank import LowRank
from ...states.trees.shapes import as_matrix
from ...support import checks
from .restriction import Restriction, restriction_of
from .values import LowRankValue


class CoefficientRestriction(Restriction):
    """For a term that holds the matrix U · core · Vᵀ."""

    rule: LowRankTerm
    has_low_rank_value = True

    def matrix_at(self, t: float) -> LowRank:
        if isinstance(matrix := self.rule.at(t), LowRank):
            return matrix
        if matrix.ndim != 2:
            raise ValueError(f"field: {self.rule.name} has {matrix.ndim} modes, but the state has two; make them equal")
        return as_matrix(matrix.topology, matrix.nodes)

    def _check_size(self, matrix: LowRank, side: int, size: int) -> None:
        if matrix.shape[side - 2] != 1:  # A side of length 1 is broadcast.
            check_size(self.rule.name, matrix.shape[side - 2], (size, size), side)

    def tall_factor(self, matrix: LowRank, basis: Projection) -> Tensor:
        """The local rows of U or V in matrix = U · core · Vᵀ, on the side and the device of ``basis``."""
        return self._local(matrix, basis.side, basis.rows, basis.vectors)

    def _local(self, matrix: LowRank, side: int, rows: Rows, like: Tensor) -> Tensor:
        self._check_size(matrix, side, rows.total)
        checks.check_matches(matrix.core, self.rule.name, like, "the state", device=False)
        factor = resident(self.rule._resident, str(side), (matrix.left, matrix.right)[side], rows, like)
        factor = factor.expand(*factor.shape[:-2], rows.count, -1)
        return factor.conj() if side else factor

    def pair(self, t: float, y: LowRankValue) -> LowRankValue:
        """The matrix at ``t``, placed as ``y`` is."""
        matrix = self.matrix_at(t)
        left, right = (self._local(matrix, side, y.rows[side], y.side(side)) for side in (0, 1))
        return y.with_factors(tall.times(left, cast(matrix.core, left)), right)

    def core_for(self, matrix: LowRank, basis: Projection) -> Tensor:
        """The core as the side of ``basis`` sees it: transposed for the right one."""
        core = cast(matrix.core, basis.vectors)
        return core.mT if basis.side else core

    def restricted(self, restrict: Callable[[LowRank], Any], rows: Rows | None = None) -> LocalEquation:
        """The equation whose one term has the value ``restrict(matrix at t)``."""
        if self.rule._is_constant:
            return LocalEquation(terms=[FixedTerm(restrict(self.matrix_at(0.0)))], rows=rows)
        return LocalEquation(terms=[lambda t, _: restrict(self.matrix_at(t))], rows=rows)

    def check(self, y: LowRank) -> None:
        for side in (0, 1) if self.rule._is_constant else ():
            self._check_size(self.matrix_at(0.0), side, y.shape[side - 2])


@restriction_of.register(Hadamard)
class HadamardRestriction(CoefficientRestriction):
    def apply_low_rank(self, t: float, y: LowRankValue) -> LowRankValue:
        return self.pair(t, y).times(y)

    def _coefficients(self, matrix: LowRank, moving: Projection, frozen: Projection) -> Tensor:
        """The Cₖ in Σₖ diag(uₖ) · Z · Cₖ, where uₖ are the columns of M's factor on the moving side."""
        smalls = transfer(frozen.restrict_diagonals(self.tall_factor(matrix, frozen).mT), moving.device).mT
        return (self.core_for(matrix, moving) @ smalls.flatten(-2)).unflatten(-1, smalls.shape[-2:])

    def factor(self, moving: Projection, frozen: Projection) -> LocalEquation:
        def restrict(y: LowRank) -> list[Product]:
            return [Product(Diagonals(self.tall_factor(y, moving).mT), self._coefficients(y, moving, frozen))]

        return self.restricted(restrict, moving.rows)

    def core(self, left: Projection, right: Projection) -> LocalEquation:
        def restrict(y: LowRank) -> list[Product]:
            smalls = left.restrict_diagonals(self.tall_factor(y, left).mT)
            return [Product(Matrices(smalls), self._coefficients(y, left, right))]

        return self.restricted(restrict)


@restriction_of.register(Source)
class SourceRestriction(CoefficientRestriction):
    def apply_low_rank(self, t: float, y: LowRankValue) -> LowRankValue:
        return self.pair(t, y)

    def _small(self, matrix: LowRank, moving: Projection, frozen: Projection) -> Tensor:
        seen = transfer(frozen.coordinates(self.tall_factor(matrix, frozen)), moving.device)
        return self.core_for(matrix, moving) @ seen.mT

    def factor(self, moving: Projection, frozen: Projection) -> LocalEquation:
        rows = moving.rows
        return self.restricted(lambda y: tall.times(self.tall_factor(y, moving), self._small(y, moving, frozen)), rows)

    def core(self, left: Projection, right: Projection) -> LocalEquation:
        return self.restricted(lambda y: left.coordinates(self.tall_factor(y, left)) @ self._small(y, left, right))


class Constant(Field):
    """X ↦ ``matrix``, for states like ``y``. The matrix is only ever multiplied with tall blocks."""

    def __init__(self, matrix: Any, y: LowRank, name: str) -> None:
        super().__init__()
        matrix = checks.as_tensor(matrix, name)
        if y.distributed:
            raise ValueError(f"{name} must be a LowRank to act on a row-distributed state")
        if matrix.shape[-2:] != y.shape[-2:]:
            raise ValueError(f"{name} has shape {tuple(matrix.shape)}; it must match {tuple(y.shape)}")
        checks.check_matches(matrix, name, y.core, "the state", device=False)
        self.matrix = cast(matrix if matrix.layout == torch.strided else matrix.to_sparse_coo().coalesce(), y.core)
        checks.check_finite(self.matrix.values() if self.matrix.is_sparse else self.matrix, name)

    def restrict_factor(self, moving: Basis, frozen: Basis) -> LocalEquation:
        matrix = self.matrix.transpose(-2, -1) if moving.side else self.matrix
        value = transfer(matrix @ transfer(frozen.dual, matrix.device).conj().resolve_conj(), moving.device)
        return LocalEquation.of(lambda t, block: value)


def source_of(matrix: Any, y: LowRank, name: str) -> Field:
    """The field X ↦ ``matrix`` on states like ``y``, for a dense or sparse matrix or a `LowRank`."""
    return Source(matrix) if isinstance(matrix, LowRank) else Constant(matrix, y, name)
