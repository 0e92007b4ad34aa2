"""The working form of a matrix: two bases and a core."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..backends import kernels, tall
from ..backends.placement import transfer
from ..support import linalg
from .basis import Basis, Space


class Measures(NamedTuple):
    """For each member, its norm and roughly its last singular value over its first. NaN unless it is finite."""

    norms: list[float]
    ratios: list[float]


class MatrixFactors(NamedTuple):
    """Y = P · core · Vᵀ, with P and V the vectors of ``left`` and ``right``.

    V is the conjugate of a `LowRank`'s right factor. With the plain transpose, the L substep is the K
    substep of the transposed field for complex states too. The core lives on the left device.
    """

    left: Basis
    core: Tensor
    right: Basis

    @property
    def _format(self) -> str:
        return "matrix"

    @classmethod
    def adopt(cls, left: Tensor, core: Tensor, right: Tensor, spaces: tuple[Space, Space]) -> "MatrixFactors":
        """From any factors of Y = left · core · rightᴴ."""
        left_basis, first = spaces[0].as_basis(left)
        right_basis, second = spaces[1].as_basis(right.conj())
        core = core if first is None else first @ core
        core = core if second is None else core @ transfer(second, core.device).mT
        return cls(left_basis, core.resolve_conj().contiguous(), right_basis)

    @property
    def rank(self) -> int:
        return min(self.core.shape[-2:])

    def parts(self) -> tuple[Tensor, ...]:
        """The tensors that make up the state."""
        return self.left.vectors, self.core, self.right.vectors

    def rebuilt(self, parts: Sequence[Tensor]) -> "MatrixFactors":
        """A state like this one from other `parts`."""
        return MatrixFactors(Basis(parts[0], self.left.space), parts[1], Basis(parts[2], self.right.space))

    def forget(self) -> None:
        self.left.forget()
        self.right.forget()

    def factor(self, side: int) -> Tensor:
        """K = P S for side 0, and L = V Sᵀ for side 1."""
        return tall.times(self.bases(side)[0].vectors, self.core_for(side))

    def core_for(self, side: int) -> Tensor:
        return self.core if side == 0 else transfer(self.core, self.right.device).mT

    def bases(self, side: int) -> tuple[Basis, Basis]:
        """The basis of ``side``, and the other one."""
        return (self.left, self.right) if side == 0 else (self.right, self.left)

    def core_in(self, left: Basis, right: Basis) -> Tensor:
        """The core of the projection of Y onto other bases."""
        second = transfer(right.coordinates(self.right.vectors), self.core.device)
        return tall.multiply(tall.multiply(left.coordinates(self.left.vectors), self.core), second.mT)

    def expressed_in(self, left: Basis, right: Basis) -> "MatrixFactors":
        return MatrixFactors(left, self.core_in(left, right), right)

    def widened(self, left: int, right: int) -> "MatrixFactors":
        """The same Y, with more directions of zero weight on each side."""
        return self.expressed_in(self.left.widened(left), self.right.widened(right))

    def measure(self) -> Measures:
        """All checks of a state share this one read."""
        left, core, right = self
        if (known := left.measured) is None or known[0] is not core or known[1] is not right:
            first, second = left.gram_cholesky, right.gram_cholesky
            if kernels.is_plain(core) and second.is_cpu and first.shape[:-2] == core.shape[:-2] == second.shape[:-2]:
                found = kernels.measure_core(first, core, second)
            else:
                spectra = linalg.read_singular_values(self.euclidean_core().detach())
                found = [math.hypot(*x) for x in spectra], [x[-1] / (x[0] or 1) for x in spectra]
            known = left.measured = core, right, Measures(*found)
        return known[2]

    def euclidean_core(self) -> Tensor:
        """The core in orthonormal bases, which has the norm and the singular values of Y."""
        second = transfer(self.right.gram_cholesky, self.core.device)
        return tall.multiply(tall.multiply(self.left.gram_cholesky, self.core), second.mT)
