"""The kernels with their derivatives in reverse mode, for large blocks.

The adjoint of a sum Σ Aₖ Z Cₖ is a sum under the adjoint operators, and pairings. That of the pairings Tᴴ Aₖ Z is two
sums. So a backward pass runs in the kernels too, and a forward pass keeps nothing but its arguments.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..support.autodiff.first_order import VisibleFunction
from . import buffers, kernels
from .buffers import needs_grad
from .maps import Bound, Diagonals, Image, Left, Summand


def _split(lefts: Sequence[Left], block: Tensor, *others: Tensor | None) -> list[Left] | None:
    """``lefts`` with one diagonal each. None unless the kernels take them, and can take their adjoints."""
    tensors = [x for x in others if x is not None]
    if block.ndim != 2 or not kernels.is_plain(block):
        return None
    found: list[Left] = []
    for left in lefts:
        if isinstance(left, Diagonals) and left.values.ndim == 2:
            values = left.values.to(block.dtype if left.values.is_complex() else block.dtype.to_real())
            found += map(Diagonals, values.split(1))
        elif isinstance(left, Image) and left.block.shape == block.shape:
            found.append(left)
            tensors.append(left.block)
        elif left is None or (isinstance(left, Bound) and not left.has_halos and left.adjoint.pieces is not None):
            found.append(left)
        else:
            return None
    return found if all(x.ndim == 2 and x.dtype is block.dtype and kernels.is_plain(x) for x in tensors) else None


def sum_products(block: Tensor, summands: Sequence[Summand], total: Tensor | None) -> Tensor | None:
    """As `products.sum_products`, for operators that have their pieces. None if the kernels do not take it."""
    if not summands or block.ndim != 2 or not kernels.is_plain(block):
        return None
    smalls: list[Tensor] = []
    for left, right, weight in summands:
        right = torch.eye(block.shape[-1], dtype=block.dtype, device=block.device) if right is None else right
        right = right if not isinstance(weight, Tensor) and weight == 1 else right * weight
        smalls += right.unbind() if isinstance(left, Diagonals) else [right]
    lefts = _split([x[0] for x in summands], block, total, *smalls)
    if lefts is None or {x.shape for x in smalls} != {(block.shape[1], smalls[0].shape[1])}:
        return None
    if total is not None and total.shape != (len(block), smalls[0].shape[1]):
        return None
    return _SumOfImages.run(lefts, block, total, torch.stack(smalls), *_list_data(lefts))


def pairings(test: Tensor, lefts: Sequence[Left], block: Tensor) -> Tensor | None:
    """testᴴ · left · block as ``(k, s, r)``. None if the kernels do not take it."""
    if (split := _split(lefts, block, test)) is None:
        return None
    return _Pairings.run(split, block, None if test is block else test, *_list_data(split))


def _list_data(lefts: Sequence[Left]) -> list[Tensor | None]:
    """The tensor of each that may have a derivative."""
    return [x[0] if isinstance(x, tuple) else None for x in lefts]


def _tabulate(lefts: Sequence[Left], smalls: Sequence[Tensor | None], block: Tensor, width: int) -> kernels.Table:
    pairs = zip(lefts, smalls, strict=True)
    summands = [(x, y[None] if isinstance(x, Diagonals) and y is not None else y, 1.0) for x, y in pairs]
    table = kernels.tabulate(summands, block, width)
    assert table is not None
    return table


def _adjoint(left: Left) -> Left:
    if isinstance(left, Diagonals):
        return Diagonals(left.values.conj())
    return left.adjoint if isinstance(left, Bound) else None


def _apply(block: Tensor, pairs: Sequence[tuple[Left, Tensor]]) -> Tensor | None:
    lefts = [left for left, _ in pairs]
    return (
        _SumOfImages.run(lefts, block, None, torch.stack([x for _, x in pairs]), *_list_data(lefts)) if pairs else None
    )


def _find_data_gradients(
    lefts: Sequence[Left], needed: Sequence[bool], block: Tensor, outer: Tensor, smalls: Tensor
) -> list[Tensor | None]:
    """The gradients of `_list_data`, if that of image k is ``outer`` · ``smalls[k]``."""
    found: list[Tensor | None] = [None] * len(lefts)
    for k in (k for k, left in enumerate(lefts) if needed[k] and isinstance(left, Image)):
        found[k] = _apply(outer, [(None, smalls[k])])
    if diagonals := [k for k, left in enumerate(lefts) if needed[k] and isinstance(left, Diagonals)]:
        if needs_grad(outer, smalls, block):
            forms = ((outer @ smalls[diagonals]) * block.conj()).sum(-1)
        else:
            forms = kernels.find_row_forms(outer, smalls[diagonals], block)
        for k, form in zip(diagonals, forms.split(1), strict=True):
            found[k] = form if lefts[k][0].is_complex() else form.real  # type: ignore[index]
    return found


def _save(context: Any, lefts: Sequence[Left], *tensors: Tensor | None) -> None:
    """The operators' tensors are saved too, so that autograd notices a write to one."""
    context.kinds, context.count = [type(x) if isinstance(x, tuple) else x for x in lefts], len(tensors)
    held = (x for left in lefts if isinstance(left, Bound) for x in left.tensors if not x.is_inference())
    context.save_for_backward(*tensors, *_list_data(lefts), *held)


def _restore(context: Any) -> tuple[Any, ...]:
    """The arguments of `_save`."""
    saved = context.saved_tensors
    pairs = zip(context.kinds, saved[context.count :], strict=False)
    return [kind if data is None else kind(data) for kind, data in pairs], *saved[: context.count]


def _with_data(lefts: Sequence[Left], data: Sequence[Tensor | None]) -> list[Left]:
    """A function mode may have put other tensors in place of those that ``lefts`` hold."""
    return [left if x is None else type(left)(x) for left, x in zip(lefts, data, strict=True)]  # type: ignore[call-arg,arg-type]


class _SumOfImages(VisibleFunction):
    @staticmethod
    def forward(context: Any, lefts: Any, block: Tensor, total: Tensor | None, smalls: Tensor, *data: Any) -> Tensor:
        _save(context, lefts := _with_data(lefts, data), block, smalls)
        table = _tabulate(lefts, smalls.unbind(), block, smalls.shape[-1])
        return kernels.add_table(table, block, (len(block), smalls.shape[-1]), total, overwrites=False)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        lefts, block, smalls = _restore(context)
        _, of_block, of_total, of_smalls, *needed = context.needs_input_grad
        gradient, smalls = gradient.contiguous(), smalls.mH
        own = [(_adjoint(x), small) for x, small in zip(lefts, smalls, strict=True) if not isinstance(x, Image)]
        paired = _Pairings.run(lefts, block, gradient, *_list_data(lefts)).mH if of_smalls else None
        others = _find_data_gradients(lefts, needed, block, gradient, smalls)
        return None, _apply(gradient, own) if of_block else None, gradient if of_total else None, paired, *others


class _Pairings(VisibleFunction):
    """A ``test`` of None is the block itself."""

    @staticmethod
    def forward(context: Any, lefts: Any, block: Tensor, test: Tensor | None, *data: Any) -> Tensor:
        _save(context, lefts := _with_data(lefts, data), block, test)
        table = _tabulate(lefts, [None] * len(lefts), block, block.shape[-1])
        return kernels.pair_images(table, block if test is None else test, block)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (lefts, block, test), (_, of_block, of_test, *needed) = _restore(context), context.needs_input_grad
        forward: list[tuple[Left, Tensor]] = []
        backward: list[tuple[Left, Tensor]] = []
        for left, small in zip(lefts, gradient, strict=True):
            is_shared = test is None and _is_hermitian(left)  # Then one product serves both of the block's places.
            forward.append((left, small.mH + small if is_shared else small.mH))
            backward += [] if is_shared or isinstance(left, Image) else [(_adjoint(left), small)]
        others = _find_data_gradients(lefts, needed, block, block if test is None else test, gradient)
        if test is None:
            return None, _apply(block, forward + backward) if of_block else None, None, *others
        return None, _apply(test, backward) if of_block else None, _apply(block, forward) if of_test else None, *others


def _is_hermitian(left: Left) -> bool:
    if isinstance(left, Diagonals):
        return not left.values.is_complex()
    return left is None or (isinstance(left, Bound) and left.hermitian)


class Combination(VisibleFunction):
    """Σ weight · block, for real numbers and for blocks of one shape."""

    @staticmethod
    def forward(context: Any, weights: Sequence[float], *blocks: Tensor) -> Tensor:
        context.weights = weights
        return kernels.combine(weights, blocks)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        def scaled(weight: float) -> Tensor:  # Autograd adds to it in place only if it is no other gradient's too.
            return torch.mul(gradient, weight, out=buffers.output(gradient.shape, gradient))

        pairs = zip(context.weights, context.needs_input_grad[1:], strict=True)
        return None, *(scaled(weight) if needed else None for weight, needed in pairs)
