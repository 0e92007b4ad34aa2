"""Diagonalizations of the operators on either side of a block."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...backends import tall
from ...backends.buffers import needs_grad
from ...operators.base import Symbol
from ...support import linalg
from ...support.autodiff.first_order import refuse_tangent, zero_with_gradient


class Eigen(NamedTuple):
    """M = vectors · diag(values) · inverse.

    An eigensolver has no usable derivative at equal eigenvalues, which every periodic problem has. So
    these carry no gradient; ``change``, zero in value, is dM in the eigenbasis.
    """

    values: Tensor
    vectors: Tensor
    inverse: Tensor
    change: Tensor | None


def diagonalize(matrix: Tensor, metric: tuple[Tensor, Tensor] | None = None) -> Eigen | None:
    """None if ``matrix`` is too far from normal. With a ``metric`` R and R⁻¹, R · matrix · R⁻¹ may be Hermitian."""
    refuse_tangent(matrix, "the diagonalization in Exponential")
    similar = value = matrix.detach()
    if metric is not None:
        similar = tall.multiply(tall.multiply(metric[0], value), metric[1])
    sizes, eps = tall.norms(similar), torch.finfo(value.dtype).eps
    if not math.isfinite(sum(sizes)):
        return None
    for sign, phase in (1, 1), (-1, 1j):
        gaps = tall.norms(difference := torch.sub(similar, similar.mH, alpha=sign))
        if all(gap <= 200 * eps * size for gap, size in zip(gaps, sizes, strict=True)):
            symmetric = torch.sub(similar, difference, alpha=0.5)
            values, vectors = linalg.eigh(symmetric if sign == 1 else symmetric / phase)
            values, inverse = values if sign == 1 else values * phase, vectors.mH
            break
    else:
        try:
            values, vectors = torch.linalg.eig(similar)
        except torch.linalg.LinAlgError:
            return None
        if not value.is_complex() and not values.imag.any():
            values, vectors = values.real, vectors.real
        inverse = torch.linalg.inv_ex(vectors).inverse
        if not (tall.safe_norm(inverse) < eps**-0.4).all():
            return None
    if metric is not None:
        vectors, inverse = tall.multiply(*promoted(metric[1], vectors)), tall.multiply(*promoted(inverse, metric[0]))
    change = inverse @ zero_with_gradient(matrix).to(vectors.dtype) @ vectors if needs_grad(matrix) else None
    return Eigen(values, vectors, inverse, change)


def promoted(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    if a.dtype is b.dtype:
        return a, b
    dtype = torch.promote_types(a.dtype, b.dtype)
    return a.to(dtype), b.to(dtype)


class Spectrum:
    """A left operator in a basis that makes it diagonal. This base class is for one that is so already."""

    change: Tensor | None = None
    blur = 0.0  # The error of the small eigenvalues, where a few huge entries of the matrix have caused one.

    def __init__(self, values: Tensor) -> None:
        self._values = values

    def values(self, real: bool) -> Tensor:
        """The eigenvalues, in the order of the rows that `forward` makes of a real or a complex block."""
        return self._values

    def forward(self, block: Tensor) -> Tensor:
        return block

    def inverse(self, block: Tensor, real: bool) -> Tensor:
        return block


class MatrixSpectrum(Spectrum):
    def __init__(self, eigen: Eigen) -> None:
        super().__init__(eigen.values)
        self.eigen, self.change = eigen, eigen.change

    def forward(self, block: Tensor) -> Tensor:
        return tall.multiply(*promoted(self.eigen.inverse, block))

    def inverse(self, block: Tensor, real: bool) -> Tensor:
        result = tall.multiply(*promoted(self.eigen.vectors, block))
        return result.real if real else result


def estimate_blur(matrix: Tensor) -> float:
    """The `Spectrum.blur`. If all rows are alike in size, a product with the matrix would round as badly."""
    rows, eps = matrix.detach().abs().sum(-1), torch.finfo(matrix.dtype).eps
    largest, smallest = rows.amax(-1), torch.where(rows > 0, rows, torch.inf).amin(-1)
    return float(torch.where(smallest < eps**0.25 * largest, eps * largest, 0).max())


class FourierSpectrum(Spectrum):
    """Transforms only the axes along which the symbol varies, and only half of the last for real blocks."""

    def __init__(self, symbol: Symbol) -> None:
        super().__init__(symbol.values)
        self.grid, count = symbol.grid, len(symbol.grid)
        self.axes = [i for i in range(count) if symbol.values.shape[i - count] > 1] or [0]
        self.dims, self.depth = [i - count for i in self.axes], count

    def _shape(self, real: bool) -> list[int]:
        return [n // 2 + 1 if real and i == self.axes[-1] else n for i, n in enumerate(self.grid)]

    def values(self, real: bool) -> Tensor:
        shape = self._shape(real)
        last = self.dims[-1]
        values = self._values.narrow(last, 0, min(shape[last], self._values.shape[last]))
        return values.expand(*values.shape[: -self.depth], *shape).flatten(-self.depth)

    def forward(self, block: Tensor) -> Tensor:
        transform = torch.fft.fftn if block.is_complex() else torch.fft.rfftn
        return transform(block.mT.unflatten(-1, self.grid), dim=self.dims).flatten(-self.depth).mT

    def inverse(self, block: Tensor, real: bool) -> Tensor:
        transform = torch.fft.irfftn if real else torch.fft.ifftn
        lengths = [self.grid[i] for i in self.axes]
        return transform(block.mT.unflatten(-1, self._shape(real)), lengths, self.dims).flatten(-self.depth).mT
