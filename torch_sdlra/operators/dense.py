"""A dense matrix as an operator."""

from functools import partial
from typing import Any

import scipy
import torch
from torch import Tensor

from ..backends import tall
from ..backends.placement import resident
from ..backends.rows import Rows
from ..support import checks
from ..support.autodiff.first_order import has_derivative
from .adjoint import adjoint_of
from .base import Action, Operator


class Dense(Operator):
    """A dense square matrix. A product costs 2·size² flops for each column.

    Args:
        matrix: ``(size, size)``, or ``(..., size, size)`` with one for each member of an ensemble. An `nn.Parameter` is
            trained.
    """

    _defined_by_tensors = True
    matrix: Tensor

    def __init__(self, matrix: Any) -> None:
        matrix = checks.as_tensor(matrix, "matrix")
        if matrix.ndim < 2 or matrix.shape[-2] != matrix.shape[-1]:
            raise ValueError(f"matrix has shape {tuple(matrix.shape)}; an operator must be square")
        super().__init__(matrix.shape[-1])
        self.hold("matrix", matrix)

    @property
    def batch(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self.matrix.shape[:-2])

    def _check_sizes(self) -> None:
        self._require_size("matrix", self.matrix.shape[-1], self.size)

    def action(self, like: Tensor) -> Action:
        return partial(tall.left_times, resident(self.cache, "matrix", self.matrix, Rows.whole(self.size), like))

    adjoint = adjoint_of

    def _copy_adjoint(self) -> Operator:
        return Dense(self.matrix.mH)

    @property
    def hermitian(self) -> bool:
        if has_derivative(self.matrix) or not checks.has_values(self.matrix):
            return False
        return self.derived("hermitian", lambda: torch.equal(self.matrix, self.matrix.mH))

    def sparse(self) -> scipy.sparse.sparray | None:
        return scipy.sparse.csr_array(self.matrix.numpy(force=True)) if self.matrix.ndim == 2 else None
