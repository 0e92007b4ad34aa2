"""The terms of a field on a tree, with coefficients that are constant during one step."""

import copy
import itertools
import math
from functools import lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...backends import draws
from ...backends.placement import cast
from ...backends.rows import Rows
from ...fields.base import overrides
from ...fields.coefficient import LowRankTerm, Source
from ...fields.terms import ModeOperators, Opaque, Term, Varying, evaluate, fitted, replace_rules, rule_name, weight_at
from ...fields.train_operator import OperatorTrain
from ...operators import Operator
from ...states.trees import TreeTensor, algebra
from ...states.trees.isometries import Nodes
from ...states.trees.topology import Topology
from ...support import checks
from ...support.cache import TensorCache
from ...support.errors import ConvergenceWarning, warn
from ...support.memory import require_memory
from ..capabilities import CAPABILITIES, require
from .canonical import CanonicalTree
from .interpolation import Interpolation

_MOST_SCHEDULES, _PROBES = 4, 3
_POINTS, _TOLERANCE = (3, 6, 12, 24), 1e-2
_ROUGH = 0.1  # The tolerance with the most points. A kink meets it, and a jump does not.


class Network(NamedTuple):
    """The rule of a multiplier or, if ``is_source``, of a source, as nodes on the tree of the state."""

    nodes: Nodes
    is_source: bool


class TreeTerms:
    """The ``terms`` of a field on states like ``y``, from ``start`` to ``end``. Each rule is a `Network` or is dense.

    Terms with one function of t share their contractions. Operators and arrays that depend on t are interpolated
    between as many Gauss points as they need. So are the functions once there are many, which keeps the cost of a sweep
    linear in the number of modes. ``time_independent`` tells whether the terms serve other steps too.
    """

    def __init__(self, terms: list[Term], y: CanonicalTree, start: float, end: float) -> None:
        self.y, self.shape, self.start, self.time_independent = y, y.shape, start, True
        self.end, self._rules = end, dict[int, Interpolation]()
        self.terms = [part for term in replace_rules(terms, self._unwrap) for part in self._convert(term)]
        if end is not start and len({term.schedules for term in self.terms}) > _MOST_SCHEDULES + 1:
            self._interpolate_weights()

    def _unwrap(self, term: Term) -> list[Term] | None:
        """A subclass that changes only how a term restricts itself to a matrix is that term on a tree."""
        if isinstance(term.rule, Opaque) and not overrides(term.rule.field, "forward"):
            return term.rule.field._lower_to_terms(len(self.shape))
        return None

    def _interpolate(self, term: Term) -> list[Term]:
        """The term at enough times of the step to interpolate its operators and arrays."""
        self.time_independent = False
        if self.end is self.start:
            return [self._frozen(term, self.start)]
        for count in _POINTS:
            rule = self._rules.setdefault(count, Interpolation(self.start, self.end, count))
            frozen = [_with_own_data(self._frozen(term, t), term) for t in rule.times]
            fits = partial(rule.fits, [self._probe(x) for x in frozen], lambda t: self._probe(self._frozen(term, t)))
            if fits(_TOLERANCE if count < _POINTS[-1] else _ROUGH):
                break
        else:
            cause = "an operator or array of the field changes too fast within a step to be interpolated"
            warn(f"{cause}; reduce dt, or give the times of its jumps to solve as jumps=", ConvergenceWarning)
        return [x._replace(schedules=(*x.schedules, share)) for x, share in zip(frozen, rule.shares, strict=True)]

    def _probe(self, term: Term) -> Tensor:
        """One row of a few numbers for each operator and array of a frozen term, which change when it does."""
        like, rows = self.y.nodes[0], []
        with torch.no_grad():
            for x in term.operators():
                noise = _noise(x.size, like.dtype, like.device)
                rows.append((noise.flip(0) * x.multiply(noise)).sum(0))
            if isinstance(term.rule, OperatorTrain):
                noises = (_noise(x.numel(), like.dtype, like.device) for x in term.rule.cores)
                rows += [x.flatten() @ noise for x, noise in zip(term.rule.cores, noises, strict=True)]
            elif term.rule is not None:
                nodes = list(term.rule.nodes)
                for node in self.y.topology.mode_nodes:
                    nodes[node] = torch.tensordot(_noise(len(nodes[node]), like.dtype, like.device).mT, nodes[node], 1)
                diagonal = [torch.arange(_PROBES, device=like.device)] * len(self.shape)
                rows.append(algebra.entries(self.y.topology, nodes, diagonal))
        return torch.stack(rows)

    def _interpolate_weights(self) -> None:
        """Let all terms share three functions of t, if those give every weight. If not, each keeps its own."""
        rule = self._rules.setdefault(_POINTS[0], Interpolation(self.start, self.end, _POINTS[0]))
        like, schedules = self.y.nodes[0], list({term.schedules: None for term in self.terms if term.schedules})
        self.time_independent = False

        def weights(t: float) -> Tensor:
            return torch.stack([like.new_ones(1) * fitted(as_scalar(weight_at(x, t)), like) for x in schedules])

        values = [weights(t) for t in rule.times]
        if rule.fits(values, weights, _TOLERANCE):
            rows = {x: row for row, x in enumerate(schedules)}
            timed, self.terms = [x for x in self.terms if x.schedules], [x for x in self.terms if not x.schedules]
            for term, (value, share) in itertools.product(timed, zip(values, rule.shares, strict=True)):
                self.terms.append(
                    term._replace(weight=term.weight * value[rows[term.schedules], 0], schedules=(share,))
                )

    def _convert(self, term: Term) -> list[Term]:
        term, rule = term._replace(weight=fitted(as_scalar(term.weight), self.y.nodes[0])), term.rule
        if rule is not None and not isinstance(rule, LowRankTerm | OperatorTrain):
            return [self._dense(term)]
        if term.varying or (isinstance(rule, LowRankTerm) and not rule._is_constant):
            return self._interpolate(term)
        return [self._frozen(term, self.start)]

    def _frozen(self, term: Term, t: float) -> Term:
        term = term.at(t, self.shape)
        if any(x.batch for x in term.operators()):
            raise _not_an_ensemble()
        if term.rule is None:
            return term
        if isinstance(term.rule, OperatorTrain):
            term.rule.check(self.shape)
            if self.y.topology != Topology.train(len(self.shape)):
                cause = "TrainOperator needs a TensorTrain, but the state is another tree"
                raise ValueError(f"{cause}; use Kronecker terms")
            return term._replace(before={}, rule=term.rule.between(term.before, term.after, self.y.nodes[0]), after={})
        nodes = self._nodes(term.rule, t)
        if not isinstance(term.rule, Source):
            return term._replace(rule=Network(nodes, False))
        for node, size in zip(self.y.topology.mode_nodes, self.shape, strict=True):
            nodes[node] = nodes[node].expand(size, *nodes[node].shape[1:])
        nodes = self.y.kind.of_nodes(self.y.topology, nodes).along(term.after).nodes if term.after else nodes
        return term._replace(before={}, rule=Network(nodes, True), after={})

    def _nodes(self, field: Any, t: float) -> Nodes:
        tree, like = field.at(t), self.y.nodes[0]
        if not isinstance(tree, TreeTensor) or tree.topology != self.y.topology:
            raise ValueError(
                f"field: {field.name} must be a {self.y.kind.__name__} with the tree and modes of the state"
            )
        if tree.batch:
            raise _not_an_ensemble()
        if any(m not in (1, n) for m, n in zip(tree.shape, self.shape, strict=True)):
            cause = f"field: {field.name} has shape {tree.shape}"
            raise ValueError(f"{cause}; it must match {tuple(self.shape)} or have 1s")
        checks.check_matches(tree.parts()[0], f"field: {field.name}", like, "the state", device=False)
        return [cast(x, like) for x in tree.nodes]

    def _dense(self, term: Term) -> Term:
        self.time_independent, like, name = False, self.y.nodes[0], rule_name(term.rule)
        if name in CAPABILITIES:
            require(name, self.y, "the state")
        what = f"{name} forms the dense {tuple(self.shape)} tensor, which"
        instead = "Write the field with the terms of the library, such as Kronecker, Polynomial and Pointwise."
        require_memory(4 * math.prod(self.shape), like.dtype, like.device, what, instead)
        rule = partial(evaluate, [Term(term.before, term.rule, term.after)], modes=len(self.shape))
        return Term(rule=rule if term.before or term.after else term.rule, weight=term.weight, schedules=term.schedules)


def _with_own_data(frozen: Term, term: Term) -> Term:
    """A function of time may refill and return one tensor, while the values at several times are needed together."""

    def renew(operators: ModeOperators, given: ModeOperators) -> ModeOperators:
        return {k: _copy_buffers(x) if isinstance(given[k], Varying) else x for k, x in operators.items()}

    rule = frozen.rule
    if isinstance(rule, Network) and not term.rule._is_constant:  # type: ignore[union-attr]
        rule = rule._replace(nodes=[x.clone() for x in rule.nodes])
    return frozen._replace(before=renew(frozen.before, term.before), rule=rule, after=renew(frozen.after, term.after))


def _copy_buffers(module: Any) -> Any:
    other = copy.copy(module)
    other._buffers = {name: None if x is None else x.clone() for name, x in module._buffers.items()}
    other._modules = {name: None if x is None else _copy_buffers(x) for name, x in module._modules.items()}
    if isinstance(module, Operator):
        other.cache = TensorCache()
    return other


def _not_an_ensemble() -> ValueError:
    return ValueError("field has batch dimensions, but the state is a single tree; make it an ensemble with .expand")


def as_scalar(weight: complex | Tensor) -> complex | Tensor:
    if isinstance(weight, Tensor) and weight.numel() > 1:
        raise _not_an_ensemble()
    return weight.reshape(()) if isinstance(weight, Tensor) else weight


@lru_cache(64)
def _noise(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return draws.normal((size,), Rows.whole(size), dtype.to_real(), _PROBES).to(device, dtype)
