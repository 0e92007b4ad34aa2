"""Direct solvers for the weighted sums of a few sparse matrices."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy
import torch

from ...backends import buffers
from ...support import linalg

_WIDEST_BAND, _PANEL = 32, 2**13
# It takes a right-hand side, which it may overwrite, and whether to solve with the adjoint.
Solver = Callable[[np.ndarray, bool], np.ndarray]


class SparseSums:
    """Factorizes Σₖ weightₖ · ``matrices[k]``: by a banded LU if some order of the rows allows it, else by SuperLU."""

    def __init__(self, matrices: Sequence[scipy.sparse.sparray]) -> None:
        self.matrices, size = [scipy.sparse.csc_array(x) for x in matrices], matrices[0].shape[0]
        parts, self.order = [x.tocoo() for x in self.matrices], None
        places = np.arange(size)
        if (reach := _bandwidth(parts, places)) > _WIDEST_BAND:  # A periodic stencil is narrow in another order.
            pattern = scipy.sparse.csr_array(sum(abs(x) for x in self.matrices))
            pattern = scipy.sparse.csr_matrix(pattern + pattern.T)
            self.order = scipy.sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
            reach = _bandwidth(parts, places := np.argsort(self.order))
        self.reach, self.bands = reach, None
        if reach <= _WIDEST_BAND and size > 2:
            self.bands = np.zeros((len(parts), 2 * reach + 1, size), np.result_type(*(x.dtype for x in parts), float))
            for band, part in zip(self.bands, parts, strict=True):
                np.add.at(band, (reach + places[part.row] - places[part.col], places[part.col]), part.data)

    def factorize(self, weights: Any) -> Solver | None:
        """None if the sum is singular. If it is real, so must the right-hand sides be.

        Given ``weights`` ``(sums, k)``, the solver takes one right-hand side for each sum, as the rows of an array.
        """
        weights = np.asarray(weights)
        if self.bands is None:
            sums = (sum(w * x for w, x in zip(row, self.matrices, strict=True)) for row in np.atleast_2d(weights))
            if None in (factors := [linalg.sparse_lu(x) for x in sums]):
                return None
            return lambda b, adjoint: np.reshape(
                [x.solve(y, "H" if adjoint else "N") for x, y in zip(factors, np.atleast_2d(b), strict=True)], b.shape
            )
        if (solve := self._factorize_band(_combine(np.atleast_2d(weights), self.bands))) is None:
            return None
        if (order := self.order) is None:
            return lambda b, adjoint: solve(b.ravel(), adjoint).reshape(b.shape)

        def reordered(b: np.ndarray, adjoint: bool) -> np.ndarray:
            solution = solve(b[..., order].ravel(), adjoint).reshape(b.shape)
            result = np.empty_like(solution)
            result[..., order] = solution
            return result

        return reordered

    def _factorize_band(self, band: np.ndarray) -> Solver | None:
        reach, transposed = self.reach, "C" if np.iscomplexobj(band) else "T"
        if reach == 1:
            factorize, solve = scipy.linalg.get_lapack_funcs(("gttrf", "gttrs"), (band,))
            *parts, failed = factorize(band[2, :-1], band[1], band[0, 1:], True, True, True)
            return None if failed else lambda b, adjoint: solve(*parts, b, transposed if adjoint else "N", True)[0]
        factorize, solve = scipy.linalg.get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
        factors, pivots, failed = factorize(np.vstack([np.zeros_like(band[:reach]), band]), reach, reach)
        return None if failed else lambda b, adjoint: solve(factors, reach, reach, b, pivots, 2 * adjoint)[0]


def _combine(weights: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """The band of a matrix that has the sums along its diagonal, so that one call of LAPACK serves them all.

    The factors stay in this array. It comes from the pool, since fresh memory costs more than they do.
    """
    like, (_, width, size) = torch.from_numpy(np.zeros(0, np.result_type(weights, bands))), bands.shape
    total = buffers.empty((width, len(weights), size), like).numpy()
    for start in range(0, size, _PANEL):
        total[..., start : start + _PANEL] = weights @ bands[..., start : start + _PANEL].swapaxes(0, 1)
    return total.reshape(width, -1)


def _bandwidth(parts: list[scipy.sparse.coo_array], places: np.ndarray) -> int:
    return max(int(np.abs(places[x.row] - places[x.col]).max(initial=1)) for x in parts)
