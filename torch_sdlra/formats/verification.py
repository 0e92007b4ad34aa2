"""The check of a field against its dense form, on every format."""

import math
from typing import Any

import torch

from ..fields.base import Field
from ..fields.dependent import HeldField
from ..fields.members import field_of_member
from ..fields.system import as_equation, check_pairing
from ..states.formats import as_state
from ..states.lowrank import LowRank
from ..states.system import SystemState
from ..states.trees.members import members_of
from ..states.trees.shapes import as_matrix
from ..support import checks
from ..support.cache import assume_unchanged
from ..support.memory import require_memory
from .matrix.verification import check_on_matrix, parts_to_check
from .tree.verification import check_on_tree


@torch.no_grad()
def check_field(field: Any, y: Any, t: float = 0.37, rtol: float | None = None) -> None:
    """Raise ValueError if a term acts on the factors of a state otherwise than its ``forward`` does on dense arrays.

    On a matrix it tries the K, L and S equations, in skewed bases and under both projections, which tests
    `restrict_factor` and `restrict_core`. On a tree it tries the equation of every node, and the value as a tree. It
    forms dense arrays, so use a small grid.

    Args:
        field: a `Field`, or a `System`, whose low-rank unknowns are then checked.
        y: a state near which to check, of any format.
        t: the time at which to check.
        rtol: by default 1e-8, or 1e-3 in single precision. A term that approximates, as ``Pointwise(fn, samples)``
            does, needs a larger one.
    """
    field, y, t = as_equation(field), as_state(y, "y"), checks.real(t, "t")
    check_pairing(field, y, "y")
    default = 1e-8 if y.dtype.to_real() == torch.float64 else 1e-3
    rtol = default if rtol is None else checks.positive(rtol, "rtol")
    with assume_unchanged():
        pairs = [(field.field(k, t, y), x) for k, x in y.states.items()] if isinstance(y, SystemState) else [(field, y)]
        for own, state in pairs:
            require_memory(8 * math.prod(state.shape), y.dtype, y.device, "check_field", "Use a smaller grid.")
            _check_state(own, state, t, rtol)


def _check_state(field: Field, y: Any, t: float, rtol: float) -> None:
    if isinstance(y, LowRank):
        check_on_matrix(field, y, t, rtol)
    elif y.ndim == 2:
        for member in members_of(y.batch):
            own = field_of_member(field, 2, member) if y.batch else field
            check_on_matrix(own, as_matrix(y.topology, member.of_state(y).nodes), t, rtol)
    else:
        for part in parts_to_check(field):
            held = HeldField(part, y.ndim, lambda term: term.at(t, y))
            for member in members_of(y.batch):
                own = field_of_member(held, y.ndim, member) if y.batch else held
                check_on_tree(own, type(part).__name__, member.of_state(y), t, rtol)
