"""A sparse matrix as an operator."""

from functools import partial
from typing import Any

import scipy
import torch
from torch import Tensor

from ..backends import tall
from ..backends.pieces import Primitive, of_sparse
from ..backends.placement import cast
from ..backends.rows import Rows
from ..support import checks
from ..support.autodiff.first_order import has_derivative
from .adjoint import adjoint_of
from .base import Action, Operator


class Sparse(Operator):
    """A sparse square matrix, with any boundary condition. A product costs two flops for each nonzero and column.

    Across processes a banded matrix exchanges halos, and any other trades rows for columns.

    Args:
        matrix: a SciPy or PyTorch sparse matrix. A sparse `nn.Parameter` is trained on its own pattern.
    """

    _defined_by_tensors = True
    indices: Tensor
    values: Tensor

    def __init__(self, matrix: Any) -> None:
        matrix = checks.as_tensor(matrix, "matrix")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"matrix has shape {tuple(matrix.shape)}; an operator must be square")
        super().__init__(matrix.shape[0])
        if isinstance(matrix, torch.nn.Parameter):
            self.hold("matrix", matrix)
            return
        entries = matrix.to_sparse_coo().coalesce()
        self.register_buffer("indices", entries.indices())
        self.hold("values", entries.values())

    def __getattr__(self, name: str) -> Any:
        if name in ("indices", "values") and "matrix" in self._parameters:
            return getattr(self.matrix.to_sparse_coo().coalesce(), name)()
        return super().__getattr__(name)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if "matrix" in self._parameters and f"{prefix}values" in state:
            entries = state.pop(f"{prefix}indices"), state.pop(f"{prefix}values")
            matrix = checks.sparse_matrix(*entries, (self.size, self.size))
            layout = self.get_parameter("matrix").layout
            state[f"{prefix}matrix"] = matrix.to_dense() if layout == torch.strided else matrix.to_sparse(layout=layout)
        super()._load_from_state_dict(state, prefix, *rest)

    def _product(self, like: Tensor, indices: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
        # Only the COO layout passes a gradient to its values.
        return checks.sparse_matrix(indices.to(like.device), cast(values, like), shape, csr=not has_derivative(values))

    def action(self, like: Tensor) -> Action:
        def build() -> Tensor:
            return self._product(like, self.indices, self.values, (self.size, self.size))

        return partial(tall.sparse_times, self.derived((like.dtype, like.device), build))

    def bind(self, like: Tensor, rows: Rows) -> Action:
        reach = rows.distributed and self.derived("reach", lambda: max([1, *self._offsets().abs().unique().tolist()]))
        if not reach or reach > min(rows.counts):
            return super().bind(like, rows)

        def local_rows() -> Tensor:
            mine = (self.indices[0] >= rows.start) & (self.indices[0] < rows.stop)
            row = self.indices[0, mine] - rows.start
            indices = torch.stack([row, row + reach + self._offsets()[mine]])
            return self._product(like, indices, self.values[mine], (rows.count, rows.count + 2 * reach))

        matrix = self.derived((rows, like.dtype, like.device), local_rows)

        def multiply(block: Tensor) -> Tensor:
            before, after = rows.halos(block, reach)
            return tall.sparse_times(matrix, torch.cat([before, block, after], -2))

        return multiply

    def _as_primitives(self, like: Tensor, rows: Rows) -> list[Primitive] | None:
        def compute() -> list[Primitive]:
            return of_sparse(self._product(like, self.indices, self.values.detach(), (self.size, self.size)))

        return None if rows.distributed else self.derived(("pieces", like.dtype, like.device), compute)

    def _offsets(self) -> Tensor:
        """How far each entry lies from the diagonal, the short way round."""
        return (self.indices[1] - self.indices[0] + self.size // 2) % self.size - self.size // 2

    adjoint = adjoint_of

    def _copy_adjoint(self) -> Operator:
        return Sparse(checks.sparse_matrix(self.indices.flip(0), self.values.conj_physical(), (self.size, self.size)))

    @property
    def hermitian(self) -> bool:
        if has_derivative(self.values) or not checks.has_values(self.values):
            return False
        return self.derived("hermitian", lambda: (self.sparse() != self.sparse().conj().T).nnz == 0)

    def sparse(self) -> scipy.sparse.sparray:
        row, column = self.indices.numpy(force=True)
        return scipy.sparse.csr_array((self.values.numpy(force=True), (row, column)), (self.size, self.size))
