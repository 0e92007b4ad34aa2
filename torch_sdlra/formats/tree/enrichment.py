"""New directions for the isometries of a tree.

A sweep sees only the tangent part of the field. At a product state that may be nothing at all, so directions of zero
weight must come from the field: from its terms as far as they lie behind a bond, applied to the directions in use.
"""

import torch
from torch import Tensor

from ...backends import tall
from ...backends.rows import Rows
from ...bases.truncation import truncated_svd
from ...orthogonalize.padding import negligible, noise
from ...states.trees.isometries import fold, leading, mode_product, orthonormal, padded, unfold
from ...support import linalg
from ...support.control.reads import read
from .canonical import CanonicalTree
from .environments import Environments

FEWEST_PROBES = 4
# Relative singular values: the smallest that a Gram matrix shows, and the factor above it that counts as a gap.
_FAINT, _GAP = 2e-7, 1e3


def enriched_isometry(around: Environments, node: int, toward: int, tensor: Tensor, spare: int) -> Tensor:
    """An orthonormal block that holds ``tensor``, unfolded toward a neighbour, and then the field's directions.

    Without ``spare`` it has the width of that bond. With it, it gains up to ``spare`` directions for each channel.
    """
    axis, floor = around.topology.bonds[node][toward], negligible(tensor.dtype)
    block = unfold(tensor, axis)
    isometry = leading(block, lambda values: int((values > floor * values[0]).sum()))
    width = None if spare else min(block.shape)
    while width is None or isometry.shape[-1] < width:
        images = around.images(node, toward, tensor)
        if width is None:
            width = min(len(block), isometry.shape[-1] + spare * max(FEWEST_PROBES, sum(len(x) - 1 for x in images)))
        fresh = _strongest([x for part in images for x in _outside(isometry, part)], width - isometry.shape[-1])
        if fresh is None:
            break
        isometry = tall.join(isometry, fresh := orthonormal(fresh - isometry @ tall.inner(isometry, fresh))[0])
        tensor = fold(fresh, tensor.shape, axis)
    return padded(isometry, 1 if spare else width)


def _outside(isometry: Tensor, images: Tensor) -> list[Tensor]:
    """What each image has beyond ``isometry``, at unit norm: how much a channel weighs shows only on the other side."""
    images = images.nan_to_num(0, 0, 0) if not torch.isfinite(images).all() else images
    images = images / tall.peaks(images)
    rest = images - isometry @ (isometry.mH @ images)
    whole, beyond = (torch.linalg.matrix_norm(x.detach()) for x in (images, rest))
    kept = (beyond > torch.finfo(isometry.dtype).eps ** 0.6 * whole).nonzero().flatten().tolist()
    return [rest[k] / torch.linalg.matrix_norm(rest[k]) for k in kept]


def _strongest(parts: list[Tensor], room: int) -> Tensor | None:
    """At most ``room`` leading directions. They depend on no choice of basis, so a sketch does not show in them."""
    if not parts or room < 1:
        return None
    if len(parts) > room:  # Generic mixtures leave out no channel for good.
        width = max(x.shape[-1] for x in parts)
        stacked = torch.stack([torch.nn.functional.pad(x, (0, width - x.shape[-1])) for x in parts])
        parts = list(mode_product(stacked, 0, noise(Rows.whole(len(parts)), room, stacked).mT))
    block = tall.join(*parts)
    tall_block = len(block) > block.shape[-1]
    gram = tall.inner(block, block) if tall_block else block @ block.mH
    least = max(1e-6, 100 * torch.finfo(block.dtype).eps)
    vectors = truncated_svd(gram, lambda values: min(room, int((values > least * values[0]).sum())))[0]
    return tall.times(block, vectors) if tall_block else vectors


@torch.no_grad()
def densities(y: CanonicalTree) -> list[Tensor]:
    """For each bond, a matrix whose eigenvalues are the squares of its singular values, up to a common factor."""
    double = torch.complex128 if y.nodes[0].is_complex() else torch.float64
    found = [y.nodes[0].new_ones(1, 1, dtype=double)] * len(y.nodes)
    for node, children in enumerate(y.topology.children):
        if children:
            tensor = y.nodes[node].to(double)
            tensor = tensor if node else tensor / tall.peaks(y.nodes[0].flatten(), dim=(0,))
            weighted = mode_product(tensor, -1, found[node])
        for child in children:
            axis = y.topology.bonds[node][child]
            found[child] = unfold(tensor, axis).mH @ unfold(weighted, axis)
    return found[1:]


def _read_squares(y: CanonicalTree) -> list[list[float]]:
    """The eigenvalues of the `densities`, in increasing order."""
    return [linalg.eigenvalues(x, hermitian=True).tolist() for x in read(*densities(y))]


def _faint(dtype: torch.dtype) -> float:
    return max(_FAINT, 16 * torch.finfo(dtype).eps)


def has_rank_gap(y: CanonicalTree) -> bool:
    """Whether a bond has null directions right after directions of real weight, as a padded state has.

    Where the singular values fall off gradually, the dynamics have chosen the weak directions, and these are kept.
    """
    faint = _faint(y.nodes[0].dtype) ** 2
    weak = (x for x in _read_squares(y) if x[0] <= faint * x[-1])
    return any(not any(faint < s / (x[-1] or 1) < _GAP**2 * faint for s in x) for x in weak)


def count_active_directions(y: CanonicalTree) -> int:
    return sum(s > _faint(y.nodes[0].dtype) ** 2 * x[-1] for x in _read_squares(y) for s in x)
