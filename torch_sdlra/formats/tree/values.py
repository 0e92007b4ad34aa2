"""The value of a field at a tree, as a tree."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...fields import Closure, Pointwise, SelfConsistent
from ...fields.base import checked_result
from ...fields.polynomial import Powers
from ...fields.terms import EntrywiseFunction, EntrywiseProduct, Term, fitted, weight_at
from ...fields.train_operator import OperatorTrain
from ...states.trees import TreeTensor, approximation
from ...states.trees.topology import Topology
from ...support.control.clock import as_time
from ...support.control.modes import call_user
from ...support.errors import ConvergenceWarning, warn
from . import moments
from .canonical import CanonicalTree
from .terms import Network, TreeTerms, as_scalar
from .ttno import apply_ttno, build_ttno

_WIDEST_SUM, _HINTS = 4, 8
LARGEST_DENSE = 2**20  # Entrywise terms form a tensor of up to so many entries, which is exact and faster.
_ENTRYWISE = Powers | Pointwise | EntrywiseProduct | EntrywiseFunction


def is_taken_as_tree(term: Term, shape: Sequence[int]) -> bool:
    """Whether ``term`` is nonlinear, and its value is found without the dense tensor."""
    arguments = term.rule.arguments if isinstance(term.rule, EntrywiseProduct | EntrywiseFunction) else []
    if any(is_taken_as_tree(x, shape) for terms in arguments for x in terms):
        return True
    large = math.prod(shape) > LARGEST_DENSE
    return isinstance(term.rule, SelfConsistent | Closure) or (large and isinstance(term.rule, _ENTRYWISE))


def evaluate(terms: list[Term], t: float, y: CanonicalTree, tol: float) -> TreeTensor:
    """The sum is truncated as it grows, so its cost is linear in the number of terms."""
    state, nonlinear = y.to_public(), [x for x in terms if is_taken_as_tree(x, y.shape)]
    parts = TreeTerms([x for x in terms if not is_taken_as_tree(x, y.shape)], y, t, t).terms
    parts += [x.at(t, y.shape) for x in nonlinear]
    parts = [x._replace(weight=fitted(as_scalar(x.weight * weight_at(x.schedules, t)), y.nodes[0])) for x in parts]
    summands = _join_products(y.topology, [x for x in parts if x.rule is None])
    summands += [x for x in parts if x.rule is not None]
    total, widest = None, _WIDEST_SUM * y.rank
    for x in summands:
        if isinstance(x, Term):
            value = _value(x, t, state, tol) * x.weight
        else:
            value = state.with_nodes(apply_ttno(y.topology, x, state.nodes))
        total = value if total is None else total + value
        if total.rank > widest and x is not summands[-1]:
            total = total.truncate(tol=tol / len(summands))
            widest = max(widest, 2 * total.rank)
    return state * 0.0 if total is None else total.truncate(tol=tol)


def _join_products(topology: Topology, terms: list[Term]) -> list[Any]:
    """Product terms, or in place of several the cores of an operator network that has fewer channels than terms."""
    if len(terms) < 3:
        return list(terms)
    cores = build_ttno(topology, terms)
    most = _WIDEST_SUM * (2 if max(len(x.counts) for x in cores) <= 3 else 1)
    if max(max(x.counts) for x in cores) <= min(most, len(terms) - 1):
        return [cores]
    return _join_products(topology, terms[: len(terms) // 2]) + _join_products(topology, terms[len(terms) // 2 :])


def _value(term: Term, t: float, y: TreeTensor, tol: float) -> Any:
    if term.rule is None:
        return y.along(term.before)
    if isinstance(term.rule, Network):
        array = y.with_nodes(term.rule.nodes)
        return array if term.rule.is_source else (array * y.along(term.before)).along(term.after)
    if isinstance(term.rule, OperatorTrain):
        cores = (torch.einsum("aijb,pjq->apibq", *pair) for pair in zip(term.rule.cores, y.parts(), strict=True))
        return y.unchecked(y.topology, [x.flatten(3).flatten(0, 1) for x in cores])
    if is_taken_as_tree(term, y.shape):
        return _nonlinear_value(term.rule, t, y.along(term.before), tol).along(term.after)
    dense = y.dense()
    return y._like(checked_result(call_user(term.rule, as_time(t), dense), dense, "field(t, A)"), tol)


@functools.singledispatch
def _nonlinear_value(rule: Any, t: float, y: TreeTensor, tol: float) -> TreeTensor:
    """The value of a rule that `is_taken_as_tree`. Unless its class has registered another, it acts entry by entry."""
    return _by_cross(functools.partial(rule.__call__, as_time(t)), [y], tol)


_nonlinear_value.register(SelfConsistent, moments.self_consistent_value)
_nonlinear_value.register(Closure, moments.closure_value)


@_nonlinear_value.register
def _(rule: EntrywiseProduct | EntrywiseFunction, t: float, y: TreeTensor, tol: float) -> TreeTensor:
    arguments = [evaluate(terms, t, CanonicalTree.adopt(y), tol) for terms in rule.arguments]
    return _by_cross(getattr(rule, "fn", torch.mul), arguments, tol)


@torch.no_grad()
def _locate_features(y: TreeTensor) -> Tensor:
    """Random points at which ``y`` is large, or its parts beyond the ranks 1, 2, 4 and so on."""
    generator = torch.Generator(y.device).manual_seed(0)
    parts = [y, *(y - y.truncate(2**k) for k in range((y.rank - 1).bit_length()))]
    drawn = [x.draw(_HINTS, generator, squared=True) for x in parts if x.norm() > 0]
    return torch.cat(drawn) if drawn else torch.zeros(0, y.ndim, dtype=torch.int64, device=y.device)


def _by_cross(fn: Callable[..., Tensor], arguments: list[TreeTensor], tol: float) -> TreeTensor:
    """``fn`` of the entries of some trees, by cross approximation. It warns if that misses ``tol`` by far."""
    first = arguments[0]

    def entries(*indices: Tensor) -> Tensor:
        values = [x.entries(*indices) for x in arguments]
        return checked_result(call_user(fn, *values), values[0], "fn(X)")

    formula = approximation.TreeFormula(entries, first.shape, first.device, 0, [*map(_locate_features, arguments)])
    nodes, error = approximation.cross(first.topology, formula, None, tol, 0)
    if error > max(100 * tol, torch.finfo(first.dtype).eps ** 0.5):
        cause = "a nonlinear term has no accurate approximation of low rank on this tree"
        warn(f"{cause}; smooth its function, or order the modes so that neighbours interact", ConvergenceWarning)
    return first.with_nodes(nodes)
