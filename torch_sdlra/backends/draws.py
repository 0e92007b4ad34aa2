"""Seeded random numbers that depend neither on the global state nor on how rows are shared."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .rows import Rows

_CHUNK = 2**14


def generator(*key: int) -> np.random.Generator:
    # The length sets (1,) apart from (1, 0), which NumPy seeds alike.
    return np.random.default_rng([len(key), *key])


@functools.lru_cache(maxsize=64)
def child_seed(*key: int) -> int:
    return int(generator(*key).integers(2**62))


def by_rows(
    key: tuple[int, ...], rows: Rows, draw: Callable[[np.random.Generator, int], np.ndarray], dtype: torch.dtype
) -> Tensor:
    """The local rows of an array of which ``draw(generator, count)`` makes ``count`` rows at a time."""
    result = None
    for start in range(rows.start - rows.start % _CHUNK, rows.stop, _CHUNK):
        chunk = torch.from_numpy(draw(generator(*key, start), min(_CHUNK, rows.total - start)))
        if result is None:
            result = torch.empty(rows.count, *chunk.shape[1:], dtype=dtype, device="cpu")
        first, last = max(start, rows.start), min(start + _CHUNK, rows.stop)
        result[first - rows.start : last - rows.start] = chunk[first - start : last - start]
    assert result is not None
    return result


def signs(key: tuple[int, ...], rows: Rows, dtype: torch.dtype, *width: int) -> Tensor:
    return by_rows(key, rows, lambda rng, count: 2 * rng.integers(2, size=(count, *width), dtype=np.int8) - 1, dtype)


def normal(key: tuple[int, ...], rows: Rows, dtype: torch.dtype, width: int) -> Tensor:
    return by_rows(key, rows, lambda rng, count: rng.standard_normal((count, width)), dtype)
