"""Which tensors the kernels take, and sums of products as the records that they read."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...support.internals import is_traced
from ..maps import Bound, Diagonals, Image, Matrices, Summand
from ..pieces import Matrix, Primitive, Scale, Shift, with_halos
from .loader import loader
from .records import MATRIX, SCALE, SHIFT, SPARSE, pack_piece, pack_term

_TYPES = Tensor, nn.Parameter


def is_plain(block: Tensor) -> bool:
    """Whether the kernels can read ``block``, with or without a gradient."""
    return loader.available and block.is_cpu and type(block) in _TYPES and not is_traced()


def suits(block: Tensor, *others: Tensor) -> bool:
    """Whether the kernels take these tensors, which then have one dtype and no derivative."""
    if not (loader.available and block.is_cpu and type(block) in _TYPES) or is_traced():
        return False
    is_trained, dtype = block.requires_grad, block.dtype
    for x in others:
        if not (x.is_cpu and x.dtype is dtype and type(x) in _TYPES):
            return False
        is_trained = is_trained or x.requires_grad
    return not (is_trained and torch.is_grad_enabled())


def laid_out(tensor: Tensor) -> Tensor:
    """``tensor`` with its values in order in its memory."""
    if tensor.is_conj() or tensor.is_neg():
        return tensor.resolve_conj().resolve_neg().contiguous()
    return tensor.contiguous()


class Table(NamedTuple):
    """The records of some terms, the tensors that they point to, and how many ``layers`` the terms have together."""

    terms: bytes
    pieces: bytes
    held: list[Any]
    layers: int


EMPTY = Table(b"", b"", [], 0)


def _pack(piece: Primitive, block: Tensor, held: list[Any]) -> bytes:
    weight, kind, data, row, column, length, inner = piece.weight, SHIFT, 0, 0, 0, 1, 1
    offset = order = flip = symmetry = halo = halo_rows = starts = indices = 0
    if isinstance(piece, Scale):
        kind, data, row, extent = SCALE, piece.values.data_ptr(), piece.values.stride(0), len(piece.values)
    else:
        length, inner = piece.length, piece.inner
        extent = length * inner
    if block.shape[-2] % extent or (kind == SCALE and extent != block.shape[-2]):  # The kernels check no bounds.
        raise ValueError(f"an operator does not fit a block of {block.shape[-2]} rows; build it on the state's grid")
    if isinstance(piece, Shift):
        offset = piece.offset
        if piece.halo is not None:
            held.append(own := laid_out(piece.halo))
            halo, halo_rows = own.data_ptr(), len(own)
    elif isinstance(piece, Matrix):
        kind, data, order, row, column = MATRIX, piece.blocks.data_ptr(), len(piece.blocks), piece.blocks.shape[1], 1
        flip, symmetry = piece.flip, piece.symmetry
    elif not isinstance(piece, Scale):
        kind, data, starts, indices = SPARSE, *(x.data_ptr() for x in (piece.values, piece.starts, piece.indices))
    places = length, inner, offset, order, flip, symmetry, halo, halo_rows, starts, indices
    return pack_piece(weight.real, weight.imag, kind, data, 0, 0, row, column, *places)


_IDENTITY = pack_piece(1.0, 0.0, SHIFT, 0, 0, 0, 0, 0, 1, 1, *[0] * 8)


def _locate(x: Tensor, shape: tuple[int, ...], block: Tensor, held: list[Any]) -> tuple[int, ...] | None:
    """The address of ``x``, and its strides over the members of ``block`` and over its last dimensions, ``shape``."""
    given, count = x.shape, len(shape)
    if not (x.is_cpu and type(x) in _TYPES):
        return None
    if given == shape and not (x.is_complex() or x.is_neg()):
        held.append(x)
        return x.data_ptr(), 0, *x.stride()
    if given[-count:] != shape:
        return None
    if x.is_conj() or x.is_neg():
        x = x.resolve_conj().resolve_neg()
    if len(given) > count and (given[:-count] != (batch := block.shape[:-2]) or len(batch) > 1):
        if len(given) - count > len(batch) or any(
            a not in (1, b) for a, b in zip(given[-count - 1 :: -1], batch[::-1], strict=False)
        ):
            return None
        x = x.expand(*batch, *shape).reshape(math.prod(batch), *shape)
    held.append(x)
    strides = x.stride() if len(given) > count else (0, *x.stride())
    return (x.data_ptr(), *[2 * k for k in strides]) if x.is_complex() else (x.data_ptr(), *strides)


def _pack_tensor(left: Any, block: Tensor, held: list[Any]) -> tuple[bytes, int, int] | None:
    """The pieces of small matrices or of diagonals, their number, and that of their layers."""
    kind, m = type(left), block.shape[-2]
    x = left.values if kind is Diagonals or kind is Matrices else left
    shape = (x.shape[-2], m) if kind is Diagonals else (x.shape[-3], m, m) if kind is Matrices else (m, m)
    if x.dtype not in (block.dtype, block.dtype.to_real()) or (found := _locate(x, shape, block, held)) is None:
        return None
    if kind is Diagonals:
        code, layers, (address, *strides) = SCALE, shape[0], (*found, 0)
    else:
        code, layers = MATRIX, shape[0] if kind is Matrices else 1
        address, *strides = found if kind is Matrices else (*found[:2], 0, *found[2:])
    records = pack_piece(1.0, 0.0, code, address, *strides, m, 1, 0, 1, 0, 0, 0, 0, 0, 0)
    if not x.is_complex():
        return records, 1, layers
    address += x.element_size() // 2
    return records + pack_piece(0.0, 1.0, code, address, *strides, m, 1, 0, 1, 0, 0, 0, 0, 0, 0), 2, layers


def tabulate(summands: Sequence[Summand], block: Tensor, width: int, first: Table = EMPTY) -> Table | None:
    """``first`` and then the ``summands``, for products of ``width`` columns. None if they do not suit the kernels.

    An operator among them must have its pieces. The table says nothing of gradients.
    """
    terms, pieces, held, total = first.terms, first.pieces, first.held[:], first.layers
    dtype, rank, halos = block.dtype, block.shape[-1], []
    for left, right, weight in summands:
        kind, records, count, layers, source, is_hermitian = type(left), _IDENTITY, 1, 1, 0, False
        if kind is Bound:
            bound: Any = left
            count, is_hermitian = len(bound.pieces), bound.hermitian
            if bound.has_halos:
                records = b""
                halos.append((len(pieces), bound))
            elif (records := bound.records) is None:
                records = bound.records = b"".join(_pack(x, block, held) for x in bound.pieces)
            held.append(bound)
        elif kind is Image:
            image: Any = left.block  # type: ignore[union-attr]
            if (image.shape, image.dtype) != (block.shape, dtype) or not is_plain(image):
                return None
            held.append(image := laid_out(image))
            source = image.data_ptr()
        elif left is not None:
            if (packed := _pack_tensor(left, block, held)) is None:
                return None
            records, count, layers = packed
        if isinstance(weight, Tensor) or (right is None and width != rank):
            return None
        if right is None:
            small: Any = 0, 0, 0, 0, 0
        elif right.dtype is not dtype:
            return None
        elif kind is Diagonals or kind is Matrices:
            small = _locate(right, (layers, rank, width), block, held)
        else:
            small = (found := _locate(right, (rank, width), block, held)) and (*found[:2], 0, *found[2:])
        if small is None:
            return None
        terms += pack_term(weight.real, weight.imag, count, layers, source, *small, is_hermitian)
        pieces, total = pieces + records, total + layers
    if halos and block.ndim > 2:
        return None
    # The exchanges come last, when nothing can fail any more, and in the order in which PyTorch's definition has them.
    found_halos = [b"".join(_pack(x, block, held) for x in with_halos(bound.pieces, block)) for _, bound in halos]
    for (place, _), records in zip(halos[::-1], found_halos[::-1], strict=True):
        pieces = pieces[:place] + records + pieces[place:]
    return Table(terms, pieces, held, total)
