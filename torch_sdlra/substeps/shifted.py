"""Sparse direct solvers for the shifted systems of a rational approximation."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg import lapack

from ..support.errors import Breakdown

_WIDEST_BAND = 16
Solver = Callable[[np.ndarray, bool], np.ndarray]


class ShiftedSystems:
    """Solves with shift·I − scale·M⁻¹A, for a ``mass`` matrix M or the identity, and never forms M⁻¹A.

    Narrow matrices take a banded LU, and all others SuperLU.
    """

    def __init__(self, matrix: scipy.sparse.sparray, mass: scipy.sparse.sparray | None = None) -> None:
        size = matrix.shape[0]
        self.matrix, self.plain = scipy.sparse.csc_array(matrix), mass is None
        self.mass = scipy.sparse.eye_array(size, format="csc") if mass is None else scipy.sparse.csc_array(mass)
        parts = [x.tocoo() for x in (self.mass, self.matrix)]
        self.reach = reach = max(int(np.abs(x.row - x.col).max(initial=1)) for x in parts)
        self.bands = []
        for part in parts if reach <= _WIDEST_BAND and size > 2 else ():
            self.bands.append(np.zeros((2 * reach + 1, size), part.dtype))
            np.add.at(self.bands[-1], (reach + part.row - part.col, part.col), part.data)
        self.lumped = abs(self.mass).sum(1)
        self.bound = float((abs(self.matrix).sum(1) / self.lumped).max())

    def factorize(self, shift: complex, scale: complex) -> Solver:
        """A function of a right-hand side, and of whether to solve with the adjoint."""
        solve, mass = self._factors(shift, scale), self.mass
        if self.plain:
            return solve
        return lambda b, adjoint: mass.conj().T @ solve(b, True) if adjoint else solve(mass @ b, False)

    def _factors(self, shift: complex, scale: complex) -> Solver:
        singular = Breakdown("a shifted sparse system is singular", "The field grows too fast for this dt; reduce it.")
        if not self.bands:
            try:
                factors = scipy.sparse.linalg.splu(complex(shift) * self.mass - scale * self.matrix)
            except RuntimeError:
                raise singular from None
            return lambda b, adjoint: factors.solve(b, "H" if adjoint else "N")
        bands, reach = complex(shift) * self.bands[0] - scale * self.bands[1], self.reach
        if reach == 1:
            *parts, failed = lapack.zgttrf(bands[2, :-1], bands[1], bands[0, 1:], True, True, True)
        else:
            *parts, failed = lapack.zgbtrf(np.vstack([np.zeros_like(bands[:reach]), bands]), reach, reach)
        if failed:
            raise singular
        if reach == 1:
            return lambda b, adjoint: lapack.zgttrs(*parts, b, "C" if adjoint else "N")[0]
        return lambda b, adjoint: lapack.zgbtrs(parts[0], reach, reach, b, parts[1], trans=2 * adjoint)[0]

    def moments(self, x: np.ndarray, shift: complex, scale: complex) -> tuple[float, float, float]:
        """For L = shift·I + scale·M⁻¹A, in the inner product of M: ‖x‖², Re⟨x, Lx⟩, and about ‖Lx‖²."""
        weighted = self.mass @ x
        image = shift * weighted + scale * (self.matrix @ x)
        return np.vdot(x, weighted).real, np.vdot(x, image).real, np.vdot(image, image / self.lumped).real
