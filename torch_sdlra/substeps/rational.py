"""Flows of large sparse operators, by a rational approximation and a sparse direct solver."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg.lapack
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from ..blocks.rows import Rows
from ..support.errors import Breakdown
from ..support.first_order import increment
from .flows import Flow
from .spectra import Eigen

# The (1, 2) Padé approximant of exp, (1 + x/3) / (1 − 2x/3 + x²/6), is L-stable and of third order. The φ
# functions that follow from it share its poles, so φₖ(x) ≈ Σ residueₖ / (pole − x) over the conjugate pair.
_POLE = complex(2, math.sqrt(2))
_RESIDUES = [-(1 + _POLE / 3) / ((_POLE - 2) / 3) / _POLE**order for order in range(3)]
_WIDEST_BAND = 16

Solver = Callable[[np.ndarray, bool], np.ndarray]


class ShiftedSystems:
    """Factorizes shift·I − scale·A: by banded LU if A is narrow, and by SuperLU otherwise."""

    def __init__(self, matrix: scipy.sparse.sparray) -> None:
        entries = scipy.sparse.coo_array(matrix)
        entries.sum_duplicates()
        offsets = entries.row - entries.col
        self.reach, self.matrix, self.bands = int(np.abs(offsets).max(initial=1)), entries.tocsc(), None
        if self.reach <= _WIDEST_BAND:
            self.bands = np.zeros((3 * self.reach + 1, matrix.shape[0]), entries.dtype, order="F")
            self.bands[2 * self.reach + offsets, entries.col] = entries.data

    def factorize(self, shift: complex, scale: complex) -> Solver:
        """A function of a right-hand side, and of whether to solve with the adjoint."""
        singular = Breakdown("a shifted sparse system is singular", "The field grows too fast for this dt; reduce it.")
        if self.bands is None:
            identity = scipy.sparse.eye_array(self.matrix.shape[0], format="csc")
            try:
                factors = scipy.sparse.linalg.splu(shift * identity - scale * self.matrix)
            except RuntimeError:
                raise singular from None
            return lambda b, adjoint: factors.solve(b, "H" if adjoint else "N")
        bands, reach = np.multiply(self.bands, -scale, dtype=complex), self.reach
        bands[2 * reach] += shift
        lu, pivots, failed = scipy.linalg.lapack.zgbtrf(bands, reach, reach, overwrite_ab=True)
        if failed:
            raise singular
        return lambda b, adjoint: scipy.linalg.lapack.zgbtrs(lu, reach, reach, b, pivots, trans=2 * adjoint)[0]


class _SolveColumns(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, block: Tensor, solvers: list[Solver], adjoint: bool) -> Tensor:
        context.solvers, context.adjoint = solvers, adjoint
        columns = block.mT.reshape(-1, block.shape[-2]).numpy(force=True)
        solved = np.stack([solve(b.astype(complex), adjoint) for solve, b in zip(solvers, columns, strict=True)])
        return torch.from_numpy(solved).view(block.mT.shape).mT.to(block)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _SolveColumns.apply(gradient, context.solvers, not context.adjoint), None, None


class RationalFlow(Flow):
    """One factorization for each column and pole, on the CPU. Real problems need only one pole of the pair.

    ``operator`` applies A with its gradient, where that is recorded.
    """

    def __init__(
        self,
        systems: ShiftedSystems,
        operator: Callable[[Tensor], Tensor] | None,
        right: Eigen,
        two_sided: bool,
        h: float,
        like: Tensor,
        rows: Rows,
    ) -> None:
        super().__init__(right, two_sided, h, like, rows)
        self.operator = operator
        rates = self.column_rates.expand(*like.shape[:-2], -1, -1).flatten().tolist()
        self.solvers = [
            [systems.factorize(*((pole, h * rate) if two_sided else (pole - h * rate, h))) for rate in rates]
            for pole in (_POLE, _POLE.conjugate())[: 1 if self.real else 2]
        ]

    def apply(self, order: int, block: Tensor) -> Tensor:
        block = block.to(block.dtype.to_complex())
        residues = _RESIDUES[order], _RESIDUES[order].conjugate()
        parts = [
            residue * self._solve(solvers, block) for residue, solvers in zip(residues, self.solvers, strict=False)
        ]
        return 2 * parts[0].real if self.real else parts[0] + parts[1]

    def _solve(self, solvers: list[Solver], block: Tensor) -> Tensor:
        if self.operator is None:
            return _SolveColumns.apply(block, solvers, False)
        # Implicit differentiation: the solution X moves as if h·dL·X were added to the right-hand side.
        solution = _SolveColumns.apply(block.detach(), solvers, False)
        image = self.operator(solution)
        moved = increment(image) * (self.column_rates if self.two_sided else 1)
        if self.right.change is not None:
            moved = moved + (image.detach() if self.two_sided else solution) @ self.right.change.to(block.dtype)
        return _SolveColumns.apply(block + self.h * moved, solvers, False)
