"""The structure of a linear map on the rows of a block, as a sum of pieces that the kernels know.

A piece holds real data and a weight that may be complex. It acts along the middle axis when the rows are read as
a grid (anything, length, inner).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .rows import Rows

# Along an axis up to this long, a matrix product takes less time than two FFTs or a sparse product.
LONGEST_MATRIX = 256


class Shift(NamedTuple):
    """Point i takes the value of point i + ``offset``, around a periodic axis.

    If processes share the axis as ``rows``, ``length`` counts the local points, and the others come from `with_halos`.
    """

    weight: complex = 1.0
    offset: int = 0
    length: int = 1
    inner: int = 1
    rows: Rows | None = None
    halo: Tensor | None = None


class Scale(NamedTuple):
    """Each row is multiplied by its entry of ``values``."""

    weight: complex
    values: Tensor


class Matrix(NamedTuple):
    """A dense matrix along an axis, in the form that its symmetries allow.

    Derivatives commute or anticommute with the reflection of the axis, and periodic ones commute with its half
    turn. The sums and differences of the 2 or 4 points that these exchange split the matrix into as many
    ``blocks``, with a half or a quarter of the flops. Block k feeds the sum numbered k XOR ``flip``.
    ``symmetry`` is 1 for a symmetric matrix, −1 for a skew one, and else 0.
    """

    weight: complex
    blocks: Tensor
    flip: int
    symmetry: int
    inner: int = 1

    @property
    def length(self) -> int:
        return self.blocks.shape[0] * self.blocks.shape[1]


class SparseRows(NamedTuple):
    """A sparse matrix along an axis, by the ``starts`` of its rows among the ``values`` and their ``indices``."""

    weight: complex
    starts: Tensor
    indices: Tensor
    values: Tensor
    inner: int = 1

    @property
    def length(self) -> int:
        return len(self.starts) - 1


Primitive = Shift | Scale | Matrix | SparseRows


def _real_parts(tensor: Tensor) -> list[tuple[complex, Tensor]]:
    if not tensor.is_complex():
        return [(1.0, tensor.contiguous())]
    tensor = tensor.resolve_conj()
    return [(1.0, tensor.real.contiguous()), *([(1j, tensor.imag.contiguous())] if tensor.imag.any() else [])]


def of_diagonal(values: Tensor) -> list[Primitive]:
    return [Scale(weight, part) for weight, part in _real_parts(values.detach())]


def of_sparse(matrix: Tensor) -> list[Primitive]:
    """For a matrix in the CSR layout."""
    parts = _real_parts(matrix.values().detach())
    return [SparseRows(weight, matrix.crow_indices(), matrix.col_indices(), part) for weight, part in parts]


def of_matrix(matrix: Tensor) -> list[Primitive]:
    # An entry may differ from its mirror image by its own rounding, and by that of the smallest row or column.
    sizes = matrix.detach().abs()
    noise = 8 * torch.finfo(matrix.dtype).eps * sizes.clamp_min(torch.cat([sizes.amax(0), sizes.amax(1)]).min())
    return [_folded(weight, part, noise) for weight, part in _real_parts(matrix.detach())]


def _folded(weight: complex, matrix: Tensor, noise: Tensor) -> Matrix:
    def sign(image: Tensor) -> int:
        return next((x for x in (1, -1) if ((image - x * matrix).abs() <= noise).all()), 0)

    n = len(matrix)
    mirrored, turned = sign(matrix.flip(0, 1)), sign(matrix.roll((n // 2, n // 2), (0, 1)))
    order = 1 if n % 2 or not mirrored else 2 if n % 4 or not turned else 4
    flip = ((mirrored < 0) + 2 * (turned < 0)) % order
    i = torch.arange(n // order, device=matrix.device)
    points = torch.stack([i, n - 1 - i, i + n // 2, n // 2 - 1 - i][:order]).flatten()
    signs = matrix.new_tensor([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])[:order, :order] / order
    grouped = matrix[points][:, points].view(order, len(i), order, len(i))
    blocks = torch.einsum("ka,aibj,kb->kij", signs[[k ^ flip for k in range(order)]], grouped, signs)
    return Matrix(weight, blocks.contiguous(), flip, sign(matrix.mT))


def crosses_processes(piece: Primitive) -> bool:
    return isinstance(piece, Shift) and piece.rows is not None


def with_halos(pieces: Sequence[Primitive], block: Tensor) -> Sequence[Primitive]:
    """The pieces with the rows that they need of the neighbours' ``block``, from one exchange."""
    shifts: list[Any] = [x for x in pieces if crosses_processes(x)]
    if not shifts:
        return pieces
    before, after = shifts[0].rows.halos(block, max(1, *(abs(x.offset) for x in shifts)) * shifts[0].inner)
    completed = [x._replace(halo=after if x.offset > 0 else before) if x.offset else x for x in shifts]
    return [*completed, *(x for x in pieces if not crosses_processes(x))]


def weighted(pieces: list[Primitive], weight: complex) -> list[Primitive]:
    return [piece._replace(weight=piece.weight * weight) for piece in pieces]
