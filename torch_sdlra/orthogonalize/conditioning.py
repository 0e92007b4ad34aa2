"""Proofs that a basis is well conditioned."""

import math

import numpy as np
import torch
from torch import Tensor

from ..blocks import tall
from ..blocks.rows import Rows
from ..support import ahead, linalg

# K = P R holds to ε·‖P‖·‖R‖, so a P larger than this has lost digits that no second pass restores.
LARGEST_NORM = 100.0
_LIMIT = 50.0
_PROMISE = 95.0
_SAMPLE_PANEL, _SHORTEST_STRIDE, _LONGEST_STRIDE = 256, 4, 24
# The default sketch leaves σ_min(P) a little above this. A wrong guess costs time, never the proof.
_EXPECTED_FLOOR = 0.55


def gram_matrix(basis: Tensor, rows: Rows) -> Tensor:
    return rows.sum(tall.inner(basis, basis))


def extremes(gram: np.ndarray) -> tuple[float, float]:
    """The condition number and the norm of the basis with this Gram matrix, at their worst in a batch."""
    spectra = linalg.eigenvalues(gram, hermitian=True).reshape(-1, gram.shape[-1]).tolist()
    if not all(values[0] > 0 for values in spectra):
        return math.inf, max(math.sqrt(values[-1]) if values[-1] >= 0 else math.inf for values in spectra)
    return math.sqrt(max(x[-1] / x[0] for x in spectra)), math.sqrt(max(values[-1] for values in spectra))


def _acceptable(gram: np.ndarray) -> bool:
    if gram.ndim == 2 and np.abs(gram - np.eye(len(gram))).sum(-1).max() < 0.9:  # Gershgorin's discs prove it.
        return True
    condition, norm = extremes(gram)
    return condition <= _LIMIT and 1 / LARGEST_NORM**2 <= norm <= LARGEST_NORM


def acceptable(gram: Tensor) -> bool:
    return ahead.holds(_acceptable, gram)


def proven_from_sample(basis: Tensor, upper: Tensor, squares: Tensor | None, rows: Rows) -> bool:
    """Try to prove cond(P) < 100 at a fraction of the cost of the Gram matrix.

    The smallest singular value is at least that of any subset of the rows. The largest is at most ‖P‖_F,
    which costs a pass, unless ``squares``, the squared column norms of K = P · upper, bound it well enough.
    """
    if basis.ndim > 2 or rows.distributed or len(basis) < 8 * _SAMPLE_PANEL * _LONGEST_STRIDE:
        return False
    norm = math.inf if squares is None else _norm_bound(upper, squares)
    if not _stride(norm):
        norm = math.sqrt(tall.squared_norms(basis).item())
    if not (group := _SAMPLE_PANEL * _stride(norm)):
        return False
    sample = basis[: len(basis) - len(basis) % group].unflatten(0, (-1, group))[:, :_SAMPLE_PANEL]
    return norm**2 < _PROMISE**2 * linalg.eigenvalues(ahead.read((sample.mH @ sample).sum(0))[0], hermitian=True)[0]


def _norm_bound(upper: Tensor, squares: Tensor) -> float:
    """With D the column norms of K, ‖K R⁻¹‖ ≤ ‖K D⁻¹‖_F ‖D R⁻¹‖ = √r / σ_min(R D⁻¹)."""
    floor = math.sqrt(torch.finfo(squares.dtype).tiny)  # Below it, squares may have been lost to underflow.
    if not all(floor < value < math.inf for value in squares.tolist()):
        return math.inf
    smallest = linalg.svdvals(upper / squares.sqrt())[-1].item()
    return math.sqrt(len(squares)) / smallest if smallest else math.inf


def _stride(norm: float) -> int:
    """One panel in how many should do for a basis of this norm; zero if a sample would not pay."""
    stride = (_EXPECTED_FLOOR * _PROMISE / norm) ** 2 if norm > 1 / LARGEST_NORM else 0
    return int(min(stride, _LONGEST_STRIDE)) if stride >= _SHORTEST_STRIDE else 0
