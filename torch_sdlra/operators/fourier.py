"""A Fourier multiplier."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..blocks import tall
from ..blocks.pieces import LONGEST_MATRIX
from ..blocks.placement import complex_on_real
from ..support import checks
from .base import Action, Operator, Symbol


class Fourier(Operator):
    """Multiplication by ``values`` in Fourier space, with the frequencies in `torch.fft.fftfreq` order.

    The values are constants, kept in double precision; the operator suits a state of any dtype and
    device. Across processes it trades rows for columns.
    """

    def __init__(self, values: Any) -> None:
        values = checks.as_tensor(values, "values")
        if values.ndim != 1 or values.requires_grad:
            raise ValueError("values must be a constant vector; to train a multiplier, scale the term instead")
        checks.check_finite(values, "values")
        super().__init__(len(values))
        self._values = values.to("cpu", torch.complex128).resolve_conj()
        self._real = torch.allclose(self._values.flip(0).roll(1).conj(), self._values, rtol=1e-12, atol=0)
        self._hermitian = not self._values.imag.any()

    @classmethod
    def derivative(cls, size: int, length: float, order: int = 1) -> "Fourier":
        """The spectral derivative on a period ``length``. An odd order drops the Nyquist mode, to stay real."""
        size, order = checks.integer(size, "size"), checks.integer(order, "order")
        spacing = checks.positive(length, "length") / size
        wavenumbers = 2 * math.pi * torch.fft.fftfreq(size, spacing, dtype=torch.float64, device="cpu")
        if order % 2 and size % 2 == 0:
            wavenumbers[size // 2] = 0
        return cls(wavenumbers**order * (1, 1j, -1, -1j)[order % 4])

    def action(self, like: Tensor) -> Action:
        if not like.is_complex() and not self._real:
            raise complex_on_real()
        key = like.dtype, like.device
        values = self.cache.get(key, [], lambda: self._values[:, None].to(like.device, like.dtype.to_complex()))

        def multiply(block: Tensor) -> Tensor:
            if block.is_complex():
                return torch.fft.ifft(torch.fft.fft(block, dim=-2) * values, dim=-2)
            return torch.fft.irfft(torch.fft.rfft(block, dim=-2) * values[: self.size // 2 + 1], self.size, dim=-2)

        if self.size > LONGEST_MATRIX:
            return multiply
        matrix = self.cache.get(("matrix", key), [], lambda: multiply(tall.identity(self.size, like)).contiguous())
        return partial(tall.left_times, matrix)

    def adjoint(self) -> "Fourier":
        return self.cache.get("adjoint", [], lambda: Fourier(self._values.conj()))

    @property
    def hermitian(self) -> bool:
        return self._hermitian

    def symbol(self) -> Symbol:
        return Symbol((self.size,), self._values)
