"""Sums of products A Z C with a tall block Z, and the small matrices Tᴴ A Z.

Each operation is defined here in PyTorch, for devices and derivatives. On a CPU, a kernel serves it at every size.
"""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from . import adjoints, kernels, tall
from .buffers import is_large, needs_grad
from .maps import Bound, Diagonals, Image, Matrices, Summand


def _is_trained(summands: Sequence[Summand]) -> bool:
    for left, right, _ in summands:
        data = left[0] if isinstance(left, tuple) else left
        if (right is not None and right.requires_grad) or (isinstance(data, Tensor) and data.requires_grad):
            return True
    return False


class ProductSum:
    """Z ↦ ``offset`` + Σ weight · left · Z · right over the ``summands``, bound once for blocks that resemble ``like``.

    It ``is_constant`` if the kernels can apply all of it with no call of an operator.
    """

    def __init__(self, summands: Sequence[Summand], like: Tensor, offset: Tensor | None = None) -> None:
        self.offset, self.like = offset, like
        self._fixed: list[Summand] = []
        self._applied: list[Summand] = []
        for summand in summands:
            left = summand[0]
            is_applied = type(left) is Bound and (left.pieces is None or left.has_halos)
            (self._applied if is_applied else self._fixed).append(summand)
        self.is_constant, self.is_trained = not self._applied, _is_trained(self._fixed)
        self.is_zero = not summands and offset is None
        self._table: Any = False

    def complete(self, block: Tensor, more: Sequence[Summand], total: Tensor | None) -> tuple[list[Summand], Any]:
        """The summands that are not fixed, where operators without pieces have acted; and all that is to be added."""
        if not more and not self._applied and (total is None or self.offset is None):
            return [], self.offset if total is None else total
        others = [
            (Image(x[0].action(block)), x[1], x[2]) if type(x[0]) is Bound and x[0].pieces is None else x
            for x in (*self._applied, *more)
        ]
        if self.offset is not None and total is not None:
            return others, tall.add_scaled(total, self.offset)
        return others, self.offset if total is None else total

    def _own(self, total: Tensor | None) -> Any:
        """``total`` in a form that may be overwritten."""
        return total if total is None or total is not self.offset else tall.private(total)

    def tabulate(self, block: Tensor, others: list[Summand], width: int, *tensors: Tensor) -> kernels.Table | None:
        """None unless the kernels take the whole sum at ``block``, together with these ``tensors``."""
        if not kernels.suits(block, *tensors):
            return None
        if (self.is_trained or (others and _is_trained(others))) and torch.is_grad_enabled():
            return None
        if self._table is False or block.shape != self.like.shape:
            self.like, self._table = block, kernels.tabulate(self._fixed, block, width)
        return kernels.tabulate(others, block, width, self._table) if others and self._table else self._table

    def define(self, block: Tensor, others: list[Summand], total: Tensor | None) -> Tensor:
        """The sum in PyTorch, from what `complete` has given."""
        return _add_products(block, self._fixed + others, self._own(total))

    def __call__(self, block: Tensor, more: Sequence[Summand] = (), total: Tensor | None = None) -> Tensor:
        """With ``more`` summands, and added to a ``total`` that may be overwritten. So may the result."""
        others, total = self.complete(block, more, total)
        summands = self._fixed + others
        if not summands and total is not None:
            return self._own(total)
        width = next((x[1].shape[-1] for x in summands if x[1] is not None), block.shape[-1])
        shape = *block.shape[:-1], width
        if total is None:
            table = self.tabulate(block, others, width)
        else:
            table = self.tabulate(block, others, width, total) if total.shape == shape else None
        if table is None:
            return self.define(block, others, total)
        return kernels.add_table(table, block, shape, total, overwrites=total is not self.offset)


def sum_products(block: Tensor, summands: Sequence[Summand], total: Tensor | None = None) -> Tensor:
    """``total`` + Σ weight · left · block · right. May overwrite ``total``."""
    return ProductSum(summands, block)(block, (), total)


def _add_products(block: Tensor, summands: Sequence[Summand], total: Tensor | None) -> Tensor:
    """The definition of `sum_products`. With a gradient, a large block still goes to the kernels."""
    large = is_large(block.numel())
    if large and (found := adjoints.sum_products(block, summands, total)) is not None:
        return found
    for left, right, weight in cast(Any, summands):
        kind, image = type(left), block
        if kind is Diagonals and large:
            for values, small in zip(left.values.unbind(-2), right.unbind(-3), strict=True):
                total = tall.add_times(total, tall.scaled(block, values[..., None]), small * weight)
            continue
        if kind is Diagonals and left.values.shape[-2] == 1:
            image, right = left.values.mT * block, right.squeeze(-3)
        elif kind is Matrices and left.values.shape[-3] == 1:
            image, right = tall.multiply(left.values.squeeze(-3), block), right.squeeze(-3)
        elif kind is Diagonals:  # The scaled blocks side by side, times the small matrices one above the other.
            image, right = (left.values.mT[..., None] * block[..., None, :]).flatten(-2), right.flatten(-3, -2)
        elif kind is Matrices:
            image, right = (left.values @ block[..., None, :, :] @ right).sum(-3), None
        elif left is not None:
            image = left.action(block) if kind is Bound else left.block if kind is Image else tall.multiply(left, block)
        if right is None:
            total = tall.add_scaled(total, image, weight)
        elif large:
            total = tall.add_times(total, image, right if weight == 1 else right * weight)
        elif total is None:
            total = tall.multiply(image, right if weight == 1 else right * weight)
        elif total.ndim == image.ndim == right.ndim == 2:
            total = torch.addmm(total, image, right, alpha=weight)
        else:
            total = torch.add(total, tall.multiply(image, right), alpha=weight)
    return torch.zeros_like(block) if total is None else total


def pairings(test: Tensor, lefts: Sequence[Bound | Diagonals], block: Tensor, mixer: Tensor | None = None) -> Tensor:
    """``mixer`` · testᴴ · A · block over the local rows, as ``(..., k, s, r)`` for the k operators A in ``lefts``.

    On a fine grid, rounding in A · block is large enough to hide a symmetry from an eigensolver. So if ``test`` is the
    block, the pairing of a Hermitian operator is made Hermitian.
    """
    images, paired = [Image(x.action(block)) if type(x) is Bound and x.pieces is None else x for x in lefts], None
    if test.shape[:-1] == block.shape[:-1]:
        if kernels.suits(block, test) and (table := _tabulate_lefts(images, block)) is not None:
            is_exact = test is not block or all(x is y or not x.hermitian for x, y in zip(lefts, images, strict=True))  # type: ignore[union-attr]
            is_fitting = mixer is not None and mixer.shape[:-1] == (*test.shape[:-2], test.shape[-1])
            if is_exact and (mixer is None or (is_fitting and kernels.suits(block, mixer))):
                return kernels.pair_images(table, test, block, mixer)
            paired = kernels.pair_images(table, test, block)
        elif is_large(block.numel()) and needs_grad(test, block, *(x[0] for x in images if isinstance(x, tuple))):
            paired = adjoints.pairings(test, images, block)
    if paired is None:
        parts = [_pair(test, x, block) for x in images]
        paired = parts[0] if len(parts) == 1 else _stack_layers(parts)
    if test is block and any(marks := [type(x) is Bound and x.hermitian for x in lefts]):
        parts = [(x + x.mH) / 2 if mark else x for mark, x in zip(marks, paired.unbind(-3), strict=True)]
        paired = torch.stack(parts, -3)
    return paired if mixer is None else mixer[..., None, :, :] @ paired


def _tabulate_lefts(lefts: list[Any], block: Tensor) -> kernels.Table | None:
    """None if one of them is trained. The table of operators alone is kept with the first."""
    is_kept = all(type(x) is Bound and not x.has_halos for x in lefts)
    if is_kept and (table := lefts[0].tables.get(key := tuple(lefts[1:]))) is not None:
        return table
    summands = [(x, None, 1.0) for x in lefts]
    if torch.is_grad_enabled() and _is_trained(summands):
        return None
    table = kernels.tabulate(summands, block, block.shape[-1])
    if is_kept and table is not None:  # The operators themselves hold the data, and a cycle would keep it alive.
        lefts[0].tables[key] = table._replace(held=[])
    return table


def _stack_layers(parts: list[Tensor]) -> Tensor:
    if len(batches := {x.shape[:-3] for x in parts}) > 1:
        parts = [x.expand(*torch.broadcast_shapes(*batches), -1, -1, -1) for x in parts]
    return torch.cat(parts, -3)


def _pair(test: Tensor, left: Any, block: Tensor) -> Tensor:
    if type(left) is not Diagonals:
        return tall.inner(test, left.block if type(left) is Image else left.action(block))[..., None, :, :]
    if is_large(block.numel()):
        return torch.stack([tall.inner(test, tall.scaled(block, x[..., None])) for x in left.values.unbind(-2)], -3)
    return test.mH[..., None, :, :] @ (block[..., None, :, :] * left.values[..., None])
