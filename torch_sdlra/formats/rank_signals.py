"""Two cheap signs that a rank is too small. Each has false alarms, which the other lacks.

The *ratio* of the last singular value to the first is large for an exact solution of that rank too. The *residual*, the
norm of the field's part outside the tangent space over that of the state, is large for a stiff field too.
"""

from typing import Any

import torch
from torch import Tensor

from ..backends import tall
from ..bases.factors import MatrixFactors
from ..orthogonalize.padding import noise
from ..states.trees import TreeTensor
from ..states.trees.members import members_of
from ..support import linalg
from .matrix.format import matrix_field
from .matrix.tangent import perpendicular_times
from .protocol import StepInterval, to_public
from .system import SystemFactors

_PROBES = 4
_VALUE_TOL = 1e-4


def are_signals_cheap(y: Any) -> bool:
    """Whether they cost a fraction of a step. On a tree, the residual costs several."""
    return all(isinstance(x, MatrixFactors) for x in _unknowns(y).values())


def measure_ratios(y: Any) -> Tensor:
    """One for each member and low-rank unknown of the working state ``y``. A bond at its full rank has the ratio 0."""
    return torch.cat([_ratios(x).flatten() for x in _unknowns(y).values()]).nan_to_num(0, 0, 0)


def measure_signals(field: Any, span: StepInterval, y: Any) -> Tensor:
    """The ratios and the residuals, as two rows, for the state ``y`` at the end of ``span``."""
    t, state, residuals = span.window[1], to_public(y), []
    for name, x in _unknowns(y).items():
        own, public = (field, state) if name is None else (field.field(name, t, state), state[name])
        found = _of_matrix(own, t, x, public) if isinstance(x, MatrixFactors) else _of_tree(own, t, span.length, public)
        residuals.append(found.flatten())
    return torch.stack([measure_ratios(y), torch.cat(residuals).nan_to_num(0, 0, 0)])


def _unknowns(y: Any) -> dict[Any, Any]:
    return y.states if isinstance(y, SystemFactors) else {None: y}


def _ratios(y: Any) -> Tensor:
    if isinstance(y, MatrixFactors):
        values = linalg.svdvals(y.euclidean_core())
        return values[..., -1] / values[..., 0] * (y.rank < min(y.left.rows.total, y.right.rows.total))
    tree = to_public(y)
    members = [tree[x.index] for x in members_of(tree.batch)] if tree.batch else [tree]
    return torch.stack(list(map(_largest_ratio, members)))


def _largest_ratio(y: TreeTensor) -> Tensor:
    wider = y.topology.admissible(y.shape, [1, *(rank + 1 for rank in y.ranks)])[1:]
    bonds = zip(y.singular_values(), y.ranks, wider, strict=True)
    return torch.stack([values[-1] / values[0] * (rank < room) for values, rank, room in bonds]).amax()


def _of_matrix(field: Any, t: float, y: MatrixFactors, public: Any) -> Tensor:
    """From the product with a few random vectors."""
    probes = y.right.space.scale_by_metric(noise(y.right.rows, _PROBES, y.right.vectors))
    probes, sizes = probes.expand(*y.right.vectors.shape[:-2], -1, -1), y.measure().norms
    image = perpendicular_times(matrix_field(field, public, t).two_sided, t, y, 0, probes)
    image = tall.scaled(image, tall.for_members([1 / x if x else 0.0 for x in sizes], image))
    return (y.left.space.gram(image).diagonal(dim1=-2, dim2=-1).real.sum(-1) / _PROBES).sqrt()


def _of_tree(field: Any, t: float, h: float, y: TreeTensor) -> Tensor:
    """From what a truncation cuts off a short Euler step."""
    value, size = field(t, y, tol=_VALUE_TOL), y.norm()
    h = min(h, float((0.01 * size / value.norm()).nan_to_num(h).min()))
    moved = y + value * h
    return moved.truncate(y.ranks).distance(moved) / (h * size)
