"""The choice of algorithm, and the recovery when it meets a block that it cannot handle."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import buffers, kernels, tall
from ..backends.rows import Rows
from ..sketches import Sketch
from ..support.errors import Breakdown
from ..support.internals import is_traced
from . import conditioning
from .cholqr import cholqr2, rcholqr
from .conditioning import Gram
from .gram_schmidt import gram_schmidt, rgs
from .householder import householder, tsqr
from .padding import fill_null_columns, find_null_columns, negligible
from .triangular import Pending

SKETCHED = ("rcholqr", "rgs")
METHODS = ("auto", *SKETCHED, "householder", "cholqr2", "tsqr", "cgs", "mgs")
Algorithm = Callable[[Tensor], Pending]

_PADDING_ATTEMPTS = 6


class Factors(NamedTuple):
    """K = basis · coefficients.

    If K was rank-deficient, the last columns of ``basis`` are padding, ``coefficients`` is not
    triangular, and the nonzero columns of ``padding`` are the coordinates of the fixed directions used.
    """

    basis: Tensor
    coefficients: Tensor
    gram: Gram | None = None
    padding: Tensor | None = None

    def unpadded(self) -> "Factors":
        """Without the columns that are padding in every member of the batch."""
        if self.padding is None:
            return self
        keep = max(1, int((self.padding == 0).all(-2).sum(-1).max()))
        gram = None if self.gram is None else Gram(self.gram.matrix[..., :keep, :keep])
        basis = self.basis[..., :keep].contiguous()
        return Factors(basis, self.coefficients[..., :keep, :], gram, self.padding[..., :keep, :keep])


def factorize(
    block: Tensor,
    rows: Rows,
    sketch: Sketch | None = None,
    method: str = "auto",
    *,
    verifies: bool = True,
    columnwise: bool = False,
    pads: bool = True,
    is_triangular: bool = False,
    out: Tensor | None = None,
    update_dtype: torch.dtype | None = None,
) -> Factors:
    """A well-conditioned basis for any finite ``block`` ``(..., m, r)``. Records no gradient.

    A direction is null if it is negligible against the whole block or, with ``columnwise``, against the columns that it
    is made of. Fixed directions take the place of null ones if it ``pads``, and else the basis is narrower. The
    coefficients of a block of full rank are triangular if ``is_triangular`` asks for that.
    """
    block = block.detach() if block.requires_grad or is_traced() else block
    sketch = sketch if sketch is not None and sketch.size >= block.shape[-1] else None
    is_sketched = sketch is not None and method in ("auto", "rcholqr")
    is_fused = is_sketched or (method == "auto" and not buffers.is_large(block.shape[-2:].numel()))
    is_fused = is_fused and not rows.distributed and block.shape[-1] <= conditioning.WIDEST_FUSED
    factors = None
    if is_fused and kernels.is_plain(block):
        factors = _factorize_in_kernel(block, rows, sketch, columnwise, pads, not is_triangular, out)
    if factors is not None:
        return factors
    for algorithm in _candidates(block, rows, sketch, method, out, update_dtype):
        factors = _full_rank_factors(algorithm, block, rows, columnwise, out, verifies)
        if factors is not None and verifies and factors.gram is None:
            factors = _verified(factors, algorithm, rows)
        if factors is not None:
            return factors if pads else factors.unpadded()
    raise Breakdown("no well-conditioned basis was found", "Rescale the state or use float64.")


def _factorize_in_kernel(
    block: Tensor, rows: Rows, sketch: Sketch | None, columnwise: bool, pads: bool, pivots: bool, out: Tensor | None
) -> Factors | None:
    """rCholQR with column pivoting, which shows the rank. None if it fails, as on a block that is not finite.

    Without a sketch, the block is its own, and a Cholesky step then makes the basis orthonormal.
    """

    def update(block: Tensor, columnwise: bool, pivots: bool, narrows: bool) -> kernels.Update:
        sketched, floor = block if sketch is None else sketch.embed(block), negligible(block.dtype)
        return kernels.update_basis(block, sketched, floor, columnwise, pivots, sketch is None, narrows, out)

    narrows, width = not pads and block.ndim == 2, block.shape[-1]
    found = update(block, columnwise, pivots, narrows)
    least, most = min(found.ranks), max(found.ranks)
    if least == width or (narrows and least > 0):
        gram = Gram.of_update(found)
        return Factors(found.basis, found.coefficients, gram) if _is_verified(found, gram) else None
    if least < 0 or not pivots:
        return None
    basis, back, width = found.basis, found.coefficients, width if pads else max(1, most)
    if not pads:
        basis, back = basis[..., :width], back[..., :width, :]
    filled, null = fill_null_columns(basis, found.ranks, rows)
    found = update(filled, True, False, False)
    if min(found.ranks) < width or not _is_verified(found, gram := Gram.of_update(found)):
        return None
    return Factors(found.basis, found.coefficients @ back, gram, found.coefficients * null)


def _is_verified(update: kernels.Update, gram: Gram) -> bool:
    return update.condition < math.inf and conditioning.acceptable(gram)


def _candidates(
    block: Tensor, rows: Rows, sketch: Sketch | None, method: str, out: Tensor | None, low: torch.dtype | None
) -> Iterator[Algorithm]:
    """The algorithm asked for, followed by those that take over if it fails."""
    if sketch is not None and method in ("auto", *SKETCHED):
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
    algorithm: Algorithm, block: Tensor, rows: Rows, columnwise: bool, out: Tensor | None, verifies: bool
) -> Factors | None:
    """The factors by ``algorithm``, with padding for the null directions. None if the algorithm fails."""
    upper, form_basis = algorithm(block)
    floor = negligible(block.dtype)
    has_full_rank = _condition_below(upper, 1 / floor, columnwise)
    if verifies and not block.is_cpu and not rows.distributed:  # In the usual case, a GPU is read only once.
        gram = conditioning.find_gram(basis := form_basis(out).contiguous(), rows)
        if has_full_rank & conditioning.is_plainly_acceptable(gram.matrix):
            return Factors(basis, upper, gram)
        form_basis = lambda _: basis  # noqa: E731
    if has_full_rank:
        return Factors(form_basis(out), upper)
    if not upper.isfinite().all():
        bad = rows.max((~tall.are_finite(block)).int()).bool()
        if bad.any():
            raise Breakdown.non_finite(bad)
        return None
    null, ratio = find_null_columns(block, upper, rows, columnwise)
    if not null.null.any():
        # A direction just above the noise is safe to keep; one far below it was missed by the algorithm.
        return Factors(form_basis(out), upper) if (ratio > floor / 8).all() else None
    ranks = (~null.null).sum(-1).flatten().tolist()
    for attempt in range(_PADDING_ATTEMPTS):
        upper, form_basis = algorithm(fill_null_columns(null.rotated, ranks, rows, attempt)[0])
        if _condition_below(upper, 1 / (8 * floor), columnwise=True):
            return Factors(form_basis(out), upper @ null.back, None, upper * null.null)
    return None


def _condition_below(upper: Tensor, limit: float, columnwise: bool) -> Tensor:
    """Whether ‖R‖_F ‖R⁻¹‖_F < ``limit`` in all of a batch. That bounds cond(R) at a tenth of the cost of an SVD."""
    upper = upper / tall.peaks(upper, dim=(-2,) if columnwise else (-2, -1))
    inverse = torch.linalg.solve_triangular(upper, tall.identity(upper.shape[-1], upper), upper=True)
    size, inverse_size = torch.linalg.vector_norm(upper, dim=(-2, -1)), torch.linalg.vector_norm(inverse, dim=(-2, -1))
    return (size * inverse_size < limit).all()


def _verified(factors: Factors, algorithm: Algorithm, rows: Rows) -> Factors | None:
    """``factors`` if they are well conditioned, or become so in a second pass."""
    for last in (False, True):
        basis = factors.basis.contiguous()
        gram = conditioning.find_gram(basis, rows)
        if conditioning.acceptable(gram):
            return factors._replace(basis=basis, gram=gram)
        if last or conditioning.has_lost_digits(gram.matrix):
            break
        upper, form_basis = algorithm(basis)
        padding = None if factors.padding is None else upper @ factors.padding
        factors = Factors(form_basis(None), upper @ factors.coefficients, None, padding)
    return None
