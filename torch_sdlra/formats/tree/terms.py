"""The terms of a field on a tree, with coefficients that are constant during one step."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from ...backends.placement import cast
from ...fields.base import overrides
from ...fields.coefficient import LowRankTerm, Source
from ...fields.terms import Opaque, Term, Weight, evaluate, fitted, replace_rules, rule_name, weight_at
from ...states.trees import TreeTensor
from ...states.trees.isometries import Nodes
from ...support import checks
from ...support.clock import Time
from ...support.memory import require_memory
from ..capabilities import CAPABILITIES, require
from .canonical import CanonicalTree

_GAUSS = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15))
_MOST_SCHEDULES = 4


class Network(NamedTuple):
    """The rule of a multiplier or, if ``is_source``, of a source, as nodes on the tree of the state."""

    nodes: Nodes
    is_source: bool


class TreeTerms:
    """The ``terms`` of a field on states like ``y``, from ``start`` to ``end``. Each rule is a `Network` or is dense.

    Terms with one function of t share their contractions. Operators and arrays that depend on t are interpolated
    between three Gauss points. So are the functions once there are many, which keeps the cost of a sweep linear in the
    number of modes. ``time_independent`` tells whether the terms serve other steps too.
    """

    def __init__(self, terms: list[Term], y: CanonicalTree, start: Time, end: Time) -> None:
        self.y, self.shape, self.start, self.time_independent = y, y.shape, start, True
        length = end - start
        points = _GAUSS if end is not start else _GAUSS[:1]
        self._points = [(start + x * length, partial(_lagrange, x, points, start, length)) for x in points]
        self.terms = [part for term in replace_rules(terms, self._unwrap) for part in self._convert(term)]
        if len({term.schedules for term in self.terms}) > _MOST_SCHEDULES + 1:
            self.terms = [part for term in self.terms for part in self._interpolate_weight(term)]

    def _unwrap(self, term: Term) -> list[Term] | None:
        """A subclass that changes only how a term restricts itself to a matrix is that term on a tree."""
        if isinstance(term.rule, Opaque) and not overrides(term.rule.field, "forward"):
            return term.rule.field._lower_to_terms(len(self.shape))
        return None

    def _interpolate(self, make: Callable[[Time], Term]) -> list[Term]:
        self.time_independent = False
        terms = [(make(t), share) for t, share in self._points]
        return [term._replace(schedules=(*term.schedules, share)) for term, share in terms]

    def _interpolate_weight(self, term: Term) -> list[Term]:
        def frozen(t: Time) -> Term:
            return term._replace(
                weight=term.weight * fitted(as_scalar(weight_at(term.schedules, t)), self.y.nodes[0]), schedules=()
            )

        return self._interpolate(frozen) if term.schedules else [term]

    def _convert(self, term: Term) -> list[Term]:
        term, rule = term._replace(weight=fitted(as_scalar(term.weight), self.y.nodes[0])), term.rule
        if rule is not None and not isinstance(rule, LowRankTerm):
            return [self._dense(term)]
        if term.varying or (rule is not None and not rule._is_constant):
            return self._interpolate(partial(self._frozen, term))
        return [self._frozen(term, self.start)]

    def _frozen(self, term: Term, t: Time) -> Term:
        term = term.at(t, self.shape)
        if any(x.batch for x in (*term.before.values(), *term.after.values())):
            require("an ensemble", self.y, "the state")
        if term.rule is None:
            return term
        nodes = self._nodes(term.rule, t)
        if not isinstance(term.rule, Source):
            return term._replace(rule=Network(nodes, False))
        for node, size in zip(self.y.topology.mode_nodes, self.shape, strict=True):
            nodes[node] = nodes[node].expand(size, *nodes[node].shape[1:])
        nodes = self.y.kind.of_nodes(self.y.topology, nodes).along(term.after).nodes if term.after else nodes
        return term._replace(before={}, rule=Network(nodes, True), after={})

    def _nodes(self, field: Any, t: Time) -> Nodes:
        tree, like = field.at(t), self.y.nodes[0]
        if not isinstance(tree, TreeTensor) or tree.topology != self.y.topology:
            raise ValueError(
                f"field: {field.name} must be a {self.y.kind.__name__} with the tree and modes of the state"
            )
        if any(m not in (1, n) for m, n in zip(tree.shape, self.shape, strict=True)):
            raise ValueError(
                f"field: {field.name} has shape {tree.shape}; it must match {tuple(self.shape)} or have 1s"
            )
        checks.check_matches(tree.parts()[0], f"field: {field.name}", like, "the state")
        return [cast(x, like) for x in tree.nodes]

    def _dense(self, term: Term) -> Term:
        self.time_independent, like, name = False, self.y.nodes[0], rule_name(term.rule)
        if name in CAPABILITIES:
            require(name, self.y, "the state")
        what = f"{name} forms the dense {tuple(self.shape)} tensor, which"
        instead = "Write the field as a sum of Kronecker, Hadamard, Source and Dependent terms."
        require_memory(4 * math.prod(self.shape), like.dtype, like.device, what, instead)
        rule = partial(evaluate, [Term(term.before, term.rule, term.after)], modes=len(self.shape))
        return Term(rule=rule if term.before or term.after else term.rule, weight=term.weight, schedules=term.schedules)


def as_scalar(weight: Weight) -> Weight:
    if isinstance(weight, Tensor) and weight.numel() > 1:
        require("an ensemble", CanonicalTree, "the state")
    return weight.reshape(()) if isinstance(weight, Tensor) else weight


def _lagrange(node: float, nodes: tuple[float, ...], start: Time, length: Time, t: Time) -> Time:
    return math.prod(((t - start) / length - other) / (node - other) for other in nodes if other != node)
