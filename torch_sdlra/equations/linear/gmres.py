"""Krylov methods for a linear map of blocks: Arnoldi's basis, GMRES on it, and the power method."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...backends import buffers, tall
from ...backends.rows import Rows
from ...support.memory import require_memory

Map = Callable[[Tensor], Tensor]
_MOST_VECTORS, _MOST_ENTRIES = 40, 2**27


class KrylovBasis:
    """Orthonormal vectors that begin with ``start`` / ``length``, and the Hessenberg matrix of a map in them.

    Each member of an ensemble has its own. Processes may share the ``rows`` of the vectors.
    """

    def __init__(self, start: Tensor, most: int, rows: Rows | None = None) -> None:
        require_memory(most * start.numel(), start.dtype, start.device, "a Krylov basis", "Reduce the rank.")
        self._rows = rows if rows is not None and rows.distributed else None
        self.shape, self.count, self.length = start.shape, 0, self._norm(start)[..., 0]
        self.vectors = buffers.empty((most + 1, *start.shape[:-2], start.shape[-2:].numel()), start).movedim(0, -2)
        self.vectors[..., 0, :] = _divide(start.flatten(-2), torch.where(self.length == 0, 1, self.length))
        self._hessenberg = start.new_zeros(*start.shape[:-2], most + 1, most)

    @property
    def hessenberg(self) -> Tensor:
        return self._hessenberg[..., : self.count + 1, : self.count]

    def _norm(self, block: Tensor) -> Tensor:
        norm = tall.safe_norm(block)
        return norm if self._rows is None else self._rows.sum(norm.square()).sqrt()

    def extend(self, apply: Map) -> bool:
        """Add a vector, and return whether the basis is still incomplete in some member."""
        k, known = self.count, self.vectors[..., : self.count + 1, :]
        image = apply(known[..., k, :].reshape(self.shape)).flatten(-2)[..., None, :]
        before = self._norm(image)
        for _ in range(2):  # Gram–Schmidt is stable if it is done twice.
            weights = image @ known.mH if self._rows is None else self._rows.sum(image @ known.mH)
            image = tall.add_scaled(_mix(-weights, known), image)
            self._hessenberg[..., : k + 1, k] += weights[..., 0, :]
        length = self._norm(image)
        fresh = length > 4 * torch.finfo(length.dtype).eps * before
        self._hessenberg[..., k + 1, k] = (length * fresh)[..., 0, 0]
        self.vectors[..., k + 1, :], self.count = _divide(image, length).masked_fill_(~fresh, 0)[..., 0, :], k + 1
        return bool(fresh.any())

    def combine(self, weights: Tensor) -> Tensor:
        return _mix(weights[..., None, :], self.vectors[..., : self.count, :]).reshape(self.shape)


def _divide(block: Tensor, length: Tensor) -> Tensor:
    return torch.div(block, length, out=buffers.output(block.shape, block, length))


def _mix(weights: Tensor, vectors: Tensor) -> Tensor:
    """``weights @ vectors`` for one row of weights."""
    return torch.matmul(weights, vectors, out=buffers.output(vectors[..., :1, :].shape, vectors, weights))


def gmres(apply: Map, precondition: Map, b: Tensor, guess: Tensor, tol: float, cycles: int) -> tuple[Tensor, Tensor]:
    """An x with ‖apply(x) − b‖ ≤ tol · ‖b‖, and whether each member has converged in so many ``cycles`` of restart.

    The preconditioner stands on the right, so that the residual is that of the equation itself.
    """
    most = max(8, min(_MOST_VECTORS, _MOST_ENTRIES // b.numel()))
    x, size, residual = guess, tall.safe_norm(b), tall.combine(b, (-1, apply(guess)))
    if not (helps := (remainder := tall.safe_norm(residual)) < size).all():
        x, residual = torch.where(helps, guess, 0), torch.where(helps, residual, b)
    allowed = tol * size[..., 0, 0]
    converged = torch.where(helps, remainder, size)[..., 0, 0] <= allowed
    for cycle in range(cycles * _MOST_VECTORS // most):
        if converged.all():
            break
        basis = KrylovBasis(tall.combine(b, (-1, apply(x))) if cycle else residual, most)
        while True:
            incomplete = basis.extend(lambda z: apply(precondition(z)))
            weights, gap = _least_squares(basis.hessenberg)
            converged = gap * basis.length[..., 0] <= allowed
            if (converged | ~gap.isfinite()).all() or not incomplete or basis.count == most:
                break
        x = tall.combine(x, (1, precondition(basis.combine(weights * basis.length))))
        if not gap.isfinite().all():
            break
    return x.clone() if x is guess else x, converged


def _least_squares(hessenberg: Tensor) -> tuple[Tensor, Tensor]:
    """The weights w that bring ``hessenberg`` · w closest to the first unit vector, and their distance from it."""
    # A member whose basis was complete early has zero columns, which get a unit entry of their own.
    count, unused = hessenberg.shape[-1], (hessenberg == 0).all(-2)
    filled = hessenberg + torch.nn.functional.pad(unused.diag_embed(), (0, 0, 1, 0))
    unitary, upper = torch.linalg.qr(filled, mode="complete")
    first = unitary[..., 0, :].conj()
    weights = torch.linalg.solve_triangular(upper[..., :count, :], first[..., :count, None], upper=True)[..., 0]
    return weights, first[..., count].abs()


def iterate_powers(apply: Map, start: Tensor, rows: Rows, count: int) -> tuple[Tensor, Tensor]:
    """A unit block near the fastest mode of ``apply``, and its image, after ``count`` products."""
    image = start
    for _ in range(count):
        vector = image / tall.lengths(image, rows)
        image = apply(vector)
    return vector, image
