"""Terms that depend on moments, on a tree. Its last modes are the columns of a matrix, and the others its rows.

The moments are dense arrays over the rows, as a density over space is.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...backends.placement import cast
from ...backends.rows import Rows
from ...fields import Closure, SelfConsistent
from ...fields.closure import first_column_mode
from ...operators import Axis
from ...states.trees import TreeTensor
from ...support import checks
from ...support.memory import require_memory


def _spread(vector: Tensor, y: TreeTensor, modes: range, tol: float) -> TreeTensor:
    """A vector over some ``modes``, as a tree in which the others have length 1."""
    checks.check_finite(vector, "the value of the field")
    dense = cast(vector, y.nodes[0]).reshape([n if k in modes else 1 for k, n in enumerate(y.shape)])
    return y._like(dense, tol)


def _moments(y: TreeTensor, weights: Tensor, tol: float) -> tuple[Tensor, range, range]:
    """``(rows, k)`` moments for ``(columns, k)`` weights, and the modes of the rows and of the columns."""
    first = first_column_mode(len(weights), y.shape)
    rows, columns = range(first), range(first, y.ndim)
    count, instead = math.prod(y.shape[:first]), "Write the term with Dependent, whose rule can keep them in low rank."
    require_memory(4 * count * weights.shape[1], y.dtype, y.device, "the array of the moments", instead)
    ones = {k: y.nodes[0].new_ones(y.shape[k]) for k in columns}
    sums = ((y * _spread(w, y, columns, tol)).contract(ones, keepdim=True) for w in weights.unbind(1))
    return torch.stack([x.dense().flatten() for x in sums], -1), rows, columns


def _on_one_mode(column_operator: Any, shape: Sequence[int], columns: range) -> dict[int, Any]:
    if len(columns) == 1:
        return {columns[0]: column_operator}
    if isinstance(column_operator, Axis) and column_operator.grid == tuple(shape[columns[0] :]):
        return {columns[column_operator.axis]: column_operator.operator}
    raise ValueError(f"field: on this tree, each operator of SelfConsistent must be an Axis of {shape[columns[0] :]}")


def self_consistent_value(rule: SelfConsistent, t: float, y: TreeTensor, tol: float) -> TreeTensor:
    moments, rows, columns = _moments(y, rule._column(), tol)
    pairs = zip(rule._bind_response(Rows.whole(len(moments)))(t, moments), rule._operators, strict=True)
    parts = (_spread(x, y, rows, tol) * y.along(_on_one_mode(op, y.shape, columns)) for x, op in pairs)
    return functools.reduce(lambda total, part: (total + part).truncate(tol=tol), parts)


def closure_value(rule: Closure, t: float, y: TreeTensor, tol: float) -> TreeTensor:
    moments, rows, columns = _moments(y, rule._columns(), tol)
    value = rule._value(t, moments, Rows.whole(len(moments)))
    pairs = zip((value.left @ value.core).unbind(1), value.right.conj().unbind(1), strict=True)
    parts = (_spread(a, y, rows, tol) * _spread(b, y, columns, tol) for a, b in pairs)
    return functools.reduce(lambda total, part: (total + part).truncate(tol=tol), parts)
