"""A field at one state: its value, and the inner product of the state with that value."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..fields.base import Field, as_field, evaluate_at_state, lower
from ..fields.dependent import HeldField
from ..fields.members import field_of_member
from ..orthogonalize.padding import negligible
from ..states.formats import as_state
from ..states.lowrank import LowRank
from ..states.trees import TreeTensor
from ..states.trees.members import members_of, stack_results
from ..states.trees.shapes import as_matrix
from ..support import checks
from ..support.cache import assume_unchanged
from ..support.control.modes import precise
from ..support.errors import Breakdown
from .capabilities import require
from .matrix.format import MATRIX, check_fit, matrix_field
from .protocol import format_of
from .tree.canonical import CanonicalTree
from .tree.environments import Environments
from .tree.projection import project_terms
from .tree.terms import TreeTerms
from .tree.values import is_taken_as_tree
from .tree.weighted import scale_field


def _each_member(function: Callable[[Field, TreeTensor], Any], field: Field, y: TreeTensor) -> Any:
    results = [function(field_of_member(field, y.ndim, x), y[x.index]) for x in members_of(y.batch)]
    return stack_results(results, y.batch)


@evaluate_at_state.register(LowRank)
@evaluate_at_state.register(TreeTensor)
@precise
def _(y: Any, field: Field, t: Any, tol: float | None = None) -> Any:
    t, tol = checks.real(t, "t"), negligible(y.dtype) if tol is None else checks.positive(tol, "tol", zero=True)
    with assume_unchanged():
        held = HeldField(field, y._modes, lambda term: term.at(t, y))
        if isinstance(y, TreeTensor) and y.batch:
            return _each_member(lambda own, member: own(t, member, tol=tol), held, y)
        if isinstance(y, TreeTensor) and y._is_weighted:
            return y._unscaled(scale_field(held, y)(t, y._scaled(), tol=tol))
        terms = lower(held, y._modes)
        if not isinstance(y, LowRank) and y.ndim > 2:
            return format_of(y).evaluate(terms, t, CanonicalTree.adopt(y), tol)
        matrix = y if isinstance(y, LowRank) else as_matrix(y.topology, y.nodes)
        check_fit(field, matrix, "y", placed=False)
        try:
            value = MATRIX.evaluate(terms, t, matrix.factored(), tol).truncate(tol=tol)
        except Breakdown:
            raise ValueError("field is not finite at y; check its terms and their domains") from None
        return value if matrix is y else CanonicalTree.adopt(y).with_matrix(value).to_public()


@precise
def expectation(field: Any, y: LowRank | TreeTensor, t: float = 0.0) -> Tensor:
    """⟨y, field(t, y)⟩, such as the energy for a Hamiltonian, from the factors alone. It costs about one evaluation.

    Args:
        field: a `Field`, or a function ``f(t, A)``.
        y: a matrix or a tree. The inner product has its weights.
        t: the time.

    Returns:
        A scalar tensor, or one number for each member of an ensemble.
    """
    field, t, y = as_field(field), checks.real(t, "t"), as_state(y, "y")
    require("expectation", y, "y")
    with assume_unchanged():
        if isinstance(y, TreeTensor) and (y.batch or y._is_weighted):
            held = HeldField(field, y.ndim, lambda term: term.at(t, y))
            if y.batch:
                return _each_member(lambda own, member: expectation(own, member, t), held, y)
            return expectation(scale_field(held, y), y._scaled(), t)
        if isinstance(y, LowRank) or y.ndim == 2:
            matrix = y if isinstance(y, LowRank) else as_matrix(y.topology, y.nodes)
            check_fit(field, matrix, "y", placed=False)
            state = matrix.factored()
            slope = state._replace(core=matrix_field(field, y, t).core(state.left, state.right)(t, state.core))
            return (state.euclidean_core().conj() * slope.euclidean_core()).sum((-2, -1))
        tree, held = CanonicalTree.adopt(y), HeldField(field, y.ndim, lambda term: term.at(t, y))
        if any(is_taken_as_tree(x, y.shape) for x in lower(held, y.ndim)):
            return y.inner(held(t, y))
        terms = project_terms(TreeTerms(lower(held, y.ndim), tree, t, t).terms, tree, t)
        around, root = Environments.of_rooted(tree, terms), tree.nodes[0]
        block = root.flatten(1)
        return (block.conj() * around.at_node(0, root.shape)(t, block)).sum()
