"""Sparse direct solvers for the shifted systems of a rational approximation."""

import bisect
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from ...support import linalg
from ...support.errors import Breakdown
from .sparse_sums import Solver, SparseSums

_EPS, _POWERS = float(np.finfo(float).eps), np.arange(-46, 17)


class ShiftedSystems:
    """Solves with shift·I − scale·M⁻¹A, for a ``mass`` matrix M or the identity, and never forms M⁻¹A."""

    def __init__(self, matrix: scipy.sparse.sparray, mass: scipy.sparse.sparray | None = None) -> None:
        size = matrix.shape[0]
        self.matrix, self.plain = scipy.sparse.csc_array(matrix), mass is None
        self.mass = scipy.sparse.eye_array(size, format="csc") if mass is None else scipy.sparse.csc_array(mass)
        self.sums = SparseSums([self.mass, self.matrix])
        self.bound = float((abs(self.matrix).sum(1) / abs(self.mass).sum(1)).max())
        self._extents: dict[complex, float] = {}

    def resolve(
        self, solvers: Sequence[Solver], weights: np.ndarray, vectors: Sequence[np.ndarray], adjoint: bool, real: bool
    ) -> np.ndarray:
        """Σₚ (shiftₚ·I − scaleₚ·M⁻¹A)⁻¹ Σᵢ weights[p, i]·vectors[i], or its ``real`` part. M is applied only once."""
        if not (self.plain or adjoint):
            vectors = [self.mass @ x for x in vectors]
        total = np.zeros(len(vectors[0]), float if real else complex)
        for solve, row in zip(solvers, weights, strict=True):
            side = row[0] * vectors[0]
            for weight, x in zip(row[1:], vectors[1:], strict=True):
                side += weight * x
            solution = solve(side, adjoint)
            total += solution.real if real else solution
        return self.mass.conj().T @ total if adjoint and not self.plain else total

    def factorize(self, shift: complex, scale: complex) -> Solver:
        """Of shift·M − scale·A. It takes a right-hand side, which it may overwrite, and whether to use the adjoint."""
        if (solve := self.sums.factorize([complex(shift), -scale])) is None:
            raise Breakdown("a shifted sparse system is singular", "The field grows too fast for this dt; reduce it.")
        return solve

    def extent(self, shift: complex, scale: complex) -> float:
        """A bound on the real part of the numerical range of shift·I + scale·M⁻¹A, in the inner product of M."""
        parts = (scale.real, 1), (scale.imag, 1j)
        return shift.real + sum(abs(x) * self._extent(unit if x > 0 else -unit) for x, unit in parts if x)

    def _extent(self, unit: complex) -> float:
        """A c, at most twice too large, for which c·M exceeds the Hermitian part of unit·A."""
        if unit == -1j and np.isrealobj(self.matrix) and np.isrealobj(self.mass):
            unit = 1j  # A real pencil's range is symmetric about the real axis.
        if unit not in self._extents:
            turned = unit * self.matrix
            part, trials = (turned + turned.conj().T) / 2, self.bound * 2.0**_POWERS

            def exceeds(c: float) -> bool:
                return linalg.positive_definite(c * self.mass - part, _EPS)

            if not self._definite:  # Then M is no inner product, and the spectrum may lie anywhere.
                self._extents[unit] = trials[-1]
            elif not part.count_nonzero() or exceeds(trials[0]):
                self._extents[unit] = 0.0
            else:
                self._extents[unit] = trials[bisect.bisect_left(trials[:-1], True, key=exceeds)]
        return self._extents[unit]

    @cached_property
    def _definite(self) -> bool:
        return self.plain or linalg.positive_definite(self.mass, _EPS)
