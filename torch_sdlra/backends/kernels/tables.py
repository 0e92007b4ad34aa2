"""Terms as the tables of integers that a pass reads."""

import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..pieces import Matrix, Primitive, Scale, Shift
from .loader import loader

# A panel and a chunk should stay within the second-level cache of any processor, and a slab within the third.
_PANEL_BYTES, _CHUNK_BYTES, _SLAB_BYTES = 2**16, 2**15, 2**21
_ALIGNED = 16
_threads = threading.local()


class OperatorAction(NamedTuple):
    """The sum of ``pieces`` applied to ``source``, or to the pass's own block.

    Only the identity has a ``source``. If the pieces stand for a ``diagonal``, that tensor can have a derivative.
    """

    pieces: Sequence[Primitive]
    source: Tensor | None = None
    diagonal: Tensor | None = None


class Term(NamedTuple):
    """One real operation: a share of image number ``image``, to be multiplied by ``weight``."""

    image: int
    weight: complex
    pieces: list[Any]
    source: Tensor


def real_view(block: Tensor) -> Tensor:
    block = (block.detach() if block.requires_grad else block).resolve_conj().resolve_neg().contiguous()
    return torch.view_as_real(block).flatten(-2) if block.is_complex() else block


def padded(width: int) -> int:
    return -(-width // _ALIGNED) * _ALIGNED


def lowered(images: Sequence[OperatorAction], block: Tensor) -> tuple[list[Term], list[Term]]:
    """The local terms, whose pieces are summed row by row, and the matrices along an axis."""
    local, along = [], []
    for number, (pieces, source, _) in enumerate(images):
        source = block if source is None else real_view(source)
        fitting = (
            len(x.values) == len(block) if isinstance(x, Scale) else len(block) % (x.length * x.inner) == 0
            for x in pieces
        )
        if source.shape != block.shape or not all(fitting):  # The passes check no bounds.
            raise ValueError(f"an operator does not fit a block of {len(block)} rows; build it on the state's grid")
        along += [Term(number, piece.weight, [piece], source) for piece in pieces if isinstance(piece, Matrix)]
        for unit in (1.0, 1j):
            taps = [x._replace(weight=(x.weight / unit).real) for x in pieces if not isinstance(x, Matrix)]
            if taps := [tap for tap in taps if tap.weight]:
                local.append(Term(number, unit, taps, source))
    return local, along


def symmetry(term: Term, test: Tensor) -> int:
    """1 or −1 if testᵀ · image is known to be symmetric or skew, and else 0."""
    if (term.source.data_ptr(), term.source.shape) != (test.data_ptr(), test.shape):
        return 0
    if isinstance(term.pieces[0], Matrix):
        return term.pieces[0].symmetry
    return int(all(isinstance(x, Scale) or x.offset % x.length == 0 for x in term.pieces))


def aligned(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line."""
    flat = np.zeros(math.prod(shape) + _ALIGNED, dtype)
    start = -flat.ctypes.data % 64 // flat.itemsize
    return flat[start : start + math.prod(shape)].reshape(shape)


def _scratch(workers: int, size: int, dtype: np.dtype) -> np.ndarray:
    """The calling thread's buffers, which stay warm from pass to pass."""
    held = vars(_threads).get(dtype.char)
    if held is None or held.shape[0] != workers or held.shape[1] < size:
        held = vars(_threads)[dtype.char] = aligned((workers, size), dtype)
    return held


def sweep(
    block: Tensor,
    other: Tensor,
    local: list[Term],
    along: list[Term],
    smalls: np.ndarray,
    *,
    pairs: bool = False,
    begun: bool = False,
    sums: Sequence[tuple[Tensor | None, Sequence[tuple[float, Tensor]]]] = (),
) -> np.ndarray:
    """Run the passes, and return the squared norms of ``sums``, each a place to store and the blocks to add.

    ``smalls`` ``(1, terms, r, ld)`` multiply the images, whose sum is written to ``other``, or added if that is
    ``begun``. With ``pairs``, ``smalls`` ``(workers, terms, s, ld)`` gain otherᵀ times each image.
    """
    (m, r), s, size, workers = block.shape, other.shape[1], block.element_size(), loader.workers()
    widest, share, first = max(r, s) * size, smalls[0].size if pairs else 0, smalls.ctypes.data
    chunk = max(16, _CHUNK_BYTES // (widest * max(1, len(local))) // 4 * 4)
    slab, near, far, room = 1, [], [], len(local) * (chunk * r + _ALIGNED) // 3 + 1
    numbered = sorted(enumerate(along, len(local)), key=lambda item: item[1].pieces[0].length * item[1].pieces[0].inner)
    for number, term in numbered:
        piece = term.pieces[0]
        lines = max(1, _PANEL_BYTES // (piece.length * widest))
        lines = 1 << lines.bit_length() - 1
        room = max(room, piece.length * lines * max(r, s) + 5 * _ALIGNED)
        row = [piece.length, piece.inner, len(piece.blocks), piece.flip, lines, smalls.shape[-1]]
        row += [pairs and symmetry(term, other), piece.blocks.data_ptr(), first + number * smalls.strides[1], share]
        joint = math.lcm(slab, piece.length * piece.inner)
        if joint * widest <= _SLAB_BYTES and 4 * workers * joint <= m:
            slab = joint
            near.append(row)
        else:
            far.append(row)
    slab *= max(1, min(_SLAB_BYTES // 16 // widest, m // (4 * workers)) // slab)
    taps, weights = [], []
    for number, term in enumerate(local):
        upper = pairs and symmetry(term, other)
        for tap in term.pieces:
            shifted = isinstance(tap, Shift) and tap.offset % tap.length
            period, shift = (tap.length * tap.inner, shifted * tap.inner) if shifted else (m, 0)
            values = tap.values.data_ptr() if isinstance(tap, Scale) else 0
            taps.append([number, term.source.data_ptr(), period, shift, values, upper])
            weights.append(tap.weight)
    most = max((len(parts) for _, parts in sums), default=0)
    places, factors = np.zeros((len(sums), most + 2), np.int64), np.zeros((len(sums), most), smalls.dtype)
    for k, (target, parts) in enumerate(sums):
        places[k, : 2 + len(parts)] = (
            0 if target is None else target.data_ptr(),
            len(parts),
            *(x.data_ptr() for _, x in parts),
        )
        factors[k, : len(parts)] = [weight for weight, _ in parts]
    room = padded(room)
    work, squares = _scratch(workers, 3 * room, smalls.dtype), np.zeros((workers, padded(len(sums))))
    tables = np.array(taps, np.int64).reshape(-1, 6), np.array(weights, smalls.dtype), places, factors, work, squares
    for axes, rows in [*(([row], 0) for row in far), *([(near, slab)] if near or taps or sums else [])]:
        job = [block.data_ptr(), other.data_ptr(), first, share, m, r, s, smalls.shape[-1], rows]
        job += [chunk, room, begun, pairs]
        loader.run("sweep", np.array(job, np.int64), np.array(axes, np.int64).reshape(-1, 10), *tables)
        begun = True
    return squares.sum(0)[: len(sums)]
