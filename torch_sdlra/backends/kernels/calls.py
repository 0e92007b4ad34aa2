"""The kernels on tensors. A complex block is a real one of twice the width."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.checks import DTYPES, has_storage, has_values
from ...support.first_order import has_tangent
from .. import buffers
from ..pieces import Matrix, Shift
from . import tables
from .loader import loader
from .tables import OperatorAction, real_view

IDENTITY = OperatorAction([Shift()])
_FORM_ROWS = 96
_SOLVED_ROWS = 48  # Three registers of the widest kind.


class LinearCombination(NamedTuple):
    """Σ weight · block, where None stands for the sum that the same pass makes. Unless ``kept``, only measured."""

    parts: Sequence[tuple[float, Tensor | None]]
    kept: bool = True


def suits(block: Tensor, *others: object) -> bool:
    """Whether the kernels take ``block``, together with these smaller tensors and numbers."""
    if not (buffers.is_large(block.numel()) and block.ndim == 2 and block.dtype in DTYPES):
        return False
    tensors = [block, *(x for x in others if isinstance(x, Tensor))]
    return (
        all(x.is_cpu and has_values(x) and has_storage(x) for x in tensors)
        and not any(map(has_tangent, tensors))
        and loader.ready(block.dtype.to_real(), _trial)
    )


def _trial(dtype: torch.dtype) -> None:
    block = torch.eye(2, dtype=dtype, device="cpu")
    sum_of_images(block, [IDENTITY], [block])
    divide(block, block, block.clone())


def _embedded(small: np.ndarray) -> np.ndarray:
    """The real matrix that acts on real views from the right as ``small`` does on complex blocks."""
    if not np.iscomplexobj(small):
        return small
    return np.kron(small.real, np.eye(2, dtype=small.real.dtype)) + np.kron(
        small.imag, np.array([[0, 1], [-1, 0]], small.real.dtype)
    )


def sum_of_images(
    block: Tensor,
    images: Sequence[OperatorAction],
    smalls: Sequence[Tensor],
    combinations: Sequence[LinearCombination] = (),
    total: Tensor | None = None,
) -> tuple[Tensor, list[Tensor], np.ndarray]:
    """Σ imageₖ · smallₖ, added in place to a contiguous ``total``; the kept blends; and the squared norms of all."""
    z = real_view(block)
    local, along = tables.lowered(images, z)
    out = buffers.empty((len(block), smalls[0].shape[-1]), block) if total is None else total
    target, adds = real_view(out), total is not None
    if not (local or along or adds):
        target.zero_()
    table = tables.aligned((1, len(local) + len(along), z.shape[1], tables.padded(target.shape[1])), z.numpy().dtype)
    arrays = [small.numpy(force=True).astype(_numpy_dtype(block), copy=False) for small in smalls]
    for place, term in zip(table[0], local + along, strict=True):
        place[:, : target.shape[1]] = _embedded(arrays[term.image] * term.weight)
    results, sums = _places(combinations, out)
    return out, results, tables.sweep(z, target, local, along, table, begun=adds, sums=sums)


def _numpy_dtype(block: Tensor) -> str:
    return str(block.dtype).removeprefix("torch.")


def _places(
    combinations: Sequence[LinearCombination], own: Tensor
) -> tuple[list[Tensor], list[tuple[Tensor | None, list[tuple[float, Tensor]]]]]:
    results = [buffers.empty(own.shape, own) if each.kept else None for each in combinations]
    return [x for x in results if x is not None], [
        (result, [(weight, real_view(own if x is None else x)) for weight, x in each.parts])
        for result, each in zip(results, combinations, strict=True)
    ]


def combine_blocks(like: Tensor, combinations: Sequence[LinearCombination]) -> tuple[list[Tensor], np.ndarray]:
    """Linear combinations of blocks like ``like``, in one pass: the kept ones, and the squared norms of all."""
    results, sums = _places(combinations, like)
    z = sums[0][1][0][1]
    return results, tables.sweep(z, z, [], [], np.zeros((1, 0, 0, 0), z.numpy().dtype), sums=sums)


@functools.lru_cache(maxsize=16)
def _above(size: int, with_diagonal: bool) -> np.ndarray:
    return np.triu(np.ones((size, size), bool), 1 - with_diagonal)


def pairings(test: Tensor, block: Tensor, images: Sequence[OperatorAction]) -> Tensor:
    """testᴴ · imageₖ as ``(k, s, r)``. No image is stored, and a symmetric or skew result costs about half."""
    z = real_view(block)
    t = z if test is block else real_view(test)
    local, along = tables.lowered(images, z)
    shape = (loader.workers(), len(local) + len(along), t.shape[1], tables.padded(z.shape[1]))
    parts = tables.aligned(shape, z.numpy().dtype)
    tables.sweep(z, t, local, along, parts, pairs=True)
    result = np.zeros((len(images), test.shape[1], block.shape[1]), _numpy_dtype(block))
    for term, x in zip(local + along, parts.sum(0)[..., : z.shape[1]], strict=True):
        if sign := tables.symmetry(term, t):
            halved = isinstance(term.pieces[0], Matrix) and term.pieces[0].flip
            x = (
                x + sign * x.T
                if halved
                else np.where(_above(len(x), sign > 0), x, 0) + sign * np.where(_above(len(x), False), x, 0).T
            )
        if block.is_complex():
            x = x[::2, ::2] + x[1::2, 1::2] + 1j * (x[::2, 1::2] - x[1::2, ::2])
        result[term.image] += term.weight * x
    return torch.from_numpy(result)


def row_forms(left: Tensor, smalls: Tensor, right: Tensor) -> Tensor:
    """The diagonals of left · smallₖ · rightᴴ, as ``(k, m)``."""
    arrays, first, second = smalls.numpy(force=True), real_view(left), real_view(right)
    arrays = np.concatenate([arrays, -1j * arrays]) if left.is_complex() else arrays  # Real, then imaginary parts.
    table = tables.aligned((len(arrays), first.shape[1], tables.padded(second.shape[1])), first.numpy().dtype)
    table[..., : second.shape[1]] = list(map(_embedded, arrays))
    out = first.new_empty(len(table), len(first))
    work = tables.aligned((loader.workers(), _FORM_ROWS + 1, table.shape[-1]), table.dtype)
    loader.run("row_forms", first.data_ptr(), second.data_ptr(), out.data_ptr(), *second.shape, table, work)
    return torch.complex(*out.chunk(2)) if left.is_complex() else out


def divide(block: Tensor, upper: Tensor, out: Tensor) -> Tensor:
    """``block @ upper⁻¹`` by substitution, into a contiguous ``out``. The diagonal of ``upper`` is real."""
    z, triangle = real_view(block), _embedded(upper.numpy(force=True))
    with np.errstate(all="ignore"):
        lower = np.ascontiguousarray(np.diag(1 / np.diag(triangle)) - np.triu(triangle, 1).T)
    work = tables.aligned((loader.workers(), len(lower), _SOLVED_ROWS), lower.dtype)
    loader.run("divide", z.data_ptr(), out.data_ptr(), len(z), lower, work)
    return out
