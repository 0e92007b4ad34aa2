"""The kernels on tensors. A complex block is a real one of twice the width."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...support.autodiff.first_order import has_tangent
from ...support.cache import constant_table
from ...support.checks import DTYPES, has_storage, has_values
from .. import buffers
from ..launches import Link, Operands, can_launch, outside_recording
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
    if not (buffers.rewards_fusion(block) and block.ndim == 2 and block.dtype in DTYPES):
        return False
    tensors = [block, *(x for x in others if isinstance(x, Tensor))]
    return (
        all(x.is_cpu and has_values(x) and has_storage(x) for x in tensors)
        and not any(map(has_tangent, tensors))
        and can_launch()
        and loader.ready(block.dtype.to_real(), _trial)
    )


def _trial(dtype: torch.dtype) -> None:
    with outside_recording():
        block = torch.eye(2, dtype=dtype, device="cpu")
        sum_of_images(block, [IDENTITY], [block])
        divide(block, block, block.clone())


def _embedded(smalls: Tensor) -> Tensor:
    """The real matrices that act on real views from the right as ``smalls`` do on complex blocks."""
    if not smalls.is_complex():
        return smalls
    return torch.stack([real_view(smalls), real_view(1j * smalls)], -2).flatten(-3, -2)


def _padded(smalls: Tensor) -> Tensor:
    """With rows that fill whole registers."""
    return torch.nn.functional.pad(smalls, (0, tables.padded(smalls.shape[-1]) - smalls.shape[-1])).contiguous()


def sum_of_images(
    block: Tensor,
    images: Sequence[OperatorAction],
    smalls: Sequence[Tensor],
    combinations: Sequence[LinearCombination] = (),
    total: Tensor | None = None,
) -> tuple[Tensor, list[Tensor], Tensor]:
    """Σ imageₖ · smallₖ, added in place to a contiguous ``total``; the kept blends; and the squared norms of all."""
    z = real_view(block)
    local, along = tables.lowered(images, z)
    out = buffers.empty((len(block), smalls[0].shape[-1]), block) if total is None else total
    target, adds = real_view(out), total is not None
    if not (local or along or adds):
        target.zero_()
    parts = [smalls[x.image].detach().to(block.dtype) for x in local + along]
    parts = [small if x.weight == 1 else small * x.weight for small, x in zip(parts, local + along, strict=True)]
    table = _padded(_embedded(torch.stack(parts)))[None] if parts else z.new_zeros(1, 0, 0, 0)
    results, sums = _places(combinations, out)
    return out, results, tables.sweep(z, target, local, along, table, begun=adds, sums=sums)


def _places(
    combinations: Sequence[LinearCombination], own: Tensor
) -> tuple[list[Tensor], list[tuple[Tensor | None, list[tuple[float, Tensor]]]]]:
    results = [buffers.empty(own.shape, own) if each.kept else None for each in combinations]
    return [x for x in results if x is not None], [
        (result, [(weight, real_view(own if x is None else x)) for weight, x in each.parts])
        for result, each in zip(results, combinations, strict=True)
    ]


def combine_blocks(like: Tensor, combinations: Sequence[LinearCombination]) -> tuple[list[Tensor], Tensor]:
    """Linear combinations of blocks like ``like``, in one pass: the kept ones, and the squared norms of all."""
    results, sums = _places(combinations, like)
    z = sums[0][1][0][1]
    return results, tables.sweep(z, z, [], [], z.new_zeros(1, 0, 0, 0), sums=sums)


@constant_table
def _mirror_weights(forms: tuple[tuple[int, bool], ...], size: int, dtype: torch.dtype) -> Tensor:
    """The shares of each pairing and of its transpose in the whole result.

    A form is the symmetry of a pairing, and whether its pass has summed half of the rows, or else made a triangle.
    """
    ones, own, mirrored = torch.ones(size, size, dtype=dtype, device="cpu"), [], []
    for sign, is_halved in forms:
        own.append(ones if is_halved or not sign else ones.triu(int(sign < 0)))
        mirrored.append(sign * (ones if is_halved else ones.tril(-1)))
    return torch.stack([torch.stack(own), torch.stack(mirrored)])


@constant_table
def _image_weights(terms: tuple[tuple[int, complex], ...], images: int, dtype: torch.dtype) -> Tensor:
    rows = [[weight * (image == k) for image, weight in terms] for k in range(images)]
    weights = torch.tensor(rows, dtype=torch.complex128, device="cpu")
    return (weights if dtype.is_complex else weights.real).to(dtype)


def pairings(test: Tensor, block: Tensor, images: Sequence[OperatorAction]) -> Tensor:
    """testᴴ · imageₖ as ``(k, s, r)``. No image is stored, and a symmetric or skew result costs about half."""
    z = real_view(block)
    t = z if test is block else real_view(test)
    local, along = tables.lowered(images, z)
    terms, shape = local + along, (len(images), test.shape[1], block.shape[1])
    if not terms:
        return block.new_zeros(shape)
    parts = z.new_zeros(loader.workers(), len(terms), t.shape[1], tables.padded(z.shape[1]))
    tables.sweep(z, t, local, along, parts, pairs=True)
    x = parts.sum(0)[..., : z.shape[1]]
    forms = tuple((tables.symmetry(y, t), isinstance(y.pieces[0], Matrix) and y.pieces[0].flip > 0) for y in terms)
    if any(sign for sign, _ in forms):
        own, mirrored = _mirror_weights(forms, z.shape[1], z.dtype)
        x = torch.addcmul(x * own, x.mT, mirrored)
    if block.is_complex():
        x = torch.complex(x[:, ::2, ::2] + x[:, 1::2, 1::2], x[:, ::2, 1::2] - x[:, 1::2, ::2])
    if (shares := tuple((y.image, y.weight) for y in terms)) == tuple((k, 1) for k in range(len(images))):
        return x.contiguous()
    return (_image_weights(shares, len(images), block.dtype) @ x.flatten(1)).view(shape)


def row_forms(left: Tensor, smalls: Tensor, right: Tensor) -> Tensor:
    """The diagonals of left · smallₖ · rightᴴ, as ``(k, m)``."""
    smalls, first, second = smalls.detach(), real_view(left), real_view(right)
    smalls = torch.cat([smalls, -1j * smalls]) if left.is_complex() else smalls  # Real, then imaginary parts.
    out = first.new_empty(len(smalls), len(first))
    _launch(_link_row_forms, first, second, _padded(_embedded(smalls)), out)
    return torch.complex(*out.chunk(2)) if left.is_complex() else out


def _link_row_forms(tensors: Sequence[Tensor]) -> Callable[[], None]:
    first, second, table, out = (x.detach() for x in tensors)
    work = tables.aligned((loader.workers(), _FORM_ROWS + 1, table.shape[-1]), table.numpy().dtype)
    addresses = first.data_ptr(), second.data_ptr(), out.data_ptr()
    return functools.partial(loader.run, "row_forms", *addresses, *second.shape, table.numpy(), work)


def divide(block: Tensor, upper: Tensor, out: Tensor) -> Tensor:
    """``block @ upper⁻¹`` by substitution, into a contiguous ``out``. The diagonal of ``upper`` is real."""
    triangle = _embedded(upper.detach())
    lower = (-triangle.mT).contiguous()
    lower.diagonal().copy_(1 / triangle.diagonal())
    _launch(_link_division, real_view(block), lower, out)
    return out


def _link_division(tensors: Sequence[Tensor]) -> Callable[[], None]:
    z, lower, out = tensors
    work = tables.aligned((loader.workers(), len(lower), _SOLVED_ROWS), lower.numpy().dtype)
    return functools.partial(loader.run, "divide", z.data_ptr(), out.data_ptr(), len(z), lower.numpy(), work)


def _launch(link: Link, *tensors: Tensor) -> None:
    """The last of the ``tensors`` is written."""
    operands = Operands()
    for position, tensor in enumerate(tensors, 1):
        operands.add(tensor, written=position == len(tensors))
    operands.launch(link)
