"""Sums of products A Z C with a tall block Z, and the small matrices Pᴴ A P.

This is where the kernels take over. The PyTorch code beside them is their reference, and serves devices, gradients,
ensembles and small blocks.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from . import kernels, pieces, tall
from .buffers import is_large
from .kernels import Blend, Image
from .rows import Rows


class RowMap(Protocol):
    """What this layer needs of an operator."""

    def bind(self, like: Tensor, rows: Rows) -> Callable[[Tensor], Tensor]: ...

    def pieces(self, like: Tensor, rows: Rows) -> list[pieces.Piece] | None: ...

    def tensors(self) -> list[Tensor]: ...


class Bound:
    """An operator, ready for blocks with the dtype and device of ``like``."""

    def __init__(self, operator: RowMap, like: Tensor, rows: Rows) -> None:
        self.operator, self.like, self.rows = operator, like, rows
        self.action = operator.bind(like, rows)

    @cached_property
    def tensors(self) -> list[Tensor]:
        return self.operator.tensors()

    @cached_property
    def pieces(self) -> list[pieces.Piece] | None:
        return self.operator.pieces(self.like, self.rows)


class Diagonals(NamedTuple):
    """k diagonal matrices ``(..., k, m)``. The small matrices that go with them are ``(..., k, r, r)``."""

    values: Tensor


Left = Bound | Diagonals | Tensor | None
Summand = tuple[Left, Tensor | None, Any]


class Stage(NamedTuple):
    """A sum, the blends of it that were to be kept, and the squared norms of the others if they came for free."""

    total: Tensor
    kept: list[Tensor]
    squares: Tensor | None = None


def _data(lefts: Sequence[Left]) -> list[Tensor] | None:
    """All the tensors in ``lefts``; None if one of them is beyond the kernels."""
    found = []
    for left in lefts:
        if isinstance(left, Tensor) or (isinstance(left, Diagonals) and left.values.ndim > 2):
            return None
        found += [] if left is None else left.tensors if isinstance(left, Bound) else [left.values]
    return found


def _images(left: Left, block: Tensor) -> list[Image]:
    if isinstance(left, Diagonals):
        return [
            Image(
                pieces.of_diagonal(values.to(block.dtype) if values.is_complex() else values.to(block.dtype.to_real()))
            )
            for values in left.values
        ]
    if not isinstance(left, Bound):
        return [kernels.IDENTITY]
    return [Image(left.pieces) if left.pieces is not None else Image(kernels.IDENTITY.pieces, left.action(block))]


def _carries_derivative(block: Tensor, images: list[Image]) -> bool:
    """An operator of the user's may use tensors that it does not list."""
    return not kernels.suits(block, *(image.source for image in images))


def _fused_stage(
    block: Tensor, summands: Sequence[Summand], total: Tensor | None, blends: Sequence[Blend]
) -> Stage | None:
    data = _data([left for left, _, _ in summands])
    others = [x for each in blends for _, x in each.parts if x is not None] + ([] if total is None else [total])
    if not summands or data is None or not kernels.suits(block, *data, *(x for _, *rest in summands for x in rest)):
        return None
    images, smalls = [], []
    for left, right, weight in summands:
        images += _images(left, block)
        right = tall.identity(block.shape[-1], block) * weight if right is None else right
        smalls += list(right) if isinstance(left, Diagonals) else [right]
    shape = len(block), smalls[0].shape[-1]
    if any(x.shape != (block.shape[1], shape[1]) for x in smalls) or _carries_derivative(block, images):
        return None
    if any((x.shape, x.dtype) != (shape, block.dtype) for x in others) or not kernels.suits(block, *others):
        return None
    out = None if total is None else total.resolve_conj().contiguous()
    out, kept, squares = kernels.sum_of_images(block, images, smalls, blends, out, adds=total is not None)
    return Stage(out, kept, torch.from_numpy(squares[[not each.kept for each in blends]]))


def stage(
    block: Tensor, summands: Sequence[Summand], total: Tensor | None = None, blends: Sequence[Blend] = ()
) -> Stage:
    """``total`` + Σ left · block · right, where a missing right is the scalar weight. May overwrite ``total``."""
    if is_large(block.numel()) and (fused := _fused_stage(block, summands, total, blends)):
        return fused
    for left, right, weight in summands:
        if isinstance(left, Diagonals):
            assert right is not None
            total = _add_diagonals(total, left.values, block, right)
            continue
        image = block if left is None else left @ block if isinstance(left, Tensor) else left.action(block)
        total = tall.add_scaled(total, image, weight) if right is None else tall.add_times(total, image, right)
    total = torch.zeros_like(block) if total is None else total
    return Stage(total, [blended(each, total) for each in blends if each.kept])


def blended(blend: Blend, own: Tensor) -> Tensor:
    """The value of a blend, whose first weight is 1."""
    (_, first), *rest = [(weight, own if x is None else x) for weight, x in blend.parts]
    return tall.combine(first, *rest) if rest else first


def _add_diagonals(total: Tensor | None, values: Tensor, block: Tensor, smalls: Tensor) -> Tensor:
    if not is_large(block.numel()):
        value = ((block[..., None, :, :] @ smalls) * values[..., None]).sum(-3)
        return value if total is None else total + value
    for weight, small in zip(values.unbind(-2), smalls.unbind(-3), strict=True):
        total = tall.add_times(total, tall.scaled(block, weight[..., None]), small)
    assert total is not None
    return total


def _fused_pairings(test: Tensor, lefts: Sequence[Bound | Diagonals], block: Tensor) -> Tensor | None:
    if not (is_large(block.numel()) and test.ndim == 2 and test.dtype == block.dtype):
        return None
    data = _data(lefts)
    if data is None or not kernels.suits(block, test, *data):
        return None
    images = [image for left in lefts for image in _images(left, block)]
    return None if _carries_derivative(block, images) else kernels.pairings(test, block, images)


def joint_pairings(test: Tensor, operators: Sequence[RowMap], block: Tensor, rows: Rows) -> dict[Any, Tensor]:
    """testᴴ · A · block for those ``operators`` that gain by sharing one pass."""
    if len(operators) < 2 or not is_large(block.numel()) or rows.distributed or not kernels.suits(block, test):
        return {}
    bound = [x for x in (Bound(operator, block, rows) for operator in operators) if kernels.suits(block, *x.tensors)]
    bound = [x for x in bound if x.pieces is not None]
    paired = _fused_pairings(test, bound, block) if bound else None
    return {} if paired is None else {x.operator: small for x, small in zip(bound, paired, strict=True)}


def pairings(test: Tensor, left: Bound | Diagonals, block: Tensor) -> Tensor:
    """testᴴ · left · block over the local rows; ``(..., k, s, r)`` for k diagonals."""
    if (paired := _fused_pairings(test, [left], block)) is not None:
        return paired if isinstance(left, Diagonals) else paired[0]
    if isinstance(left, Bound):
        return tall.inner(test, left.action(block))
    if not is_large(block.numel()):
        return test.mH[..., None, :, :] @ (block[..., None, :, :] * left.values[..., None])
    return torch.stack([tall.inner(test, tall.scaled(block, x[..., None])) for x in left.values.unbind(-2)], -3)
