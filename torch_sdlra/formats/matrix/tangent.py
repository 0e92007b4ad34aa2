"""The parts of a field that lie in the tangent space of a state, and perpendicular to it."""

import torch
from torch import Tensor

from ...backends import draws, tall
from ...backends.placement import transfer
from ...bases.basis import Basis, Space
from ...bases.factors import MatrixFactors
from ...equations.local import LocalEquation
from ...sketches import Sketch
from ...states.lowrank import LowRank
from ...support import linalg
from ...support.errors import Breakdown
from .field import MatrixField
from .values import LowRankValue

_SPARE_PROBES, _FEW_TERMS = 4, 3


def with_oblique_projection(y: MatrixFactors, theta: Sketch | None, omega: Sketch | None) -> MatrixFactors:
    """``y`` with the oblique projection on each side that has a sketch."""
    bases = []
    for basis, sketch in ((y.left, theta), (y.right, omega)):
        if sketch is not None:
            sketch.check(basis.vectors, "y")
        bases.append(basis.with_space(Space(basis.side, basis.rows, sketch, oblique=True, metric=basis.space.metric)))
    return MatrixFactors(bases[0], y.core, bases[1])


def slope_equation(field: MatrixField, y: MatrixFactors, side: int, test: Tensor | None = None) -> LocalEquation:
    moving, frozen = y.bases(side)
    return field.factor(moving, frozen if test is None else frozen.tested_by(test))


def slope(field: MatrixField, t: float, y: MatrixFactors, side: int, test: Tensor | None = None) -> Tensor:
    """The slope of K or L; or, given ``test``, F(Y)·conj(test) for side 0 and F(Y)ᵀ·conj(test) for side 1."""
    return slope_equation(field, y, side, test)(t, y.factor(side))


def outside(basis: Basis, block: Tensor) -> Tensor:
    return tall.combine(block, (-1, tall.times(basis.vectors, basis.coordinates(block))))


def tangent(field: MatrixField, t: float, y: MatrixFactors) -> LowRank:
    """K̇ Vᵀ + P (L̇ − its part in V)ᵀ."""
    left = tall.join(slope(field, t, y, 0), y.left.vectors)
    right = tall.join(y.right.vectors, outside(y.right, slope(field, t, y, 1)))
    return LowRank.beside(y, left, tall.identity(left.shape[-1], left), right)


def gaussian_probes(basis: Basis, count: int, *key: int, alike: bool = False) -> Tensor:
    """Gaussian columns with E[Z Zᵀ] = I, or the identity if that is no wider. An ensemble's differ unless ``alike``."""
    rows, like = basis.rows, basis.vectors
    if count >= rows.total:
        probes = rows.take(tall.identity(rows.total, like))
    else:
        batch = torch.Size() if alike else like.shape[:-2]
        probes = draws.normal(key, rows, like.dtype, batch.numel() * count).to(like.device).div_(count**0.5)
        probes = probes.unflatten(-1, (*batch, count)).movedim(0, -2).contiguous()
    return probes.expand(*like.shape[:-2], -1, -1)


def perpendicular_times(field: MatrixField, t: float, y: MatrixFactors, side: int, block: Tensor) -> Tensor:
    moving, frozen = y.bases(side)
    return outside(moving, slope(field, t, y, side, frozen.space.weighted(outside(frozen, block))))


def perpendicular(field: MatrixField, t: float, y: MatrixFactors, rank: int | None = None, seed: int = 0) -> LowRank:
    """F(t, Y) less its tangent part, by a range finder with ``rank`` probes."""
    probes = gaussian_probes(y.right, rank or 3 * y.rank + 8, seed, alike=True)
    left = y.left.space.factor(perpendicular_times(field, t, y, 0, probes))[0]
    right = perpendicular_times(field, t, y, 1, left.vectors)
    return LowRank.beside(y, outside(y.left, left.vectors), left.inverse_gram, right)


def whole_value(field: MatrixField, t: float, y: MatrixFactors, tol: float, active: Tensor | None) -> LowRank:
    """F(t, Y) to the relative error ``tol``, by a range finder with ever more probes. Conserved products are exact.

    A few terms that each give their value in factors need no probes.
    """
    is_narrow = len(field.parts) <= _FEW_TERMS and all(x is None or x.has_narrow_value for _, x, _ in field.parts)
    if is_narrow and field.parts and active is None:
        left, right, _ = field.apply_low_rank(t, LowRankValue.of(y.factor(0), y.left, y.right))
        if y.left.rows.sum(left.detach().sum() + transfer(right.detach().sum(), left.device)).isfinite():
            return LowRank.beside(y, left, tall.identity(left.shape[-1], left), right)

    def times(side: int, test: Tensor) -> Tensor:
        block = slope_equation(field, y, side, test).masked(active)(t, y.factor(side))
        if not (finite := tall.are_finite(block)).all():
            raise Breakdown.non_finite(~finite)
        return block

    space, conserved = Space(0, y.left.rows, metric=y.left.space.metric), y.right.space.conserved
    count, floor = 2 * y.rank + 2 * _SPARE_PROBES, max(tol, 16 * torch.finfo(y.core.dtype).eps)
    while True:
        probes = y.right.space.scale_by_metric(gaussian_probes(y.right, count, 0, alike=True), 0.5)
        probes = probes if conserved is None else tall.join(probes, conserved)
        basis, small = space.factor(times(0, probes))
        values = linalg.svdvals((basis.gram_cholesky @ small).detach()[..., :count])
        complete = count >= min(y.left.rows.total, y.right.rows.total)
        if complete or (values[..., -_SPARE_PROBES] <= floor * values[..., 0]).all():
            return LowRank.beside(y, basis.vectors, basis.inverse_gram, times(1, space.weighted(basis.vectors)))
        count *= 2


def oblique_excess(
    field: MatrixField, t: float, y: MatrixFactors, theta: Sketch | None, omega: Sketch | None
) -> LowRank:
    """The oblique tangent part less the orthogonal one."""
    return tangent(field, t, with_oblique_projection(y, theta, omega)) - tangent(field, t, y)
