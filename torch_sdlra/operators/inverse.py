"""The inverse of an operator, which solves and is never formed."""

from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ..backends import draws, tall
from ..backends.buffers import needs_grad
from ..backends.placement import cast
from ..backends.rows import Rows
from ..support import linalg
from ..support.autodiff.first_order import zero_with_gradient
from .base import Action, Operator, Pencil, Symbol
from .convert import as_operator
from .dense import Dense
from .host import OnHost

_LARGEST_DENSE = 4096
_SINGULAR = "operator is singular to working precision, so it has no Inverse; fix its boundary rows, or add a shift"


class Inverse(Operator):
    """x ↦ M⁻¹x: entry by entry, by FFT, by a sparse LU on the CPU, or by a dense one, as M allows.

    `Exponential` treats ``Inverse(M) @ A`` as the pencil (A, M).

    Args:
        operator: the square matrix M.
    """

    _defined_by_tensors = True

    def __init__(self, operator: Any) -> None:
        operator = as_operator(operator, "operator")
        super().__init__(operator.size)
        self.operator = operator
        tensors = [x for x in operator.tensors() if x.is_floating_point() or x.is_complex()]
        like = torch.zeros((), dtype=torch.complex128, device=tensors[0].device if tensors else "cpu")
        with torch.no_grad():
            self.action(like)

    @property
    def batch(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.operator.batch

    def _check_sizes(self) -> None:
        self._require_size("operator", self.operator.size, self.size)

    def action(self, like: Tensor) -> Action:
        return self.derived((like.dtype, like.device), lambda: self._solver(like))

    def _solver(self, like: Tensor) -> Action:
        operator = self.operator
        if (values := self.diagonal()) is not None:
            weights = cast(values[..., None], like)
            return lambda block: tall.scaled(block, weights)
        if (symbol := self.symbol()) is not None:
            operator.bind(like, Rows.whole(self.size))  # It refuses a real state if it is complex.
            return lambda block: _in_fourier_space(symbol, block)
        if not isinstance(operator, Dense) and (factors := self._sparse_factors()) is not None:
            real = factors.L.dtype.kind == "f"

            def solve(block: Tensor) -> Tensor:
                return OnHost.apply(block, lambda b, adjoint: factors.solve(b, "H" if adjoint else "N"), real, False)

            if not needs_grad(*operator.tensors()):
                return solve
            return lambda block: solve(block - zero_with_gradient(operator.multiply(solve(block.detach()))))
        if self.size > _LARGEST_DENSE and not isinstance(operator, Dense):
            cause = f"operator has {self.size} rows and no sparse form to factorize"
            raise ValueError(f"{cause}; pass Inverse a sparse matrix")
        matrix = operator.dense(like.dtype, like.device)
        lu, pivots, failed = torch.linalg.lu_factor_ex(matrix)
        probe = draws.normal((0,), Rows.whole(self.size), like.dtype, 1).to(like.device)
        growth = torch.linalg.lu_solve(lu, pivots, probe * matrix.abs().sum(-1, keepdim=True)).abs().max()
        if failed.any() or not growth * torch.finfo(like.dtype).eps < 1:
            raise ValueError(_SINGULAR)
        return lambda block: torch.linalg.lu_solve(lu, pivots, block)

    @torch.no_grad()
    def _sparse_factors(self) -> Any:
        def factorize() -> Any:
            if (matrix := self.operator.sparse()) is None:
                return None
            matrix = scipy.sparse.csc_array(matrix, dtype=np.result_type(matrix.dtype, float))
            if (factors := linalg.sparse_lu(matrix)) is None:
                raise ValueError(_SINGULAR)
            probe = abs(matrix).sum(1) * draws.generator(0).uniform(0.5, 1, self.size)
            if not np.abs(factors.solve(probe.astype(matrix.dtype))).max() * np.finfo(float).eps < 0.1:
                raise ValueError(_SINGULAR)
            return factors

        return self.derived("factors", factorize)

    def __matmul__(self, other: Any) -> Any:
        """With a sparse or square matrix this is the product of operators, as in ``Inverse(M) @ A``."""
        is_square = getattr(other, "shape", None) == (self.size, self.size)
        if is_square or isinstance(other, scipy.sparse.linalg.LinearOperator):
            other = as_operator(other, "other")
        return super().__matmul__(other)

    def adjoint(self) -> Operator:
        return self.derived("adjoint", lambda: Inverse(self.operator.adjoint()))

    @property
    def hermitian(self) -> bool:
        return self.operator.hermitian

    def diagonal(self) -> Tensor | None:
        values = self.operator.diagonal()
        if values is not None and (values == 0).any():
            raise ValueError(_SINGULAR)
        return None if values is None else 1 / values

    def symbol(self) -> Symbol | None:
        if (symbol := self.operator.symbol()) is None:
            return None
        if symbol.values.abs().min() <= 4 * torch.finfo(symbol.values.dtype).eps * symbol.values.abs().max():
            raise ValueError(_SINGULAR)
        return symbol._replace(values=1 / symbol.values)

    def _as_pencil(self) -> Pencil | None:
        matrix = self.operator.sparse()
        return None if matrix is None else Pencil(scipy.sparse.eye_array(self.size, format="csr"), matrix * 1.0)


def _in_fourier_space(symbol: Symbol, block: Tensor) -> Tensor:
    dims, values = list(range(-len(symbol.grid), 0)), symbol.values.to(block.device, block.dtype.to_complex())
    result = torch.fft.ifftn(torch.fft.fftn(block.mT.unflatten(-1, symbol.grid), dim=dims) * values, dim=dims)
    return (result if block.is_complex() else result.real).flatten(-len(dims)).mT.contiguous()
