"""The value of a field at a tree, as a tree."""

from typing import Any

from ...fields.base import checked_result
from ...fields.terms import Term, weight_at
from ...states.trees import TreeTensor
from ...support.clock import as_time
from ...support.modes import call_user
from .canonical import CanonicalTree
from .terms import Network, TreeTerms, as_scalar

_WIDEST_SUM = 4


def evaluate(terms: list[Term], t: float, y: CanonicalTree, tol: float) -> TreeTensor:
    """The sum is truncated as it grows, so its cost is linear in the number of terms."""
    state, parts = y.to_public(), TreeTerms(terms, y, t, t).terms
    total, widest = None, _WIDEST_SUM * y.rank
    for term in parts:
        value = _value(term, t, state, tol) * term.weight * as_scalar(weight_at(term.schedules, t))
        total = value if total is None else total + value
        if total.rank > widest:
            total = total.truncate(tol=tol / len(parts))
            widest = max(widest, 2 * total.rank)
    return state * 0.0 if total is None else total.truncate(tol=tol)


def _value(term: Term, t: float, y: TreeTensor, tol: float) -> Any:
    if term.rule is None:
        return y.along(term.before)
    if isinstance(term.rule, Network):
        array = y.with_nodes(term.rule.nodes)
        return array if term.rule.is_source else (array * y.along(term.before)).along(term.after)
    dense = y.dense()
    return y._like(checked_result(call_user(term.rule, as_time(t), dense), dense, "field(t, A)"), tol)
