"""The choice of algorithm, and the recovery when it meets a block that it cannot handle."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..backends import buffers, tall
from ..backends.rows import Rows
from ..sketches import Sketch
from ..support.control import deferred
from ..support.errors import Breakdown
from . import conditioning
from .cholqr2 import cholqr2
from .gram_schmidt import gram_schmidt
from .householder import householder
from .padding import find_null_columns, negligible
from .rcholqr import rcholqr
from .rgs import rgs
from .triangular import Pending
from .tsqr import tsqr

SKETCHED = ("rcholqr", "rgs")
METHODS = ("auto", *SKETCHED, "householder", "cholqr2", "tsqr", "cgs", "mgs")
Algorithm = Callable[[Tensor], Pending]
Proof = Literal["gram", "cheapest", "none"]

_PADDING_ATTEMPTS = 6


class Factors(NamedTuple):
    """K = basis · coefficients.

    If K was rank-deficient, the last columns of ``basis`` are padding, ``coefficients`` is not
    triangular, and the nonzero columns of ``padding`` are the coordinates of the fixed directions used.
    ``squares`` is as in `Pending`.
    """

    basis: Tensor
    coefficients: Tensor
    gram: Tensor | None = None
    padding: Tensor | None = None
    squares: Tensor | None = None

    def unpadded(self) -> "Factors":
        """Without the columns that are padding in every member of the batch."""
        if self.padding is None:
            return self
        keep = max(1, int((self.padding == 0).all(-2).sum(-1).max()))
        gram = None if self.gram is None else self.gram[..., :keep, :keep]
        basis = self.basis[..., :keep].contiguous()
        return Factors(basis, self.coefficients[..., :keep, :], gram, self.padding[..., :keep, :keep])


def factorize(
    block: Tensor,
    rows: Rows,
    sketch: Sketch | None = None,
    method: str = "auto",
    *,
    proof: Proof = "gram",
    columnwise: bool = False,
    out: Tensor | None = None,
    update_dtype: torch.dtype | None = None,
) -> Factors:
    """A full, well-conditioned basis for any finite ``block`` ``(..., m, r)``. Records no gradient.

    ``proof`` says how the condition of the basis is verified. A direction is null if it is negligible
    against the whole block or, with ``columnwise``, against the columns that it is made of.
    """
    block = block.detach()
    for algorithm in _candidates(block, rows, sketch, method, out, update_dtype):
        factors = _full_rank_factors(algorithm, block, rows, columnwise, out)
        if factors is not None and proof != "none":
            factors = _verified(factors, algorithm, rows, proof)
        if factors is not None:
            return factors
    raise Breakdown("no well-conditioned basis was found", "Rescale the state or use float64.")


def _candidates(
    block: Tensor, rows: Rows, sketch: Sketch | None, method: str, out: Tensor | None, low: torch.dtype | None
) -> Iterator[Algorithm]:
    """The algorithm asked for, followed by those that take over if it fails."""
    if sketch is not None and sketch.size >= block.shape[-1] and method in ("auto", *SKETCHED):
        yield partial(rgs, sketch=sketch, update_dtype=low) if method == "rgs" else partial(rcholqr, sketch=sketch)
    # Every process must choose alike, so the size is the global one.
    large = rows.distributed or rows.total * block.shape[-1] >= buffers.TALL_ENTRIES
    if method in ("cgs", "mgs"):
        yield partial(gram_schmidt, rows=rows, modified=method == "mgs")
    elif method in ("householder", "tsqr"):
        yield partial(tsqr if method == "tsqr" else householder, rows=rows)
    elif method == "cholqr2" or large:
        yield partial(cholqr2, rows=rows, out=out)
    yield partial(tsqr if large else householder, rows=rows)


def _full_rank_factors(
    algorithm: Algorithm, block: Tensor, rows: Rows, columnwise: bool, out: Tensor | None
) -> Factors | None:
    """The factors by ``algorithm``, with padding for the null directions. None if the algorithm fails."""
    upper, form_basis, squares = algorithm(block)
    floor = negligible(block.dtype)
    if deferred.check(_condition_below(upper, 1 / floor, columnwise)):
        return Factors(form_basis(out), upper, squares=squares)
    if not upper.isfinite().all():
        bad = rows.max((~tall.are_finite(block)).int()).bool()
        if bad.any():
            raise Breakdown.non_finite(bad)
        return None
    null = find_null_columns(block, upper, rows, columnwise)
    if not null.null.any():
        # A direction just above the noise is safe to keep; one far below it was missed by the algorithm.
        return Factors(form_basis(out), upper) if (null.ratio > floor / 8).all() else None
    for attempt in range(_PADDING_ATTEMPTS):
        upper, form_basis, _ = algorithm(null.padded(rows, attempt))
        if _condition_below(upper, 1 / (8 * floor), columnwise=True):
            return Factors(form_basis(out), upper @ null.back, None, upper * null.null)
    return None


def _condition_below(upper: Tensor, limit: float, columnwise: bool) -> Tensor:
    """Whether ‖R‖_F ‖R⁻¹‖_F < ``limit`` in all of a batch. That bounds cond(R) at a tenth of the cost of an SVD."""
    upper = upper / tall.peaks(upper, dim=(-2,) if columnwise else (-2, -1))
    inverse = torch.linalg.solve_triangular(upper, tall.identity(upper.shape[-1], upper), upper=True)
    size, inverse_size = torch.linalg.vector_norm(upper, dim=(-2, -1)), torch.linalg.vector_norm(inverse, dim=(-2, -1))
    return (size * inverse_size < limit).all()


def _verified(factors: Factors, algorithm: Algorithm, rows: Rows, proof: Proof) -> Factors | None:
    """``factors`` if they are well conditioned, or become so in a second pass."""
    if proof == "cheapest" and conditioning.proven_from_sample(
        factors.basis, factors.coefficients, factors.squares, rows
    ):
        return factors
    for last in (False, True):
        basis = factors.basis.contiguous()
        gram = conditioning.gram_matrix(basis, rows)
        if conditioning.acceptable(gram):
            return factors._replace(basis=basis, gram=gram)
        if last or conditioning.has_lost_digits(gram):
            break
        upper, form_basis, _ = algorithm(basis)
        padding = None if factors.padding is None else upper @ factors.padding
        factors = Factors(form_basis(None), upper @ factors.coefficients, None, padding)
    return None
