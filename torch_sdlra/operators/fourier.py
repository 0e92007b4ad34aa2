"""A Fourier multiplier."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..backends import tall
from ..backends.pieces import LONGEST_MATRIX
from ..backends.placement import complex_on_real
from ..backends.rows import Rows
from ..support import checks
from ..support.autodiff.first_order import has_derivative
from .adjoint import adjoint_of
from .base import Action, Operator, Symbol, take_real_part


class Fourier(Operator):
    """A Fourier multiplier: x ↦ ifft(values · fft(x)).

    It suits a state of any dtype and device. A product costs two FFTs for each column, or up to the size 256 one matrix
    product. Across processes it exchanges whole blocks.

    Args:
        values: ``(size,)``, with the frequencies in the order of `torch.fft.fftfreq`. An `nn.Parameter` is trained. On
            a real state it must begin with values[−k] = conj(values[k]), which its gradient then keeps.

    Examples:
        >>> x = torch.arange(8) * torch.pi / 4
        >>> torch.allclose(sd.Fourier.derivative(8, 2 * torch.pi)(x.sin()), x.cos(), atol=1e-5)
        True
    """

    _defined_by_tensors = True
    _takes_real_part = False  # Trained values that began symmetric act on a real state by their symmetric part.

    def __init__(self, values: Any) -> None:
        values = checks.as_data(values, "values")
        if values.ndim != 1:
            raise ValueError(f"values has shape {tuple(values.shape)}; pass a vector with one for each frequency")
        super().__init__(len(values))
        is_trained = isinstance(values, nn.Parameter) or has_derivative(values)
        self._hold_constants("values", values if is_trained else values.to(torch.complex128))
        if is_trained and checks.has_values(plain := values.detach()):
            gap = (plain - self._for_real_data(plain)).abs().max()
            self._takes_real_part = bool(gap <= 100 * torch.finfo(plain.dtype).eps * plain.abs().max())

    def _for_real_data(self, values: Tensor) -> Tensor:
        return take_real_part(Symbol((self.size,), values)).values

    @property
    def _symbol(self) -> Tensor:
        if "values" in self._built:
            self._refuse_training("values", "build it from an nn.Parameter")
        return self._constants("values").to(torch.complex128)

    def _check_sizes(self) -> None:
        self._require_size("values", len(self._symbol), self.size)

    def _keeps_real(self) -> bool:
        symbol = self._symbol
        return self._takes_real_part or torch.allclose(symbol.flip(0).roll(1).conj(), symbol, rtol=1e-12, atol=0)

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

    def bind(self, like: Tensor, rows: Rows) -> Action:
        if rows.processes != 2 or self.size > LONGEST_MATRIX:
            return super().bind(like, rows)
        # Two processes send no more for the whole block than for two transpositions, and pack nothing.
        own = rows.take(self.action(like)(tall.identity(self.size, like)))
        return lambda block: tall.left_times(own, rows.gather(block))

    def _action(self, like: Tensor) -> Action:
        if not like.is_complex() and checks.has_values(like) and not self._keeps_real():
            raise complex_on_real()
        symbol = self._for_real_data(self._symbol) if self._takes_real_part and not like.is_complex() else self._symbol
        values, size = symbol[:, None].to(like.device, like.dtype.to_complex()), self.size

        def multiply(block: Tensor) -> Tensor:
            if block.is_complex():
                return torch.fft.ifft(torch.fft.fft(block, dim=-2) * values, dim=-2)
            return torch.fft.irfft(torch.fft.rfft(block, dim=-2) * values[: size // 2 + 1], size, dim=-2)

        if self.size > LONGEST_MATRIX:
            return multiply
        return partial(tall.left_times, multiply(tall.identity(size, like)).contiguous())

    adjoint = adjoint_of

    def _copy_adjoint(self) -> Operator:
        adjoint = Fourier(self._symbol.conj().resolve_conj())
        adjoint._takes_real_part = self._takes_real_part
        return adjoint

    @property
    def hermitian(self) -> bool:
        if "values" not in self._built:
            return not self._constants("values").is_complex()
        return self.derived("hermitian", lambda: checks.has_values(odd := self._symbol.imag.any()) and not odd)

    def symbol(self) -> Symbol:
        return Symbol((self.size,), self._symbol)
