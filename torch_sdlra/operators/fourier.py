"""A Fourier multiplier."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..backends import tall
from ..backends.pieces import LONGEST_MATRIX
from ..backends.placement import complex_on_real
from ..support import checks
from ..support.autodiff.first_order import has_derivative
from ..support.control.purity import pure
from .base import Action, Operator, Symbol


@pure
class Fourier(Operator):
    """A Fourier multiplier: x ↦ ifft(values · fft(x)).

    It suits a state of any dtype and device. A product costs two FFTs for each column, or up to the size 256 one matrix
    product. Across processes it trades rows for columns.

    Args:
        values: ``(size,)`` constants, with the frequencies in the order of `torch.fft.fftfreq`.
    """

    _defined_by_tensors = True

    def __init__(self, values: Any) -> None:
        values = checks.as_data(values, "values")
        if values.ndim != 1 or has_derivative(values):
            raise ValueError("values must be a constant vector; to train a multiplier, scale the term instead")
        super().__init__(len(values))
        self._hold_constants("values", values.to(torch.complex128))

    @property
    def _symbol(self) -> Tensor:
        self._refuse_training("values", "scale the term instead: weight * Linear(A, B)")
        return self._constants("values").to(torch.complex128)

    def _check_sizes(self) -> None:
        self._require_size("values", len(self._symbol), self.size)

    def _keeps_real(self) -> bool:
        return torch.allclose(self._symbol.flip(0).roll(1).conj(), self._symbol, rtol=1e-12, atol=0)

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
        if not checks.has_values(like):
            return self._action(like)
        return self.derived((like.dtype, like.device), lambda: self._action(like))

    def _action(self, like: Tensor) -> Action:
        if not like.is_complex() and checks.has_values(like) and not self._keeps_real():
            raise complex_on_real()
        values, size = self._symbol[:, None].to(like.device, like.dtype.to_complex()), self.size

        def multiply(block: Tensor) -> Tensor:
            if block.is_complex():
                return torch.fft.ifft(torch.fft.fft(block, dim=-2) * values, dim=-2)
            return torch.fft.irfft(torch.fft.rfft(block, dim=-2) * values[: size // 2 + 1], size, dim=-2)

        if self.size > LONGEST_MATRIX:
            return multiply
        return partial(tall.left_times, multiply(tall.identity(size, like)).contiguous())

    def adjoint(self) -> "Fourier":
        return self.derived("adjoint", lambda: Fourier(self._symbol.conj()))

    @property
    def hermitian(self) -> bool:
        return self.derived("hermitian", lambda: checks.has_values(odd := self._symbol.imag.any()) and not odd)

    def symbol(self) -> Symbol:
        return Symbol((self.size,), self._symbol)
