"""Dense slices of a state, with the indices of NumPy."""

import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor


def selects_members(index: tuple[Any, ...], batch: tuple[int, ...]) -> bool:
    """Whether the ``index`` is short enough to be one of the ensemble alone."""
    return sum(x is not Ellipsis and x is not None for x in index) <= len(batch)


def take_slice(y: Any, given: Any) -> Tensor:
    """``y.dense()[given]``. The factors are cut first, so only the block that holds the slice is formed."""
    if not isinstance(given, tuple):  # Otherwise a loop over a single state would run through its rows.
        raise TypeError("a single index selects members of an ensemble; for entries write y[i, :] or y[i, ...]")
    shape, depth = tuple(y.shape), len(y.batch)
    index = _spell_out(given, len(shape))
    items = [x for x in index if x is not None and x is not Ellipsis]
    positions = [_find_positions(x, axis, shape[axis]) for axis, x in enumerate(items)]
    if not depth and len(items) == len(index) and not any(isinstance(x, slice) for x in items):
        return y.entries(*positions)
    # Beside an array of indices, NumPy treats an integer as one too, so its axis must stay until the end.
    has_arrays = any(x.ndim and not isinstance(item, slice) for x, item in zip(positions, items, strict=True))
    chosen, kept, rest, pairs = [], [], list[Any](), zip(items, positions, strict=True)
    for item in index:
        if item is None or item is Ellipsis:
            rest.append(item)
            continue
        item, own = next(pairs)
        own, final = (own, slice(None)) if isinstance(item, slice) else own.unique(return_inverse=True)
        chosen.append(own.to(y.device))
        if isinstance(item, slice) or has_arrays:
            kept.append(len(own))
            rest.append(final if isinstance(final, slice) else torch.atleast_1d(final).to(y.device))
    if 0 in kept:
        return torch.zeros(kept, dtype=y.dtype, device=y.device)[tuple(rest)]
    block = y._at_indices(chosen[depth:])
    for axis, members in enumerate(chosen[:depth]):
        block = block.map(lambda part, axis=axis, members=members: part.index_select(axis, members))
    return block.dense().reshape(kept)[tuple(rest)]


def _spell_out(index: tuple[Any, ...], count: int) -> list[Any]:
    """The ``index`` with one item for each of ``count`` axes. An ellipsis stays only where it stands for none."""
    dots = [k for k, x in enumerate(index) if x is Ellipsis]
    missing = count - sum(x is not None and x is not Ellipsis for x in index)
    if missing < 0 or len(dots) > 1:
        raise IndexError(f"the state has {count} axes; give at most one index for each, and at most one ...")
    place = dots[0] if dots else len(index)
    return [*index[:place], *[slice(None)] * missing, *index[place + bool(missing) :]]


def _find_positions(item: Any, axis: int, size: int) -> Tensor:
    """The positions that an integer, a slice, an array of integers or a mask selects along one axis."""
    if isinstance(item, slice):
        steps = range(*item.indices(size))
        return steps.start + steps.step * torch.arange(len(steps), device="cpu")
    found = np.asarray(item.cpu() if isinstance(item, Tensor) else item)
    if found.dtype == bool and found.shape == (size,):
        (found,) = found.nonzero()
    if found.size and found.dtype.kind not in "iu":
        raise IndexError(f"index {axis} must be an integer, a slice, an array of integers, or a mask of length {size}")
    if found.size and not -size <= operator.index(found.min()) <= operator.index(found.max()) < size:
        raise IndexError(f"index {axis} lies outside its axis of length {size}; stay between {-size} and {size - 1}")
    return torch.from_numpy(found.astype(np.int64)) % size
