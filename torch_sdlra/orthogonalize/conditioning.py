"""Proofs that a basis is well conditioned."""

import math

import torch
from torch import Tensor

from ..backends import tall
from ..backends.rows import Rows
from ..support import linalg
from ..support.control import deferred

# K = P R holds to ε·‖P‖·‖R‖, so a P larger than this has lost digits that no second pass restores.
LARGEST_NORM = 100.0
_LIMIT = 50.0
_PROMISE = 95.0
_SAMPLE_PANEL, _SHORTEST_STRIDE, _LONGEST_STRIDE = 256, 4, 24
# The default sketch leaves σ_min(P) a little above this. A wrong guess costs time, never the proof.
_EXPECTED_FLOOR = 0.55


def gram_matrix(basis: Tensor, rows: Rows) -> Tensor:
    return rows.sum(tall.inner(basis, basis))


def _squared_extremes(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The squares of the largest and the smallest singular value of each basis. They are NaN unless it is finite."""
    values = linalg.svdvals(gram.detach().nan_to_num(0, 0, 0)) + 0 * torch.linalg.matrix_norm(gram.detach())[..., None]
    return values[..., 0], values[..., -1]


def has_lost_digits(gram: Tensor) -> bool:
    return not (_squared_extremes(gram)[0] <= LARGEST_NORM**2).all()


def acceptable(gram: Tensor) -> bool:
    """Whether the basis P with this Gram matrix G has a moderate norm and cond(P) ≤ 50, in all of a batch.

    The usual case is proved without eigenvalues: λ_max ≤ ‖G‖_F, and λ_min > c if G − c·I has a Cholesky factor.
    """
    size = torch.linalg.vector_norm(gram, dim=(-2, -1))
    shifted = gram.clone()
    shifted.diagonal(0, -2, -1).sub_(size[..., None], alpha=1 / _LIMIT**2)
    moderate = (size > gram.shape[-1] / LARGEST_NORM**4) & (size <= LARGEST_NORM**2)
    if deferred.check((moderate & (torch.linalg.cholesky_ex(shifted).info == 0)).all()):
        return True
    largest, smallest = _squared_extremes(gram)
    moderate = (largest.max() >= 1 / LARGEST_NORM**4) & (largest.max() <= LARGEST_NORM**2)
    return bool(moderate & ((largest <= _LIMIT**2 * smallest) & (smallest > 0)).all())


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
    return norm**2 < _PROMISE**2 * linalg.eigenvalues(deferred.read((sample.mH @ sample).sum(0))[0], hermitian=True)[0]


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
