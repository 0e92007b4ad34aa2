"""The kernels with their derivatives in reverse mode.

The adjoint of a sum of images Σ Aₖ Z Cₖ is a sum of images under the adjoint operators, and pairings. That of the
pairings Tᴴ Aₖ Z is two sums of images. So a backward pass runs in the kernels too, and a forward pass keeps nothing
but its arguments.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...support.autodiff.first_order import VisibleFunction
from .. import buffers, pieces
from ..buffers import needs_grad
from . import calls
from .calls import IDENTITY, LinearCombination
from .tables import OperatorAction


def sum_of_images(
    block: Tensor,
    images: Sequence[OperatorAction],
    smalls: Sequence[Tensor],
    combinations: Sequence[LinearCombination] = (),
    total: Tensor | None = None,
) -> tuple[Tensor, list[Tensor], Tensor]:
    """``total`` + Σ imageₖ · smallₖ, the kept ``combinations`` of it, and the squared norms of all of them.

    ``total`` is contiguous, and may be overwritten.
    """
    others = [x for each in combinations for _, x in each.parts]
    if not needs_grad(block, total, *smalls, *others, *(data := _data(images))):
        return calls.sum_of_images(block, images, smalls, combinations, total)
    out = None if total is None else buffers.empty(total.shape, total).copy_(total.detach())
    out, kept, squares = calls.sum_of_images(block, images, smalls, combinations, out)
    out = _SumOfImages.run([out], images, block, total, torch.stack([x.to(block.dtype) for x in smalls]), *data)
    return out, _with_gradients(kept, combinations, out), squares


def pairings(test: Tensor, block: Tensor, images: Sequence[OperatorAction]) -> Tensor:
    """testᴴ · imageₖ as ``(k, s, r)``."""
    if not needs_grad(test, block, *(data := _data(images))):
        return calls.pairings(test, block, images)
    return _Pairings.run(images, block, None if test is block else test, *data)


def combine_blocks(own: Tensor, combinations: Sequence[LinearCombination]) -> tuple[list[Tensor], Tensor]:
    """Linear combinations, in which None stands for ``own``: the kept ones, and the squared norms of all."""
    results, squares = calls.combine_blocks(own, combinations)
    return _with_gradients(results, combinations, own), squares


def _with_gradients(results: list[Tensor], combinations: Sequence[LinearCombination], own: Tensor) -> list[Tensor]:
    for k, each in enumerate(x for x in combinations if x.kept):
        weights, blocks = zip(*((weight, own if x is None else x) for weight, x in each.parts), strict=True)
        if needs_grad(*blocks):
            results[k] = _Combination.run([results[k]], weights, *blocks)
    return results


def _data(images: Sequence[OperatorAction]) -> list[Tensor | None]:
    """The tensor of each image that may have a derivative."""
    return [x.diagonal if x.source is None else x.source for x in images]


def _adjoint(image: OperatorAction) -> OperatorAction:
    return OperatorAction(pieces.adjoint(image.pieces), None, None if image.diagonal is None else image.diagonal.conj())


def _apply(block: Tensor, pairs: Sequence[tuple[OperatorAction, Tensor]]) -> Tensor | None:
    return sum_of_images(block, *zip(*pairs, strict=True))[0] if pairs else None  # type: ignore[arg-type]


def _data_gradients(
    images: Sequence[OperatorAction], needed: Sequence[bool], block: Tensor, outer: Tensor, smalls: Tensor
) -> list[Tensor | None]:
    """The gradients of the `_data`, if that of image k is ``outer`` · ``smalls[k]``."""
    found: list[Tensor | None] = [None] * len(images)
    for k in (k for k, image in enumerate(images) if needed[k] and image.source is not None):
        found[k] = _apply(outer, [(IDENTITY, smalls[k])])
    if diagonals := [k for k, image in enumerate(images) if needed[k] and image.source is None]:
        for k, form in zip(diagonals, _row_forms(outer, smalls[diagonals], block), strict=True):
            found[k] = form if images[k].diagonal.is_complex() else form.real  # type: ignore[union-attr]
    return found


def _row_forms(left: Tensor, smalls: Tensor, right: Tensor) -> Tensor:
    """The diagonals of left · smallₖ · rightᴴ, as ``(k, m)``."""
    if needs_grad(left, smalls, right):
        return ((left @ smalls) * right.conj()).sum(-1)
    return calls.row_forms(left, smalls, right)


def _save(context: Any, images: Sequence[OperatorAction], *tensors: Tensor | None) -> None:
    """The diagonals are saved too, so that autograd notices a write to one."""
    context.images = [x._replace(source=None, diagonal=None) for x in images]
    context.has_source, context.count = [x.source is not None for x in images], len(tensors)
    scales = (piece.values for x in images for piece in x.pieces if isinstance(piece, pieces.Scale))
    context.save_for_backward(*tensors, *_data(images), *scales)


def _restore(context: Any) -> tuple[Any, ...]:
    """The arguments of `_save`."""
    saved = context.saved_tensors
    rows = zip(context.images, context.has_source, saved[context.count :], strict=False)
    images = [x._replace(source=data) if has_source else x._replace(diagonal=data) for x, has_source, data in rows]
    return images, *saved[: context.count]


class _SumOfImages(VisibleFunction):
    """Gives a ``result`` that has been computed the derivative of the sum."""

    @staticmethod
    def forward(
        context: Any, result: list[Tensor], images: Any, block: Tensor, total: Any, smalls: Tensor, *data: Any
    ) -> Tensor:
        _save(context, images, block, smalls)
        return result[0]

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (images, block, smalls), (_, _, of_block, of_total, of_smalls, *needed) = (
            _restore(context),
            context.needs_input_grad,
        )
        gradient, smalls = gradient.contiguous(), smalls.mH
        own = [(_adjoint(x), small) for x, small in zip(images, smalls, strict=True) if x.source is None]
        return (
            None,
            None,
            _apply(gradient, own) if of_block else None,
            gradient if of_total else None,
            pairings(gradient, block, images).mH if of_smalls else None,
            *_data_gradients(images, needed, block, gradient, smalls),
        )


class _Pairings(VisibleFunction):
    """A ``test`` of None is the block itself."""

    @staticmethod
    def forward(
        context: Any, images: Sequence[OperatorAction], block: Tensor, test: Tensor | None, *data: Any
    ) -> Tensor:
        _save(context, images, block, test)
        return calls.pairings(block if test is None else test, block, images)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (images, block, test), (_, of_block, of_test, *needed) = _restore(context), context.needs_input_grad
        forward: list[tuple[OperatorAction, Tensor]] = []
        backward: list[tuple[OperatorAction, Tensor]] = []
        for image, small in zip(images, gradient, strict=True):
            sign = pieces.symmetry(image.pieces) if test is None and image.source is None else 0
            forward.append((image, small.mH + sign * small if sign else small.mH))
            backward += [] if sign or image.source is not None else [(_adjoint(image), small)]
        others = _data_gradients(images, needed, block, block if test is None else test, gradient)
        if test is None:
            return None, _apply(block, forward + backward) if of_block else None, None, *others
        return None, _apply(test, backward) if of_block else None, _apply(block, forward) if of_test else None, *others


class _Combination(VisibleFunction):
    """Gives a ``result`` that has been computed the derivative of Σ weight · block."""

    @staticmethod
    def forward(context: Any, result: list[Tensor], weights: Sequence[float], *blocks: Tensor) -> Tensor:
        context.weights = weights
        return result[0]

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        def scaled(weight: float) -> Tensor:  # Autograd adds to it in place only if it is no other gradient's too.
            return torch.mul(gradient, weight, out=buffers.output(gradient.shape, gradient))

        pairs = zip(context.weights, context.needs_input_grad[2:], strict=True)
        return None, None, *(scaled(weight) if needed else None for weight, needed in pairs)
