"""Factors from a dense matrix or from a formula."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends import draws, tall
from ..backends.pivots import pivot_rows
from ..backends.rows import Rows
from ..bases.basis import Space
from ..bases.truncation import truncated_svd
from ..support.memory import require_memory
from .formula import Formula

Factors = tuple[Tensor, Tensor, Tensor]

_EXACT_SIZE = 512
_SUBSPACE_ITERATIONS = 3
_SWEEPS = 2
_CHUNK_ENTRIES = 2**18


def _range(block: Tensor) -> Tensor:
    return Space(0, Rows.whole(block.shape[-2])).factor(block)[0].vectors


def from_dense(matrix: Tensor, rank: int, seed: int, spaces: tuple[Space, Space]) -> Factors:
    """Factors that hold the leading ``rank`` singular triplets: of all of a small matrix, or of a sample."""
    (m, n), width = matrix.shape[-2:], 2 * rank + 10
    if min(m, n) <= max(_EXACT_SIZE, 4 * width):
        if any(space.metric for space in spaces):  # Weights may magnify what an unweighted range drops as noise.
            small = tall.identity(min(m, n), matrix)
            return (matrix, small, small) if m > n else (small, small, matrix.mH)
        outer = _range(matrix if m > n else matrix.mH) if m != n else None
        square = matrix if outer is None else outer.mH @ matrix if m > n else matrix @ outer
        left, right, _ = truncated_svd(square, lambda _: rank)
        core = left.mH @ square @ right
        return (outer @ left if m > n else left), core, (outer @ right if n > m else right)  # type: ignore[operator]
    test = spaces[1].scale_by_metric(draws.normal((seed,), Rows.whole(n), matrix.dtype, width).to(matrix.device), 0.5)
    for _ in range(_SUBSPACE_ITERATIONS + 1):
        first = spaces[0].factor(matrix @ test)[0]
        second, core = spaces[1].factor(matrix.mH @ first.dual)
        test = second.dual
    return first.vectors, core.mH, second.vectors


class Entries(Formula):
    """A matrix given by a formula, read some whole rows or columns at a time."""

    call = "f(i, j)"

    def __init__(self, f: Callable[[Tensor, Tensor], Any], shape: Sequence[int], device: torch.device | str | None):
        if not isinstance(shape, Sequence) or len(shape) != 2:
            raise ValueError(f"shape is {shape!r}; it must be a pair (m, n)")
        super().__init__(f, shape, device)

    def fibres(self, side: int, chosen: Tensor) -> Tensor:
        """The ``chosen`` columns for side 0, and the transposed ``chosen`` rows for side 1."""
        result, length = None, self.shape[side]
        for along in torch.arange(length, device=self.device)[:, None].split(max(1, _CHUNK_ENTRIES // len(chosen))):
            values = self.read((along, chosen[None])[:: -1 if side else 1], (len(along), len(chosen)))
            if result is None:
                what = f"cross approximation of a {self.shape[0]} × {self.shape[1]} matrix"
                require_memory(3 * length * len(chosen), values.dtype, values.device, what, "Lower the rank.")
                result = values.new_empty(length, len(chosen))
            result[int(along[0]) : int(along[-1]) + 1] = values
        assert result is not None
        return result

    def spread(self, side: int, count: int, rng: np.random.Generator) -> Tensor:
        """One random index of ``side`` from each of ``count`` equal stretches."""
        count = min(count, self.shape[side])
        edges = np.arange(count + 1) * self.shape[side] // count
        return torch.from_numpy(rng.integers(edges[:-1], edges[1:])).to(self.device)


def cross(entries: Entries, rank: int, seed: int) -> Factors:
    """Factors of about twice the ``rank`` that interpolate the matrix on adaptively chosen rows.

    Rows and columns are chosen in turn, each set as the pivots of the other's fibres.
    """
    (m, n), rng = entries.shape, draws.generator(seed)
    width = min(2 * rank + 8, m, n)
    columns = entries.spread(1, width, rng)
    for sweep in range(_SWEEPS):
        left = _range(entries.fibres(0, columns))
        rows = pivot_rows(left, Rows.whole(m))
        sample = entries.fibres(1, rows)
        if sweep < _SWEEPS - 1:
            columns = pivot_rows(_range(sample), Rows.whole(n))
            del left, sample
    return left, torch.linalg.inv_ex(left[rows]).inverse, sample.conj()


@torch.no_grad()
def sampled_error(entries: Entries, left: Tensor, right: Tensor, seed: int) -> float:
    """The relative Frobenius error of left · rightᴴ on fresh columns and on fresh rows, whichever is larger."""
    rng, estimates = draws.generator(seed, 1), []
    for side, (near, far) in enumerate([(left, right.conj()), (right.conj(), left)]):
        chosen, rows = entries.spread(1 - side, 16, rng), Rows.whole(len(near))
        exact = entries.fibres(side, chosen)
        (size,) = tall.norms(exact, rows)
        (error,) = tall.norms(exact.addmm_(near, far[chosen].mT, alpha=-1), rows)
        estimates.append(error / size if size else float(error > 0))
    return max(estimates)
