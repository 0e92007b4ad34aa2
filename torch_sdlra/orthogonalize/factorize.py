"""The choice of algorithm, and the recovery when it meets a block that it cannot handle."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from ..blocks import buffers
from ..blocks.rows import Rows
from ..sketches import Sketch
from ..support import ahead, linalg
from ..support.errors import Breakdown
from ..support.first_order import refuse_tangent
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
    refuse_tangent(block)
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
) -> list[Algorithm]:
    """The algorithm asked for, followed by those that take over if it fails."""
    # Every process must choose alike, so the size is the global one.
    large = rows.distributed or buffers.is_large(8 * rows.total * block.shape[-1])
    unsketched: dict[str, Algorithm] = {
        "householder": partial(householder, rows=rows),
        "cholqr2": partial(cholqr2, rows=rows, out=out),
        "tsqr": partial(tsqr, rows=rows),
        "cgs": partial(gram_schmidt, rows=rows, modified=False),
        "mgs": partial(gram_schmidt, rows=rows, modified=True),
    }
    fallbacks = [unsketched[name] for name in (("cholqr2", "tsqr") if large else ("householder",))]
    if method in unsketched:
        return [unsketched[method], fallbacks[-1]]
    if sketch is None:
        return fallbacks
    first = partial(rgs, sketch=sketch, update_dtype=low) if method == "rgs" else partial(rcholqr, sketch=sketch)
    return [first, *fallbacks]


def _full_rank_factors(
    algorithm: Algorithm, block: Tensor, rows: Rows, columnwise: bool, out: Tensor | None
) -> Factors | None:
    upper, form_basis, squares = algorithm(block)
    floor = negligible(block.dtype)
    measure = partial(_singular_ratio, tiny=torch.finfo(block.dtype).tiny, columnwise=columnwise)
    if ahead.holds(lambda values: _clearly_above(values, floor) or measure(values) > floor, upper):
        return Factors(form_basis(out), upper, squares=squares)
    ratio = measure(*ahead.read(upper))
    if math.isnan(ratio):
        bad = rows.max((~torch.isfinite(block)).any(-1).any(-1).int()).bool()
        if bad.any():
            raise Breakdown.non_finite(bad)
        return None
    null = find_null_columns(block, upper, rows, columnwise)
    if null is None:
        # A direction just above the noise is safe to keep; one far below it was missed by the algorithm.
        return Factors(form_basis(out), upper) if ratio > floor / 8 else None
    for attempt in range(_PADDING_ATTEMPTS):
        upper, form_basis, _ = algorithm(null.padded(rows, attempt))
        if measure(*ahead.read(upper), columnwise=True) > 32 * floor:
            return Factors(form_basis(out), upper @ null.back, None, upper * null.null)
    return None


def _clearly_above(upper: np.ndarray, floor: float) -> bool:
    """A bound on σ_min / σ_max from the inverse, which takes a tenth of the time of the singular values."""
    if upper.ndim > 2:
        return False
    inverse, singular = (lapack.ztrtri if np.iscomplexobj(upper) else lapack.dtrtri)(upper)
    largest, reach = float(np.abs(upper).max()), float(np.abs(inverse).max())
    return not singular and reach < 1e30 and largest * reach * upper.size * floor < 0.5


def _singular_ratio(upper: np.ndarray, tiny: float, columnwise: bool) -> float:
    """σ_min / σ_max at its worst in a batch; NaN if ``upper`` is not finite."""
    if not np.isfinite(upper).all():
        return math.nan
    if columnwise:
        lengths = np.hypot.reduce(np.abs(upper), -2, keepdims=True)
        upper = upper / np.where(lengths < tiny, 1, lengths)
    spectra = linalg.singular_values(upper).reshape(-1, upper.shape[-1]).tolist()
    return min(values[-1] / values[0] if values[-1] > tiny else 0.0 for values in spectra)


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
        if last or conditioning.extremes(*ahead.read(gram))[1] > conditioning.LARGEST_NORM:
            break
        upper, form_basis, _ = algorithm(basis)
        padding = None if factors.padding is None else upper @ factors.padding
        factors = Factors(form_basis(None), upper @ factors.coefficients, None, padding)
    return None
