"""Rank truncation, in the norm of the state's inner product."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..backends import tall
from ..backends.buffers import needs_grad
from ..backends.placement import transfer
from ..backends.rows import Rows
from ..orthogonalize.gradient import weakest_differentiable
from ..support import linalg
from ..support.autodiff.first_order import zero_with_gradient
from ..support.control.reads import read
from .basis import Basis, Space
from .factors import MatrixFactors

# From the `measure_tails` of the singular values that may be cut, and the rank that is kept in any case, to the rank.
RankRule = Callable[[list[float], int], int]


def measure_tails(values: np.ndarray, norms: list[float] | None = None) -> list[float]:
    """For each rank from 0 to k, the norm of the singular ``values`` ``(..., k)`` beyond it, in the worst member.

    It is relative to the ``norms`` of the members, which by default are those of the values.
    """
    members = []
    for k, own in enumerate(values.reshape(-1, values.shape[-1]).tolist()):
        tails = list(itertools.accumulate(reversed(own), math.hypot, initial=0.0))
        norm = (tails[-1] if norms is None else norms[k]) or 1.0
        members.append([x / norm for x in reversed(tails)])
    return list(map(max, *members)) if members[1:] else members[0]


def rank_for(tails: list[float], tol: float) -> int:
    """The least rank whose tail is at most ``tol``."""
    return sum(x > tol for x in tails)


def truncate(y: MatrixFactors, rule: RankRule, kept: Tensor | None = None) -> MatrixFactors:
    """The best approximation of the rank that ``rule`` picks, in orthonormal bases.

    Given ``kept``, orthonormal columns v, the left basis holds the products Y·conj(v), which so stay as they are.
    Keeping v in the right basis would do that too, but less accurately: v is seldom a direction that Y needs.
    """
    core = y.euclidean_core()
    if kept is None:
        left, right, _ = truncated_svd(core, lambda values: max(1, rule(measure_tails(values), 0)))
    else:
        products = y.right.rows.sum(tall.inner(kept, y.right.vectors))
        products = torch.linalg.solve_triangular(y.right.gram_cholesky, products, upper=True, left=False)
        moments = core @ transfer(products, core.device).mT
        norms, eps = tall.norms(core), torch.finfo(core.dtype).eps
        _, left, free = truncated_svd(moments.mH, lambda values: rank_for(measure_tails(values, norms), eps))
        count = left.shape[-1]
        if free.shape[-1]:
            least, most = int(count == 0), core.shape[-1] - count
            chosen = truncated_svd(
                free.mH @ core, lambda values: max(least, min(most, rule(measure_tails(values, norms), count) - count))
            )[0]
            left = torch.cat([left, free @ chosen], -1)
        right = Space(1, Rows.whole(core.shape[-1])).factor(core.mH @ left)[0].vectors
    core = tall.multiply(tall.multiply(left.mH, core), right)
    return MatrixFactors(_rotated(y.left, left), core, _rotated(y.right, right.conj()))


def orthonormal(y: MatrixFactors) -> MatrixFactors:
    """The same Y in orthonormal bases."""
    left, right = (_rotated(basis, tall.identity(basis.width, y.core)) for basis in (y.left, y.right))
    return MatrixFactors(left, y.euclidean_core(), right)


def _rotated(basis: Basis, rotation: Tensor) -> Basis:
    mix = tall.multiply(tall.invert_triangular(basis.gram_cholesky), transfer(rotation, basis.device))
    return Basis(tall.times(basis.vectors, mix), basis.space)


def truncated_svd(matrix: Tensor, choose: Callable[[np.ndarray], int]) -> tuple[Tensor, Tensor, Tensor]:
    """The leading left singular vectors, the leading right ones, and the remaining right ones.

    ``choose`` gets the singular values on the host, and returns the rank. The gradient is that of the subspaces. It
    needs a gap only at the cut, where the gradient of an SVD needs one between all singular values.
    """
    left, values, right = linalg.svd(matrix.detach())
    right, rank = right.mH, choose(*read(values))
    if needs_grad(matrix) and rank:
        (m, n), size = matrix.shape[-2:], max(matrix.shape[-2:])
        peak = tall.peaks(values, dim=(-1,))
        change = left.mH @ zero_with_gradient(matrix) @ right / peak[..., None]
        change = torch.nn.functional.pad(change, (0, size - n, 0, size - m))
        values = torch.nn.functional.pad(values / peak, (0, size - values.shape[-1]))
        high, low = values[..., None, :rank], values[..., rank:, None]
        least = (torch.finfo(values.dtype).eps ** 0.5 * high).clamp(min=weakest_differentiable(values.dtype))
        gain = torch.where(high - low > least, 1 / (high**2 - low**2), 0)
        below, beside = change[..., rank:, :rank], change[..., :rank, rank:].mH
        left = _tilted(left, (gain * (high * below + low * beside))[..., : m - rank, :])
        right = _tilted(right, (gain * (high * beside + low * below))[..., : n - rank, :])
    return left[..., :rank], right[..., :rank], right[..., rank:]


def _tilted(isometry: Tensor, tilt: Tensor) -> Tensor:
    leading, rest = isometry[..., : tilt.shape[-1]], isometry[..., tilt.shape[-1] :]
    return torch.cat([leading + rest @ tilt, rest - leading @ tilt.mH], -1)
