"""The directions in which a field moves a state, and which the state's bases lack.

The K and L substeps see only the tangent part of the field. What lies perpendicular to it is lost for a whole step,
or by symmetry for good, unless the bases are given its directions beforehand.
"""

import numpy as np
import torch
from torch import Tensor

from ...backends import tall
from ...backends.buffers import needs_grad
from ...backends.placement import transfer
from ...backends.rows import Rows
from ...bases.basis import Basis
from ...bases.factors import MatrixFactors
from ...bases.truncation import truncated_svd
from ...orthogonalize.gradient import weakest_differentiable
from ...orthogonalize.padding import negligible, noise
from ...support import linalg
from ...support.autodiff.first_order import zero_with_gradient
from .field import MatrixField
from .tangent import slope

_MOST_PROBES = 16
_ROUGHNESS = 30  # The factor by which `MatrixFactors.measure` may overrate the last singular value.
# For each side, the coordinates of orthonormal directions in its basis, followed by zero columns.
Directions = list[Tensor]


def find_active_directions(y: MatrixFactors) -> tuple[Directions, Tensor] | None:
    """The singular directions that have weight, and the mask of the trailing columns that are left for others.

    None if no direction of ``y`` has zero weight, to rounding.
    """
    if y.rank >= min(y.left.rows.total, y.right.rows.total):
        return None
    floor = negligible(y.core.dtype)
    if all(ratio > _ROUGHNESS * floor for ratio in y.measure().ratios):
        return None
    core = y.euclidean_core()
    left, values, right = linalg.svd(core.detach(), full_matrices=False)
    if not (null := values <= floor * values[..., :1]).any():
        return None
    isometries, in_use = (left, right.mT), []
    for side, basis in enumerate((y.left, y.right)):
        isometry = isometries[side]
        if needs_grad(core):  # Their span turns with the core, as in `with_subspace_gradient`.
            change = isometry.mH @ zero_with_gradient(core.mT if side else core) @ isometries[1 - side].conj()
            inverse = torch.where(values > weakest_differentiable(core.dtype) * values[..., :1], 1 / values, 0)
            isometry = isometry + isometry @ (change * null[..., None] * inverse[..., None, :])
        isometry = transfer(isometry * ~null[..., None, :], basis.device)
        in_use.append(torch.linalg.solve_triangular(basis.gram_cholesky, isometry, upper=True))
    return in_use, null


def normal_directions(
    field: MatrixField,
    t: float,
    y: MatrixFactors,
    rate: float,
    probes: int,
    active: Tensor | None,
    in_use: Directions | None = None,
    most: int | None = None,
) -> list[Tensor] | None:
    """For each side, the directions in which the field exceeds ``rate`` times the norm of ``y``, strongest first.

    They are orthonormal, and orthogonal to the bases or to their ``in_use`` parts. None if there are none. In an
    ensemble, a member that has fewer than another gets zero columns. Only their joint span has a gradient, so a caller
    that has room for some must ask for at ``most`` those.
    """

    def outside(side: int, block: Tensor) -> Tensor:
        basis = y.bases(side)[0]
        small = basis.coordinates(block)
        small = small if in_use is None else _projector(basis, in_use[side]) @ small
        return tall.add_times(tall.private(block), basis.vectors, small.neg())

    if not (field := field.two_sided).parts:
        return None
    like, rows, eps = y.right.vectors, y.left.rows, torch.finfo(y.core.dtype).eps
    # The directions that one set of probes missed are orthogonal to that set, so each count of directions has its own.
    draw = y.rank if in_use is None else int((in_use[0] != 0).any(-2).sum(-1).max())
    test = y.right.space.scale_by_metric(noise(y.right.rows, probes, like, draw))
    test = outside(1, test.expand(*like.shape[:-2], -1, -1) if like.ndim > 2 else test)
    image = slope(field, t, y, 0, y.right.space.weighted(test))
    image = _finite(image, active, rows)
    sizes = zip(y.measure().norms, tall.norms(image, rows), strict=True)
    least, image = [max(rate * probes**0.5 * norm, 64 * eps * size) for norm, size in sizes], outside(0, image)
    scales = tall.norms(image, rows)
    if y.left.space.metric is None and not any(map(float.__gt__, scales, least)):
        return None
    scales = [x if x >= torch.finfo(like.dtype).tiny else 1.0 for x in scales]
    image = tall.scaled(image, tall.for_members([1 / x for x in scales], image))
    gram = y.left.space.gram(image)
    values = np.sqrt(linalg.read_singular_values(gram.detach())) * np.array(scales)[:, None]
    # The Gram matrix blurs directions that are much weaker than the first. A later search finds them.
    is_found = (values > np.array(least)[:, None]) & (values > eps**0.2 * values[:, :1])
    if not (width := min(int(is_found.sum(-1).max()), most or probes)):
        return None
    found = torch.from_numpy(is_found).view(*gram.shape[:-2], 1, -1).to(gram.device)
    left = tall.times(image, truncated_svd(gram, lambda _: width)[0] * found[..., :width])
    left = _orthonormal(y.left, outside(0, left))
    right = outside(1, _finite(slope(field, t, y, 1, y.left.space.weighted(left)), active, y.right.rows))
    return [left, _orthonormal(y.right, outside(1, right * transfer(found[..., :width], right.device)))]


def _finite(block: Tensor, active: Tensor | None, rows: Rows | None = None) -> Tensor:
    """A field that fails here fails again in the step, which can say why."""
    if active is None and block.is_cpu and tall.is_finite(block, rows):
        return block
    good = torch.isfinite(block)
    return torch.where(good if active is None else good & transfer(active, block.device)[..., None, None], block, 0)


def _projector(basis: Basis, in_use: Tensor) -> Tensor:
    return in_use @ in_use.mH @ basis.gram


def _orthonormal(basis: Basis, block: Tensor) -> Tensor:
    """From nearly orthogonal columns of any length. Zero columns stay zero."""
    block = tall.scaled(block, 1 / tall.lengths(block, basis.rows))
    gram = basis.space.gram(block)
    squares = gram.diagonal(dim1=-2, dim2=-1).real.detach()
    shift = torch.where(squares == 0, 1, 16 * torch.finfo(squares.dtype).eps * squares)
    upper = torch.linalg.cholesky_ex(gram + shift.diag_embed(), upper=True).L
    return tall.times(block, tall.invert_triangular(upper))


def enrich_basis(
    field: MatrixField, t: float, h: float, y: MatrixFactors, active: Tensor | None, in_use: Directions, null: Tensor
) -> MatrixFactors:
    """The same Y, with its ``null`` directions chosen for a step of length ``h`` around ``t``.

    They are the ranges of F(Y), then of F at a predictor that has moved along F(Y), and so on, until all are filled or
    the field shows no more.
    """
    predictor, rate = y, torch.finfo(y.core.dtype).eps ** 0.6 / h
    with torch.no_grad():  # A solution of low rank comes here at every step, so two probes look first.
        if normal_directions(field, t, y, rate, 2, active, in_use) is None:
            return y
    while room := int(null.sum(-1).max()):
        fresh = normal_directions(field, t, predictor, rate, min(room + 4, _MOST_PROBES), active, in_use, room)
        if fresh is None:
            break
        counts = predictor.left.rows.max((fresh[0] != 0).any(-2).int()).sum(-1, keepdim=True)
        places = null.cumsum(-1) * (null.cumsum(-1) <= counts)
        if not places.any():
            break
        null, bases = null & (places == 0), []
        for side, basis in enumerate((predictor.left, predictor.right)):
            selector = places[..., None, :] == torch.arange(1, fresh[side].shape[-1] + 1, device=null.device)[:, None]
            selector = transfer(selector, basis.device).to(y.core.dtype)
            filled = tall.add_times(tall.times(basis.vectors, in_use[side]), fresh[side], selector)
            new, in_use[side] = basis.space.factor(filled)
            bases.append(new)
        predictor = predictor.expressed_in(*bases)
        if null.any():
            predictor = _moved(field, t, h / 2, predictor, in_use, active)
    return y.expressed_in(predictor.left, predictor.right)


def _moved(
    field: MatrixField, t: float, h: float, y: MatrixFactors, in_use: Directions, active: Tensor | None
) -> MatrixFactors:
    """An Euler step within the active directions, cut short where the field is stiff."""
    change = h * _finite(field.core(y.left, y.right)(t, y.core), active)
    change = _projector(y.left, in_use[0]) @ change @ transfer(_projector(y.right, in_use[1]), change.device).mT
    size, reach = (tall.safe_norm(y._replace(core=x).euclidean_core()) for x in (y.core, change))
    limited = (4 * reach > size) & (size > 0)
    return y._replace(core=y.core + change * torch.where(limited, size / torch.where(limited, 4 * reach, 1), 1))
