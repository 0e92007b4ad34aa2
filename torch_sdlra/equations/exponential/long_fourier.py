"""The Fourier transform of one long axis, as two short ones that work within the cache."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...backends import buffers
from ...operators.base import Symbol
from .spectra import FourierSpectrum, Spectrum

_LONG_AXIS = 2**21
_IMBALANCE = 4
_BAND_ENTRIES = 2**20


def fourier_spectrum(symbol: Symbol) -> Spectrum:
    """The quickest spectrum for ``symbol``. A GPU's own FFT needs no help with a long axis."""
    length = symbol.grid[0]
    if symbol.values.is_cpu and len(symbol.grid) == 1 and symbol.values.shape[-1] >= _LONG_AXIS:
        # Runs of even length compete for the same cache lines, so that at a power of two one long FFT is faster.
        root = math.isqrt(length)
        odd = [count for count in range(root // _IMBALANCE | 1, root * _IMBALANCE, 2) if length % count == 0]
        if odd:
            inner = min(odd, key=lambda count: count + length // count)
            return LongFourierSpectrum(symbol.values, length // inner)
    return FourierSpectrum(symbol)


class LongFourierSpectrum(Spectrum):
    """The four-step FFT: the rows are cut into ``outer`` runs, and transformed across the runs, then along each.

    Frequency k + outer · l ends at place l of run k. The eigenvalues are put in that order, which saves the
    algorithm's last transposition.
    """

    def __init__(self, values: Tensor, outer: int) -> None:
        super().__init__(values)
        self.outer, self.inner = outer, values.shape[-1] // outer
        self._tables: dict[tuple[bool, torch.dtype], Tensor] = {}

    def _runs(self, real: bool) -> int:
        return self.outer // 2 + 1 if real else self.outer

    def values(self, real: bool) -> Tensor:
        return self._values.unflatten(-1, (self.inner, self.outer)).mT[..., : self._runs(real), :].flatten(-2)

    def _twiddles(self, real: bool, dtype: torch.dtype) -> Tensor:
        if (real, dtype) not in self._tables:
            with torch.inference_mode(False):
                runs, places = (torch.arange(n, device="cpu").double() for n in (self._runs(real), self.inner))
                angles = torch.outer(runs, places) * (-2 * math.pi / (self.outer * self.inner))
                self._tables[real, dtype] = torch.complex(angles.cos(), angles.sin()).to(dtype)[..., None]
        return self._tables[real, dtype]

    def forward(self, block: Tensor) -> Tensor:
        real = not block.is_complex()
        across, twiddles = torch.fft.rfft if real else torch.fft.fft, self._twiddles(real, block.dtype.to_complex())
        runs = block.unflatten(-2, (self.outer, self.inner))
        runs = _in_bands(lambda x, band: across(x, dim=-3) * twiddles[:, band], runs, -2)
        return _in_bands(lambda x, _: torch.fft.fft(x, dim=-2), runs, -3, overwrite=True).flatten(-3, -2)

    def inverse(self, block: Tensor, real: bool) -> Tensor:
        across, twiddles = torch.fft.irfft if real else torch.fft.ifft, self._twiddles(real, block.dtype)
        runs = block.unflatten(-2, (self._runs(real), self.inner))
        runs = _in_bands(lambda x, band: torch.fft.ifft(x, dim=-2) * twiddles[band].conj(), runs, -3)
        return _in_bands(lambda x, _: across(x, self.outer, dim=-3), runs, -2, overwrite=not real).flatten(-3, -2)


def _in_bands(function: Callable[[Tensor, slice], Tensor], source: Tensor, dim: int, overwrite: bool = False) -> Tensor:
    """``function`` of each band of ``source`` along ``dim`` and of the band's range, joined again."""
    if buffers.needs_grad(source):
        return function(source, slice(None))
    count, result = source.shape[dim], source if overwrite else None
    length = max(1, _BAND_ENTRIES * count // source.numel())
    for index, part in enumerate(source.split(length, dim)):
        value = function(part, slice(index * length, (index + 1) * length))
        if result is None:
            result = buffers.empty((*value.shape[:dim], count, *value.shape[dim + 1 :]), value)
        result.narrow(dim, index * length, part.shape[dim]).copy_(value)
    assert result is not None
    return result
