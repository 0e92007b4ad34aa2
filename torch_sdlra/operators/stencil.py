"""A periodic finite-difference stencil."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..blocks import tall
from ..blocks.pieces import Piece, Shift
from ..blocks.placement import complex_on_real
from ..blocks.rows import Rows
from ..support import checks
from .base import Action, Operator, Symbol, plain_number

# Up to this size, one small matrix product takes less time than a pass for each weight.
_MATRIX_SIZE = 128


class Stencil(Operator):
    """(A x)[i] = Σ weights[k] · x[(i + k) mod size].

    ``weights`` maps offsets to numbers, or lists an odd number of them around the centre. A stencil has
    no dtype or device of its own. Across processes it exchanges halos.
    """

    def __init__(self, size: int, weights: Any) -> None:
        super().__init__(size)
        if not isinstance(weights, Mapping):
            if len(weights) % 2 == 0:
                raise ValueError("weights has an even length and so no centre; pass a dict of offset: weight")
            weights = dict(enumerate(weights, -(len(weights) // 2)))
        numbers = {checks.integer(k, "an offset", -self.size): plain_number(w, "weights") for k, w in weights.items()}
        self.weights = {offset: weight for offset, weight in numbers.items() if weight}
        self.reach = max([1, *map(abs, self.weights)])
        if self.reach > self.size:
            raise ValueError(f"weights reach {self.reach} rows, beyond the size {self.size}; use a larger grid")

    @classmethod
    def derivative(cls, size: int, length: float, order: int = 1) -> "Stencil":
        """The centred first difference or the three-point Laplacian, on a period ``length``."""
        h = checks.positive(length, "length") / checks.integer(size, "size")
        if order not in (1, 2):
            raise ValueError(f"order is {order!r}; use 1 or 2, or give the weights yourself")
        return cls(size, [-0.5 / h, 0, 0.5 / h] if order == 1 else [1 / h**2, -2 / h**2, 1 / h**2])

    def action(self, like: Tensor) -> Action:
        if self.size > _MATRIX_SIZE or not checks.has_values(like):
            return partial(self._shift_and_add, rows=Rows.whole(self.size))
        build = partial(self._shift_and_add, rows=Rows.whole(self.size))
        matrix = self.cache.get((like.dtype, like.device), [], lambda: build(tall.identity(self.size, like)))
        return partial(tall.left_times, matrix)

    def bind(self, like: Tensor, rows: Rows) -> Action:
        if not like.is_complex() and any(isinstance(weight, complex) for weight in self.weights.values()):
            raise complex_on_real()
        if rows.distributed and self.reach <= min(rows.counts):
            return partial(self._shift_and_add, rows=rows)
        return super().bind(like, rows)

    def pieces(self, like: Tensor, rows: Rows) -> list[Piece] | None:
        return None if rows.distributed else [Shift(w, offset, self.size) for offset, w in self.weights.items()]

    def _shift_and_add(self, block: Tensor, rows: Rows) -> Tensor:
        before, after = rows.halos(block, self.reach)
        total, count = tall.scaled(block, self.weights.get(0, 0)), block.shape[-2]
        for offset, weight in self.weights.items():
            if offset > 0:
                total[..., : count - offset, :].add_(block[..., offset:, :], alpha=weight)
                total[..., count - offset :, :].add_(after[..., :offset, :], alpha=weight)
            elif offset < 0:
                total[..., -offset:, :].add_(block[..., : count + offset, :], alpha=weight)
                total[..., :-offset, :].add_(before[..., offset:, :], alpha=weight)
        return total

    def __mul__(self, weight: complex) -> Operator:
        if isinstance(weight, int | float | complex):
            return Stencil(self.size, {offset: weight * value for offset, value in self.weights.items()})
        return super().__mul__(weight)

    __rmul__ = __mul__

    def adjoint(self) -> "Stencil":
        return self.cache.get("adjoint", [], lambda: Stencil(self.size, self._mirrored()))

    def _mirrored(self) -> dict[int, complex]:
        return {-offset: weight.conjugate() for offset, weight in self.weights.items()}

    @property
    def hermitian(self) -> bool:
        return self.weights == self._mirrored()

    def symbol(self) -> Symbol:
        angle = torch.fft.fftfreq(self.size, dtype=torch.float64, device="cpu") * (2 * math.pi)
        weights = np.array(list(self.weights.values()), dtype=complex)
        total = complex(math.fsum(weights.real), math.fsum(weights.imag))
        values = torch.full_like(angle, total, dtype=torch.complex128)
        for k in {abs(offset) for offset in self.weights} - {0}:
            ahead, behind = self.weights.get(k, 0), self.weights.get(-k, 0)
            # cos θ − 1 in this form does not cancel, which on a fine grid would ruin the slow modes.
            values += -2 * (ahead + behind) * (k * angle / 2).sin() ** 2 + 1j * (ahead - behind) * (k * angle).sin()
        return Symbol((self.size,), values)

    def sparse(self) -> scipy.sparse.sparray:
        index, matrix = np.arange(self.size), scipy.sparse.csr_array((self.size, self.size))
        for offset, weight in self.weights.items():
            entries = np.full(self.size, weight), (index, (index + offset) % self.size)
            matrix = matrix + scipy.sparse.csr_array(entries, matrix.shape)
        return matrix

    def extra_repr(self) -> str:
        return f"size={self.size}, weights={self.weights}"
