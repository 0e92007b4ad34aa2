"""Proofs that a basis is well conditioned."""

import math

import torch
from torch import Tensor

from .. import tall
from ..parallel.rows import Rows

# K = P R holds to ε·‖P‖·‖R‖, so a P larger than this has lost digits that no second pass restores.
LARGEST_NORM = 100.0
_LIMIT = 50.0
_PROMISE = 95.0
_SAMPLE_PANEL, _SAMPLE_STRIDE = 512, 12


def gram_matrix(basis: Tensor, rows: Rows) -> Tensor:
    return rows.sum(tall.inner(basis, basis))


def extremes(gram: Tensor) -> tuple[float, float]:
    """The condition number and the norm of the basis with this Gram matrix, at their worst in a batch."""
    if not math.isfinite(gram.diagonal(dim1=-2, dim2=-1).real.sum().item()):
        return math.inf, math.inf
    spectra = torch.linalg.eigvalsh(gram).reshape(-1, gram.shape[-1]).tolist()
    ratio = max(values[-1] / values[0] if values[0] > 0 else math.inf for values in spectra)
    return math.sqrt(ratio), math.sqrt(max(values[-1] for values in spectra))


def acceptable(condition: float, norm: float) -> bool:
    return condition <= _LIMIT and 1 / LARGEST_NORM**2 <= norm <= LARGEST_NORM


def proven_from_sample(basis: Tensor, rows: Rows) -> bool:
    """Try to prove cond(P) < 100 at a fraction of the cost of the Gram matrix.

    The largest singular value is at most ‖P‖_F, and the smallest at least that of any subset of the rows.
    """
    group = _SAMPLE_PANEL * _SAMPLE_STRIDE
    if basis.ndim > 2 or rows.distributed or len(basis) < 8 * group:
        return False
    squared = tall.squared_norms(basis).item()
    if not squared < _PROMISE**2:
        return False
    sample = basis[: len(basis) - len(basis) % group].unflatten(0, (-1, group))[:, :_SAMPLE_PANEL]
    return squared < _PROMISE**2 * torch.linalg.eigvalsh((sample.mH @ sample).sum(0))[0].item()
