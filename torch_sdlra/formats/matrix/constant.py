"""A given dense or sparse matrix as a field."""

from typing import Any

import torch

from ...backends.placement import cast, transfer
from ...bases.basis import Basis
from ...equations.local import LocalEquation
from ...fields import Field, Source
from ...states.lowrank import LowRank
from ...support import checks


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
