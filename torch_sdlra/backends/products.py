"""Sums of products A Z C with a tall block Z, and the small matrices Pᴴ A P.

This is where the kernels take over. The PyTorch code beside them is their reference, and serves devices, forward
mode, ensembles and small blocks.
"""

from collections.abc import Callable, Container, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..support.cache import entries_of
from ..support.control import streams
from . import buffers, kernels, pieces, tall
from .kernels import LinearCombination, OperatorAction
from .rows import Rows


class RowMap(Protocol):
    """What this layer needs of an operator."""

    def bind(self, like: Tensor, rows: Rows) -> Callable[[Tensor], Tensor]: ...

    def _as_primitives(self, like: Tensor, rows: Rows) -> list[pieces.Primitive] | None: ...

    def tensors(self) -> list[Tensor]: ...

    @property
    def hermitian(self) -> bool: ...


class Bound:
    """An operator, ready for blocks with the dtype and device of ``like``."""

    def __init__(self, operator: RowMap, like: Tensor, rows: Rows) -> None:
        self.operator, self.like, self.rows = operator, like, rows
        self.action = operator.bind(like, rows)

    @cached_property
    def hermitian(self) -> bool:
        return self.operator.hermitian

    @cached_property
    def tensors(self) -> list[Tensor]:
        return self.operator.tensors()

    @cached_property
    def pieces(self) -> list[pieces.Primitive] | None:
        """None also for a trained operator, whose derivative its own action carries."""
        trained = any(x.requires_grad for x in self.tensors) and torch.is_grad_enabled()
        return None if trained else self.operator._as_primitives(self.like, self.rows)


class BoundOperators:
    """Binds operators for one side of a state. Those listed in ``constant`` are bound only once."""

    def __init__(self, constant: Container[RowMap] = ()) -> None:
        self.reset(constant)

    def reset(self, constant: Container[RowMap]) -> None:
        self._constant = constant
        self._bound: dict[object, Bound] = {}

    def get(self, operator: RowMap, like: Tensor, rows: Rows) -> Bound:
        if (private := entries_of(self._bound)) is not self._bound:  # No operator changes within one recording.
            if (key := (operator, torch.is_grad_enabled())) not in private:
                private[key] = Bound(operator, like.new_empty(0, 0), rows)
            return private[key]
        if operator in self._bound:
            return self._bound[operator]
        if operator not in self._constant:
            return Bound(operator, like, rows)
        bound = Bound(operator, like.new_empty(0, 0), rows)
        streams.complete()  # Another branch will use it on its own stream.
        return self._bound.setdefault(operator, bound)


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


def _images(left: Left, block: Tensor) -> list[OperatorAction]:
    if isinstance(left, Diagonals):
        values = left.values.to(block.dtype if left.values.is_complex() else block.dtype.to_real())
        return [OperatorAction(pieces.of_diagonal(x), diagonal=x) for x in values.unbind()]
    if not isinstance(left, Bound):
        return [kernels.IDENTITY]
    return [
        OperatorAction(pieces.with_halos(left.pieces, block))
        if left.pieces is not None
        else OperatorAction(kernels.IDENTITY.pieces, left.action(block))
    ]


def _has_unfit_sources(block: Tensor, images: list[OperatorAction]) -> bool:
    """An operator of the user's may have a tangent from tensors that it does not list."""
    return not kernels.suits(block, *(image.source for image in images))


def _fused_stage(
    block: Tensor, summands: Sequence[Summand], total: Tensor | None, combinations: Sequence[LinearCombination]
) -> Stage | None:
    data = _data([left for left, _, _ in summands])
    others = [x for each in combinations for _, x in each.parts if x is not None] + ([] if total is None else [total])
    if not summands or data is None or not kernels.suits(block, *data, *(x for _, *rest in summands for x in rest)):
        return None
    images, smalls = list[OperatorAction](), list[Tensor]()
    for left, right, weight in summands:
        images += _images(left, block)
        right = tall.identity(block.shape[-1], block) * weight if right is None else right
        smalls += right.unbind() if isinstance(left, Diagonals) else [right]
    shape = len(block), smalls[0].shape[-1]
    if any(x.shape != (block.shape[1], shape[1]) for x in smalls) or _has_unfit_sources(block, images):
        return None
    if any((x.shape, x.dtype) != (shape, block.dtype) for x in others) or not kernels.suits(block, *others):
        return None
    out = None if total is None else total.resolve_conj().contiguous()
    out, kept, squares = kernels.sum_of_images(block, images, smalls, combinations, out)
    measured = [squares[k] for k, each in enumerate(combinations) if not each.kept]
    return Stage(out, kept, torch.stack(measured) if measured else None)


def stage(
    block: Tensor, summands: Sequence[Summand], total: Tensor | None, combinations: Sequence[LinearCombination]
) -> Stage:
    """`sum_products`, and ``combinations`` of the sum with other blocks, which the kernels make in the same pass."""
    if block.numel() >= buffers.TALL_ENTRIES and (fused := _fused_stage(block, summands, total, combinations)):
        return fused
    total = sum_products(block, summands, total)
    return Stage(total, [evaluate_combination(each, total) for each in combinations if each.kept])


def sum_products(block: Tensor, summands: Sequence[Summand], total: Tensor | None = None) -> Tensor:
    """``total`` + Σ left · block · right, where a missing right is the scalar weight. May overwrite ``total``."""
    large = block.numel() >= buffers.TALL_ENTRIES and buffers.rewards_fusion(block)
    if large and (fused := _fused_stage(block, summands, total, ())):
        return fused.total
    for left, right, weight in summands:
        if type(left) is Diagonals:
            assert right is not None
            if large:
                total = _add_diagonals(total, left.values, block, right)
                continue
            # The scaled blocks side by side, times the small matrices one above the other.
            image, right = (left.values.mT[..., None] * block[..., None, :]).flatten(-2), right.flatten(-3, -2)
        else:
            image = block if left is None else left.action(block) if type(left) is Bound else left @ block  # type: ignore[operator]
        if right is None:
            total = tall.add_scaled(total, image, weight)
        elif large:
            total = tall.add_times(total, image, right)
        else:
            total = image @ right if total is None else total + image @ right
    return torch.zeros_like(block) if total is None else total


def evaluate_combination(combination: LinearCombination, own: Tensor) -> Tensor:
    """The value of a combination, in which ``own`` stands for None."""
    (weight, first), *rest = [(weight, own if x is None else x) for weight, x in combination.parts]
    first = first if not isinstance(weight, Tensor) and weight == 1 else tall.scaled(first, weight)
    return tall.combine(first, *rest) if rest else first


def _add_diagonals(total: Tensor | None, values: Tensor, block: Tensor, smalls: Tensor) -> Tensor:
    for weight, small in zip(values.unbind(-2), smalls.unbind(-3), strict=True):
        total = tall.add_times(total, tall.scaled(block, weight[..., None]), small)
    assert total is not None
    return total


def _fused_pairings(test: Tensor, lefts: Sequence[Bound | Diagonals], block: Tensor) -> Tensor | None:
    if test.ndim != 2 or test.dtype != block.dtype:
        return None
    data = _data(lefts)
    if data is None or not kernels.suits(block, test, *data):
        return None
    images = [image for left in lefts for image in _images(left, block)]
    return None if _has_unfit_sources(block, images) else kernels.pairings(test, block, images)


def joint_pairings(test: Tensor, operators: Sequence[Bound], block: Tensor) -> dict[Any, Tensor]:
    """testᴴ · A · block for those ``operators`` that the kernels can apply in one pass, by operator."""
    bound = [x for x in operators if kernels.suits(block, test, *x.tensors) and x.pieces is not None]
    paired = _fused_pairings(test, bound, block) if bound else None
    return {} if paired is None else {x.operator: small for x, small in zip(bound, paired, strict=True)}


def pairings(test: Tensor, left: Bound | Tensor, block: Tensor) -> Tensor:
    """testᴴ · left · block over the local rows. For k diagonals ``(..., k, m)`` it is ``(..., k, s, r)``."""
    bound = type(left) is Bound
    if block.numel() < buffers.TALL_ENTRIES or not buffers.rewards_fusion(block):
        if bound:
            return test.mH @ left.action(block)  # type: ignore[union-attr]
        return test.mH[..., None, :, :] @ (block[..., None, :, :] * left[..., None])  # type: ignore[index]
    if (paired := _fused_pairings(test, [left if isinstance(left, Bound) else Diagonals(left)], block)) is not None:
        return paired[0] if bound else paired
    if isinstance(left, Bound):
        return tall.inner(test, left.action(block))
    return torch.stack([tall.inner(test, tall.scaled(block, x[..., None])) for x in left.unbind(-2)], -3)
