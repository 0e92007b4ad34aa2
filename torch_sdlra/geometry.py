"""The maps, projectors and residuals of sketched DLRA, in factored form.

Θ and Ω are the sketches of the rows and of the columns; None stands for the identity. With a structured
field nothing here forms an m × n array.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .backends import tall
from .backends.placement import transfer
from .backends.rows import Rows
from .bases.basis import Basis, Space
from .bases.factors import MatrixFactors
from .formats.matrix import tangent
from .formats.matrix.coefficients import source_of
from .formats.matrix.format import matrix_field
from .sketches import Sketch
from .states.lowrank import LowRank
from .support import checks, linalg
from .support.control.modes import precise


class Velocities(NamedTuple):
    """The time derivatives of a `LowRank`'s three factors."""

    left: Tensor
    core: Tensor
    right: Tensor


def _refuse_weights(y: LowRank) -> None:
    if any(y.metrics):
        cause = "y has weights, but this map is that of the Euclidean theory"
        raise ValueError(f"{cause}; pass LowRank(y.left, y.core, y.right)")


def _root(gram: Tensor, power: float) -> Tensor:
    values, vectors = linalg.eigh(gram)
    if (values[..., 0] <= values[..., -1] * torch.finfo(values.dtype).eps).any():
        cause = "y has a factor that is rank-deficient, or whose sketch is"
        raise ValueError(f"{cause}; use y.truncate() or a larger sketch")
    return (vectors * values[..., None, :] ** power) @ vectors.mH


def _gram(block: Tensor, rows: Rows, sketch: Sketch | None) -> Tensor:
    if sketch is None:
        return rows.sum(tall.inner(block, block))
    sketched = sketch(block)
    return sketched.mH @ sketched


@precise
def phi(y: LowRank) -> LowRank:
    """φ: the same matrix with orthonormal factors, U = P (PᴴP)^(-1/2) and V = W (WᴴW)^(-1/2)."""
    return phi_inverse(y, None, None)


@precise
def phi_inverse(y: LowRank, theta: Sketch | None, omega: Sketch | None) -> LowRank:
    """φ⁻¹: the same matrix with sketch-orthonormal factors, P = U ((ΘU)ᴴΘU)^(-1/2) and W alike."""
    _refuse_weights(y)
    first, second = _gram(y.left, y.partition[0], theta), _gram(y.right, y.partition[1], omega)
    core = _root(first, 0.5) @ y.core @ transfer(_root(second, 0.5), y.device)
    return LowRank.unchecked(y.left @ _root(first, -0.5), core, y.right @ _root(second, -0.5), y.partition)


@precise
def distortion(sketch: Sketch, block: Tensor) -> Tensor:
    """The least ε with (1 − ε)‖x‖² ≤ ‖Θx‖² ≤ (1 + ε)‖x‖² for all x in the range of ``block``."""
    block = checks.as_matrix(block, "block")
    basis = Space(0, sketch.rows).span(block).vectors
    return (linalg.svdvals(_gram(basis, sketch.rows, sketch)) - 1).abs().amax(-1)


@precise
def tangent_projection(y: LowRank, Z: Any, theta: Sketch | None = None, omega: Sketch | None = None) -> LowRank:
    """Z, a matrix or a `LowRank`, projected onto the tangent space at ``y``: obliquely if there are sketches."""
    return projected_field(source_of(Z, y, "Z"), 0.0, y, theta, omega)


@precise
def projected_field(
    field: Any, t: float, y: LowRank, theta: Sketch | None = None, omega: Sketch | None = None
) -> LowRank:
    """The tangent projection of F(t, Y): the velocity of DLRA, or with sketches that of oblique DLRA."""
    return tangent.tangent(matrix_field(field, y, t), t, tangent.with_oblique_projection(y.factored(), theta, omega))


def _velocities(field: Any, t: float, y: LowRank, theta: Sketch | None, omega: Sketch | None) -> Velocities:
    _refuse_weights(y)
    left, core, right = y.factors()
    bases = (Basis(left, Space(0, y.partition[0])), Basis(right.conj().resolve_conj(), Space(1, y.partition[1])))
    state = tangent.with_oblique_projection(MatrixFactors(bases[0], core, bases[1]), theta, omega)
    inverse, singular = torch.linalg.inv_ex(core)
    if singular.any():
        raise ValueError("y has a singular core, where the factor equations do not exist; use y.truncate(tol=1e-12)")
    k, l_ = (tangent.slope(matrix_field(field, y, t), t, state, side) for side in (0, 1))
    moved_right = tangent.outside(state.right, l_) @ transfer(inverse, l_.device).mT
    return Velocities(
        tangent.outside(state.left, k) @ inverse, state.left.coordinates(k), moved_right.conj().resolve_conj()
    )


@precise
def classical_equations(field: Any, t: float, y: LowRank) -> Velocities:
    """The factor equations of Koch and Lubich, for orthonormal factors."""
    for name, factor, rows in zip(("left", "right"), (y.left, y.right), y.partition, strict=True):
        gap = _gram(factor, rows, None) - tall.identity(factor.shape[-1], factor)
        if gap.abs().max() > torch.finfo(y.dtype).eps ** 0.5:
            raise ValueError(f"y.{name} is not orthonormal; pass phi(y), or use orthogonal_equations")
    return _velocities(field, t, y, None, None)


@precise
def orthogonal_equations(field: Any, t: float, y: LowRank) -> Velocities:
    """The factor equations of orthogonal sketch DLRA, in the gauge PᴴṖ = 0, for any factors of full rank."""
    return _velocities(field, t, y, None, None)


@precise
def oblique_equations(field: Any, t: float, y: LowRank, theta: Sketch | None, omega: Sketch | None) -> Velocities:
    """The factor equations of oblique sketch DLRA, in the gauge (ΘP)ᴴΘṖ = 0."""
    return _velocities(field, t, y, theta, omega)


@precise
def oblique_residual(field: Any, t: float, y: LowRank, theta: Sketch | None, omega: Sketch | None) -> LowRank:
    """The oblique velocity less the classical one, which is the oblique projection of the perpendicular residual.

    It vanishes exactly when the sketches leave that residual orthogonal to the tangent space.
    """
    return tangent.oblique_excess(matrix_field(field, y, t), t, y.factored(), theta, omega)


@precise
def perpendicular_residual(field: Any, t: float, y: LowRank, rank: int | None = None, seed: int = 0) -> LowRank:
    """The part of F(t, Y) that is orthogonal to the tangent space, by a range finder with ``rank`` probes.

    It is exact if the residual has at most that rank. The default is 3r + 8.
    """
    rank = None if rank is None else checks.integer(rank, "rank")
    return tangent.perpendicular(matrix_field(field, y, t), t, y.factored(), rank, seed)


@precise
def compatibility(field: Any, t: float, y: LowRank, k: int, seed: int = 0) -> Tensor:
    """η at ``y``: the distance of the perpendicular residual from its best approximation of rank ``k``.

    A problem is (η, r, k)-compatible if this stays below η near its solution. What lies beyond the range
    finder's reach is estimated from 32 fresh probes, to about 15%.
    """
    _refuse_weights(y)
    k, state = checks.integer(k, "k", least=0), y.factored()
    residual = perpendicular_residual(field, t, y, 3 * y.rank + 2 * k + 8, seed)
    probes = tangent.gaussian_probes(state.right, 32, seed + 1, alike=True)
    missed = tangent.perpendicular_times(matrix_field(field, y, t), t, state, 0, probes) - residual @ probes.conj()
    unseen = state.left.rows.sum(tall.squared_norms(missed))
    return (residual.singular_values()[..., k:].square().sum(-1) + unseen).sqrt()
