"""The check of a term's restrictions against its dense form."""

import dataclasses
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...backends import draws, tall
from ...backends.rows import Rows
from ...bases.basis import Basis
from ...fields.base import Field, Scaled, Sum, lower, restrict_terms
from ...fields.terms import evaluate
from ...sketches import default_sketch
from ...states.lowrank import LowRank
from ...support.control.modes import precise
from .format import check_fit


def parts_to_check(field: Field) -> list[Field]:
    """The parts of ``field``, and then ``field`` itself. In their sum, a large part could hide a small one's error."""
    parts = list(field.terms) if isinstance(field, Sum) else [field.field] if isinstance(field, Scaled) else []
    return [*(term for part in parts for term in parts_to_check(part)), field]  # type: ignore[arg-type]


def _random(rows: int, columns: int, like: Tensor, seed: int) -> Tensor:
    first, second = (draws.normal((seed, k), Rows.whole(rows), like.dtype, columns).to(like.device) for k in (0, 1))
    return (first + 1j * second if like.is_complex() else first) / rows**0.5


@precise
def check_on_matrix(field: Field, y: LowRank, t: float, rtol: float) -> None:
    check_fit(field, y := y.gather(), "y", placed=False)
    y = y.truncate(min(max(y.rank, 3), *y.shape[-2:]))
    state, rank = y.factored(), y.rank
    for oblique in (False, True):
        bases = []
        for side, old in enumerate((state.left, state.right)):
            skew = tall.identity(rank, y.core) * (0.7 + 0.6 * side) + 0.4 * _random(rank, rank, y.core, side).triu()
            # A little of everything else, since an operator may vanish or be symmetric on the state's own span.
            vectors = (old.vectors + 0.05 * _random(old.rows.total, rank, y.core, side + 2)) @ skew
            sketch = default_sketch(old.rows.total, rank, side, y.dtype, y.device) if oblique else None
            bases.append(Basis(vectors, dataclasses.replace(old.space, sketch=sketch, oblique=oblique)))
        left, right = bases
        core, size = state.core_in(left, right), y.norm()[..., None, None]
        core = core + 0.05 * torch.where(size == 0, 1, size) * _random(rank, rank, y.core, 4)
        for term in parts_to_check(field):
            value = evaluate(lower(term, 2), t, left.vectors @ core @ right.vectors.mT, 2)
            k_slope, l_slope = right.coordinates(value.mT).mT, left.coordinates(value).mT
            name, compare = type(term).__name__, partial(_compare, value=value, rtol=rtol, oblique=oblique)
            for near, far, small, slope in (left, right, core, k_slope), (right, left, core.mT, l_slope):
                method = f"restrict_factor for the {'KL'[near.side]} substep (moving.side = {near.side})"
                compare(f"{name}.{method}", partial(_find_slope, term, near, far, t, small, False), slope)
            slope = left.coordinates(k_slope)
            compare(f"{name}.restrict_core", partial(_find_slope, term, left, right, t, core, True), slope)


def _find_slope(term: Field, first: Basis, second: Basis, t: float, core: Tensor, is_core: bool) -> Tensor:
    equation = restrict_terms(first, second, lower(term, 2), is_core)
    return equation(t, core.clone() if is_core else first.vectors @ core)


def _compare(
    name: str, restricted: Callable[[], Tensor], expected: Tensor, value: Tensor, rtol: float, oblique: bool
) -> None:
    if not torch.isfinite(value).all():
        cause = f"forward is not finite near y, so {name} cannot be checked"
        raise ValueError(f"{cause}; pass a state well inside its domain")
    try:
        found = restricted()
    except RuntimeError as error:
        raise ValueError(f"{name} fails where forward does not: {error}") from error
    if found.shape[-2:] != expected.shape[-2:]:
        raise ValueError(f"{name} gives the shape {tuple(found.shape)}; it must be {tuple(expected.shape)}")
    gap, size = tall.safe_norm(found - expected), tall.safe_norm(expected) + 1e-3 * tall.safe_norm(value)
    if not (gap <= rtol * size).all():
        cure = "The vectors are not orthonormal (see frozen.cholesky), and small matrices act transposed"
        if oblique:
            cure = "Take coordinates with frozen.coordinates and frozen.restrict, which serve every projection"
        projection = "oblique" if oblique else "orthogonal"
        cause = f"{name} differs from forward by {(gap / size).max():.1e} under the {projection} projection"
        raise ValueError(f"{cause}. {cure}")
