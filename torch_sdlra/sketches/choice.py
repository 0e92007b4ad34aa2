"""Sketches by name, and the choice that suits a size."""

from ..backends.rows import Rows
from ..support import checks
from .base import Device, DType, Sketch
from .gaussian import GaussianSketch
from .identity import IdentitySketch
from .multi import MultiSketch
from .sparse_sign import SparseSignSketch
from .srht import SRHTSketch

_CLASSES = {"gaussian": GaussianSketch, "srht": SRHTSketch, "sparse_sign": SparseSignSketch, "multi": MultiSketch}
KINDS = ("auto", *_CLASSES)
_FOLDED_ROWS = 2**13


def default_size(rank: int) -> int:
    """Four rows a column keep cond(P) near 3; the margin does the same for the smallest ranks."""
    return max(4 * rank, rank + 16)


def make_sketch(kind: str, rows: Rows, size: int, seed: int, dtype: DType, device: Device) -> Sketch:
    if kind == "auto":
        if size >= rows.total:
            return IdentitySketch(rows.total, None, seed, dtype, device, rows)
        kind = "multi" if rows.total >= _FOLDED_ROWS else "gaussian"
    return _CLASSES[kind](rows.total, size, seed, dtype, device, rows)


def default_sketch(
    dim: int, rank: int, seed: int = 0, dtype: DType = None, device: Device = None, rows: Rows | None = None
) -> Sketch:
    """The sketch that the integrators choose: a `MultiSketch` from 8192 rows, a `GaussianSketch` below, or the
    identity.

    Args:
        dim: the number of rows of the blocks.
        rank: the number of their columns.
        seed: as for `Sketch`.
        dtype: as for `Sketch`.
        device: as for `Sketch`.
        rows: as for `Sketch`.

    Returns:
        A `Sketch` with about four times as many rows as ``rank``.
    """
    dim, rank = checks.integer(dim, "dim"), checks.integer(rank, "rank")
    if rank > dim:
        raise ValueError(f"rank {rank} exceeds dim {dim}; a basis has at most as many columns as rows")
    return make_sketch("auto", rows or Rows.whole(dim), default_size(rank), seed, dtype, device)
