"""The interpreter's instructions for the Fourier transform of one real vector. The rules are as in `lowering`.

A vector of n = p·q entries is read as a p × q matrix. Its transform is then a product from each side, with phase
factors in between (Cooley and Tukey, 1965). That takes less time than leaving the interpreter for PyTorch's FFT.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from .assembler import Assembler, Declined
from .lowering import RULES, lowers
from .views import View

_LONGEST, _LONGEST_SIDE = 2048, 64  # Beyond these, the FFT takes less time.


def _sides(asm: Assembler, vector: View, dims: list[int]) -> tuple[int, int]:
    """p and q for a real ``vector``."""
    n = vector.size
    is_plain = vector.dtype == asm.real == torch.float64 and not vector.neg
    if not is_plain or len(dims) > 1 or vector.shape[dims[0]] != n or n > _LONGEST:
        raise Declined
    p = max(k for k in range(1, math.isqrt(n) + 1) if n % k == 0)
    if p == 1 or n // p > _LONGEST_SIDE:
        raise Declined
    return p, n // p


@functools.lru_cache(maxsize=16)
def _tables(p: int, q: int, normalization: int, is_inverse: bool) -> tuple[Tensor, ...]:
    """The real matrix for the side p, the phase factors, the matrix for the side q, and the frequencies' weights."""

    def roots(rows: int, columns: int, n: int) -> np.ndarray:
        return np.exp((2j if is_inverse else -2j) * math.pi / n * (np.outer(range(rows), range(columns)) % n))

    n, first, last = p * q, roots(p, p, p), roots(q // 2 + 1, q, q)
    first, last = (first.conj().view(float).T, last.T) if is_inverse else (first.view(float), last)
    weights = np.where(2 * np.arange(n // 2 + 1) % n, 2.0, 1.0)  # Most frequencies also stand for their negatives.
    arrays = first, roots(q, p, n) / n ** (normalization / 2), last, weights
    return tuple(torch.from_numpy(x.copy()) for x in arrays)


def _flat(vector: View, dim: int) -> View:
    return vector.laid_out((vector.size,), (vector.strides[dim],))


def _transposed_matrix(vector: View, dim: int, p: int, q: int) -> View:
    return vector.laid_out((q, p), (vector.strides[dim], q * vector.strides[dim]))


def _as_real(matrix: View) -> View:
    rows, columns = matrix.shape
    return matrix.as_real().laid_out((rows, 2 * columns), (2 * columns, 1))


@lowers("_fft_r2c")
def _(asm: Assembler, out: View, a: View, dims: list[int], normalization: int, onesided: bool) -> None:
    p, q = _sides(asm, a, dims)
    if not onesided:
        raise Declined
    first, phases, last, _ = map(asm.hold, _tables(p, q, normalization, False))
    middle, spectrum = asm.scratch((q, p), out.dtype), asm.scratch((q // 2 + 1, p), out.dtype)
    RULES["mm"](asm, _as_real(middle), _transposed_matrix(a, dims[0], p, q), first)
    asm.affine(middle, middle, phases)
    RULES["mm"](asm, spectrum, last, middle)
    asm.copy(_flat(out, dims[0]), spectrum.laid_out((out.size,), (1,)))


@lowers("_fft_c2r")
def _(asm: Assembler, out: View, a: View, dims: list[int], normalization: int, length: int) -> None:
    p, q = _sides(asm, out, dims)
    if a.size != length // 2 + 1:
        raise Declined
    first, phases, last, weights = map(asm.hold, _tables(p, q, normalization, True))
    middle, spectrum = asm.scratch((q, p), a.dtype), asm.scratch((q // 2 + 1, p), a.dtype)
    if rest := spectrum.size - a.size:
        asm.copy(spectrum.laid_out((rest,), (1,), a.size), 0)
    asm.affine(spectrum.laid_out((a.size,), (1,)), _flat(a, dims[0]), weights)
    RULES["mm"](asm, middle, last, spectrum)
    asm.affine(middle, middle, phases)
    RULES["mm"](asm, transposed := asm.scratch((q, p), out.dtype), _as_real(middle), first)
    asm.copy(_transposed_matrix(out, dims[0], p, q), transposed)
