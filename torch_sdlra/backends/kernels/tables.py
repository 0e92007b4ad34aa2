"""Terms as the tables of integers that a pass reads."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.control.clock import Time
from ...support.internals import without_function_modes
from ..launches import Address, Operands, linked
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
    with without_function_modes():  # No value is read.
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
    smalls: Tensor,
    *,
    pairs: bool = False,
    begun: bool = False,
    sums: Sequence[tuple[Tensor | None, Sequence[tuple[Time, Tensor]]]] = (),
) -> Tensor:
    """Run the passes, and return the squared norms of ``sums``, each a place to store and the blocks to add.

    ``smalls`` ``(1, terms, r, ld)`` multiply the images, whose sum is written to ``other``, or added if that is
    ``begun``. With ``pairs``, ``smalls`` ``(workers, terms, s, ld)`` gain otherᵀ times each image.
    """
    (m, r), s, size, workers = block.shape, other.shape[1], block.element_size(), loader.workers()
    operands, ld = Operands(), smalls.shape[-1]
    widest, share, first = max(r, s) * size, smalls.stride(0) if pairs else 0, operands.add(smalls, written=pairs)
    chunk = max(16, _CHUNK_BYTES // (widest * max(1, len(local))) // 4 * 4)
    slab, near, far, room = 1, [], [], len(local) * (chunk * r + _ALIGNED) // 3 + 1
    numbered = sorted(enumerate(along, len(local)), key=lambda item: item[1].pieces[0].length * item[1].pieces[0].inner)
    for number, term in numbered:
        piece = term.pieces[0]
        lines = max(1, _PANEL_BYTES // (piece.length * widest))
        lines = 1 << lines.bit_length() - 1
        room = max(room, piece.length * lines * max(r, s) + 5 * _ALIGNED)
        row = [piece.length, piece.inner, len(piece.blocks), piece.flip, lines, ld, pairs and symmetry(term, other)]
        row += [operands.add(piece.blocks), first._replace(shift=number * smalls.stride(1) * size), share]
        joint = math.lcm(slab, piece.length * piece.inner)
        if joint * widest <= _SLAB_BYTES and 4 * workers * joint <= m:
            slab = joint
            near.append(row)
        else:
            far.append(row)
    slab *= max(1, min(_SLAB_BYTES // 16 // widest, m // (4 * workers)) // slab)
    taps, weights = [], []
    for number, term in enumerate(local):
        upper, source = pairs and symmetry(term, other), operands.add(term.source)
        for tap in term.pieces:
            shifted = isinstance(tap, Shift) and tap.offset % tap.length
            period, shift = (tap.length * tap.inner, shifted * tap.inner) if shifted else (m, 0)
            values, direct, wrapped = operands.add(tap.values) if isinstance(tap, Scale) else 0, source, source
            if isinstance(tap, Shift) and tap.halo is not None:
                halo = operands.add(real_view(tap.halo))
                before = halo._replace(shift=(len(tap.halo) - m) * r * size)  # It stands for the last rows.
                direct, wrapped = (source, halo) if tap.offset > 0 else (before, source)
            taps.append([number, direct, period, shift, values, upper, wrapped])
            weights.append(tap.weight)
    most, places = max((len(parts) for _, parts in sums), default=0), []
    for target, parts in sums:
        stored = 0 if target is None else operands.add(target, written=True)
        places.append([stored, len(parts), *(operands.add(x) for _, x in parts), *[0] * (most - len(parts))])
    squares, room = block.new_zeros(workers, padded(len(sums)), dtype=torch.float64), padded(room)
    arrays = operands.add(_factors(sums, most, block)), operands.add(squares, written=True)
    job = [
        operands.add(block),
        operands.add(other, written=bool(local or along) and not pairs),
        first,
        share,
        m,
        r,
        s,
        ld,
    ]
    passes = [*(([row], 0) for row in far), *([(near, slab)] if near or taps or sums else [])]
    jobs = [([*job, rows, chunk, room, begun or k > 0, pairs], axes) for k, (axes, rows) in enumerate(passes)]
    operands.launch(_Sweeps(jobs, taps, weights, places, most, arrays, workers, room).link)
    return squares.sum(0)[: len(sums)]


def _factors(sums: Sequence[tuple[Any, Sequence[tuple[Time, Tensor]]]], most: int, like: Tensor) -> Tensor:
    """The weights of the ``sums``. One that follows the step's length is a tensor while the step is recorded."""
    rows = [[weight for weight, _ in parts] + [0] * (most - len(parts)) for _, parts in sums]
    factors = like.new_tensor([[0 if isinstance(x, Tensor) else x for x in row] for row in rows]).view(len(rows), most)
    for k, row in enumerate(rows):
        for j in (j for j, x in enumerate(row) if isinstance(x, Tensor)):
            factors[k, j] = row[j]
    return factors


class _Sweeps(NamedTuple):
    """The tables of the passes of one `sweep`. ``arrays`` are the weights of its sums, and their squared norms."""

    jobs: list[tuple[list[Any], list[list[Any]]]]
    taps: list[list[Any]]
    weights: list[float]
    places: list[list[Any]]
    most: int
    arrays: tuple[Address, Address]
    workers: int
    room: int

    def link(self, tensors: Sequence[Tensor]) -> Callable[[], None]:
        factors, squares = (tensors[x.number].numpy() for x in self.arrays)
        taps, weights = linked(self.taps, 7, tensors), np.array(self.weights, factors.dtype)
        shared = taps, weights, linked(self.places, self.most + 2, tensors), factors
        jobs = [(linked([job], len(job), tensors)[0], linked(axes, 10, tensors)) for job, axes in self.jobs]

        def run() -> None:
            work = _scratch(self.workers, 3 * self.room, factors.dtype)
            for job, axes in jobs:
                loader.run("sweep", job, axes, *shared, work, squares)

        return run
