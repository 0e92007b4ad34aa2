"""The Gram matrix of a basis, and the proof that the basis is well conditioned."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import kernels, tall
from ..backends.rows import Rows
from ..support import linalg

# K = P R holds to ε·‖P‖·‖R‖, so a P larger than this has lost digits that no second pass restores.
LARGEST_NORM = 100.0
_LIMIT = 50.0
WIDEST_FUSED = 192  # Beyond this width, the kernel's work on small matrices is slower than LAPACK's.


class Gram(NamedTuple):
    """G = PᴴP. What the kernel has found in the same call follows: U with UᴴU = G, G⁻¹, and `acceptable`."""

    matrix: Tensor
    cholesky: Tensor | None = None
    inverse: Tensor | None = None
    verdict: bool | None = None

    @classmethod
    def of_update(cls, update: kernels.Update) -> "Gram":
        """The kernel's bound on the condition is at most the real width times too large."""
        width, condition = update.gram.shape[-1], update.condition
        is_scaled = width / LARGEST_NORM**4 < update.least and update.largest <= LARGEST_NORM**2
        is_proven = is_scaled and condition <= _LIMIT**2
        verdict = True if is_proven else False if condition > 2 * width * _LIMIT**2 else None
        return cls(update.gram, update.cholesky, update.inverse, verdict)


def find_gram(basis: Tensor, rows: Rows) -> Gram:
    if not rows.distributed and basis.shape[-1] <= WIDEST_FUSED and kernels.suits(basis):
        return Gram.of_update(kernels.update_basis(basis, None))
    return Gram(rows.sum(tall.inner(basis, basis)))


def _squared_extremes(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The squares of the largest and the smallest singular value of each basis. They are NaN unless it is finite."""
    values = linalg.svdvals(gram.detach().nan_to_num(0, 0, 0)) + 0 * torch.linalg.matrix_norm(gram.detach())[..., None]
    return values[..., 0], values[..., -1]


def has_lost_digits(gram: Tensor) -> bool:
    return not (_squared_extremes(gram)[0] <= LARGEST_NORM**2).all()


def is_plainly_acceptable(gram: Tensor) -> Tensor:
    """`acceptable` without eigenvalues or a read: λ_max ≤ ‖G‖_F, and λ_min > c if G − c·I has a Cholesky factor."""
    size = torch.linalg.vector_norm(gram, dim=(-2, -1))
    shifted = gram.clone()
    shifted.diagonal(0, -2, -1).sub_(size[..., None], alpha=1 / _LIMIT**2)
    moderate = (size > gram.shape[-1] / LARGEST_NORM**4) & (size <= LARGEST_NORM**2)
    return (moderate & (torch.linalg.cholesky_ex(shifted).info == 0)).all()


def acceptable(gram: Gram) -> bool:
    """Whether the basis P with this Gram matrix has a moderate norm and cond(P) ≤ 50, in all of a batch."""
    if gram.verdict is not None:
        return gram.verdict
    if is_plainly_acceptable(gram.matrix):
        return True
    largest, smallest = _squared_extremes(gram.matrix)
    moderate = (largest.max() >= 1 / LARGEST_NORM**4) & (largest.max() <= LARGEST_NORM**2)
    return bool(moderate & ((largest <= _LIMIT**2 * smallest) & (smallest > 0)).all())
