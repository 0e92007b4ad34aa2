"""New directions for the frames of a tree.

A sweep sees only the tangent part of the field. At a product state that may be nothing at all, so directions of zero
weight must come from the field: from its terms as far as they lie behind a bond, applied to the directions in use.
"""

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from ...blocks import tall
from ...blocks.rows import Rows
from ...fields.trees.surroundings import Surroundings
from ...orthogonalize.padding import negligible, noise
from ...states.trees.frames import along, fold, leading, orthonormal, padded, unfold
from ...states.trees.rooted import Rooted
from ...states.truncation import split
from ...support import ahead, linalg

FEWEST_PROBES = 4
# Relative singular values: the smallest that a Gram matrix shows, and the gap above it that makes a cliff.
_FAINT, _CLIFF = 2e-7, 1e3


def informed_frame(around: Surroundings, node: int, toward: int, tensor: Tensor, spare: int) -> Tensor:
    """An orthonormal block that holds ``tensor``, unfolded toward a neighbour, and then the field's directions.

    Without ``spare`` it has the width of that bond. With it, it gains up to ``spare`` directions for each channel.
    """
    axis, floor = around.topology.bonds[node][toward], negligible(tensor.dtype)
    block = unfold(tensor, axis)
    frame = leading(block, lambda values: int((values > floor * values[0]).sum()))
    width = None if spare else min(block.shape)
    while width is None or frame.shape[-1] < width:
        images = around.images(node, toward, tensor)
        if width is None:
            width = min(len(block), frame.shape[-1] + spare * max(FEWEST_PROBES, sum(len(x) - 1 for x in images)))
        fresh = _strongest([x for part in images for x in _outside(frame, part)], width - frame.shape[-1])
        if fresh is None:
            break
        frame = tall.join(frame, fresh := orthonormal(fresh - frame @ tall.inner(frame, fresh))[0])
        tensor = fold(fresh, tensor.shape, axis)
    return padded(frame, 1 if spare else width)


def _outside(frame: Tensor, images: Tensor) -> list[Tensor]:
    """What each image has beyond ``frame``, at unit norm: how much a channel weighs shows only on the other side."""
    images = images.nan_to_num(0, 0, 0) if not torch.isfinite(images).all() else images
    images = images / tall.peaks(images)
    rest = images - frame @ (frame.mH @ images)
    whole, beyond = ahead.read(*(torch.linalg.matrix_norm(x.detach()) for x in (images, rest)))
    kept = np.flatnonzero(beyond > torch.finfo(frame.dtype).eps ** 0.6 * whole)
    return [rest[k] / torch.linalg.matrix_norm(rest[k]) for k in kept]


def _strongest(parts: list[Tensor], room: int) -> Tensor | None:
    """At most ``room`` leading directions. They depend on no choice of basis, so a sketch does not show in them."""
    if not parts or room < 1:
        return None
    if len(parts) > room:  # Generic mixtures leave out no channel for good.
        width = max(x.shape[-1] for x in parts)
        stacked = torch.stack([torch.nn.functional.pad(x, (0, width - x.shape[-1])) for x in parts])
        parts = list(along(stacked, 0, noise(Rows.whole(len(parts)), room, stacked).mT))
    block = tall.join(*parts)
    tall_block = len(block) > block.shape[-1]
    gram = tall.inner(block, block) if tall_block else block @ block.mH
    least = max(1e-6, 100 * torch.finfo(block.dtype).eps)
    vectors = split(gram, lambda values: min(room, int((values > least * values[0]).sum())))[0]
    return tall.times(block, vectors) if tall_block else vectors


@torch.no_grad()
def densities(y: Rooted) -> list[Tensor]:
    """For each bond, a matrix whose eigenvalues are the squares of its singular values, up to a common factor."""
    double = torch.complex128 if y.nodes[0].is_complex() else torch.float64
    found = [y.nodes[0].new_ones(1, 1, dtype=double)] * len(y.nodes)
    for node, children in enumerate(y.topology.children):
        if children:
            tensor = (
                y.nodes[node].to(double) if node else y.nodes[0].to(double) / tall.peaks(y.nodes[0].flatten(), dim=(0,))
            )
            weighted = along(tensor, -1, found[node])
        for child in children:
            axis = y.topology.bonds[node][child]
            found[child] = unfold(tensor, axis).mH @ unfold(weighted, axis)
    return found[1:]


def _faint(dtype: torch.dtype) -> float:
    return max(_FAINT, 16 * torch.finfo(dtype).eps)


def has_cliff(y: Rooted) -> bool:
    """Whether a bond has idle directions right after weighty ones. Where the weights fade, the field has chosen."""
    faint = _faint(y.nodes[0].dtype) ** 2

    def smooth(density: np.ndarray) -> bool:
        factor = lapack.zpotrf if np.iscomplexobj(density) else lapack.dpotrf
        if not factor(density - faint * density.trace() * np.eye(len(density)))[1]:  # No direction is idle.
            return True
        squares = linalg.eigenvalues(density, hermitian=True)
        weighty = squares[squares > faint * squares[-1]]
        return len(weighty) == len(squares) or bool(len(weighty) and weighty[0] < _CLIFF**2 * faint * squares[-1])

    return not ahead.holds(lambda *found: all(map(smooth, found)), *densities(y))


def weighty_directions(y: Rooted) -> int:
    spectra = (linalg.eigenvalues(x, hermitian=True) for x in ahead.read(*densities(y)))
    return sum(int((squares > _faint(y.nodes[0].dtype) ** 2 * squares[-1]).sum()) for squares in spectra)
