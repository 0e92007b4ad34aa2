"""A given dense or sparse matrix as a field."""

from typing import Any

import torch

from ..blocks.placement import cast, transfer
from ..states.basis import Basis
from ..states.lowrank import LowRank
from ..support import checks
from .base import Field
from .restricted import Restricted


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

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Restricted:
        matrix = self.matrix.transpose(-2, -1) if moving.side else self.matrix
        value = transfer(matrix @ transfer(frozen.dual, matrix.device).conj().resolve_conj(), moving.device)
        return Restricted.of(lambda t, block: value)
