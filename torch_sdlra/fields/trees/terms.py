"""A field on a tree as a flat list of terms, for the length of one step."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from ...operators import Operator
from ...states.trees import TreeTensor
from ...states.trees.frames import Nodes
from ...states.trees.rooted import Rooted, as_matrix
from ...support import checks
from ...support.memory import require_memory
from ..algebra import Scaled, Sum
from ..base import Field, as_field
from ..closure import Closure
from ..hadamard import Hadamard
from ..linear import Linear
from ..quadratic import Quadratic
from ..restricted import Weight, fitted
from ..self_consistent import SelfConsistent
from ..source import Source
from .dependent import Dependent
from .kronecker import Kronecker, Sequential

Schedule = Callable[[float], Weight]
_GAUSS = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15))
_MOST_SCHEDULES = 4


class Term(NamedTuple):
    """weight · Π schedules(t) times one of: after(factor * before(X)), a source, or function(t, X) on dense tensors."""

    before: Mapping[int, Operator] = {}
    factor: Nodes | None = None
    after: Mapping[int, Operator] = {}
    source: Nodes | None = None
    function: Field | None = None
    weight: Weight = 1.0
    schedules: tuple[Schedule, ...] = ()


def weight_at(schedules: tuple[Schedule, ...], t: float) -> Any:
    return math.prod(_scalar(schedule(t)) for schedule in schedules)


def _scalar(weight: Any) -> Weight:
    if isinstance(weight, Tensor) and weight.numel() > 1:
        raise ValueError(f"field: a weight has shape {tuple(weight.shape)}, but a tree makes no ensemble; use a scalar")
    return weight.reshape(()) if isinstance(weight, Tensor) else weight


class Terms:
    """The ``terms`` of ``field`` on states like ``y``, from ``start`` to ``end``.

    Terms with one function of t share their contractions. What else depends on t is interpolated between three Gauss
    points, and so are all such functions once there are many, which keeps the cost of a sweep linear in the modes.
    `Dependent` terms see ``y``; those that do not predict for themselves see ``midpoint()``, if that is given.
    ``lasting`` tells whether the terms serve other steps too.
    """

    def __init__(
        self, field: Field, y: Rooted, start: float, end: float, midpoint: Callable[[], Rooted] | None = None
    ) -> None:
        self.y, self.shape, self.start, self.length, self.midpoint = y, y.shape, start, end - start, midpoint
        self.lasting = True
        self._schedules: dict[int, Schedule] = {}
        points = _GAUSS if self.length else _GAUSS[:1]
        self._points = [(start + x * self.length, partial(_lagrange, x, points, start, self.length)) for x in points]
        self.terms = self._of(field)
        if len({term.schedules for term in self.terms}) > _MOST_SCHEDULES + 1:
            self.lasting, self.terms = False, [part for term in self.terms for part in self._interpolated(term)]

    def _interpolated(self, term: Term) -> list[Term]:
        return [
            term._replace(weight=term.weight * weight_at(term.schedules, t), schedules=(share,))
            for t, share in self._points
            if term.schedules
        ] or [term]

    def _at_times(self, make: Callable[[float], Term], varying: bool) -> list[Term]:
        self.lasting = self.lasting and not varying
        return [make(t)._replace(schedules=(share,)) for t, share in self._points] if varying else [make(self.start)]

    def _of(self, field: Any) -> list[Term]:
        forward = type(field).forward  # A subclass with a value of its own is a dense function.
        if forward is Sum.forward:
            return [term for part in field.terms for term in self._of(part)]
        if forward is Scaled.forward and callable(field.weight):
            schedule = self._schedules.setdefault(id(field.weight), field.weight_at)
            return [term._replace(schedules=(*term.schedules, schedule)) for term in self._of(field.field)]
        if forward is Scaled.forward:
            weight = fitted(_scalar(field.weight_at(0.0)), self.y.nodes[0])
            return [term._replace(weight=term.weight * weight) for term in self._of(field.field)]
        if forward is Kronecker.forward:
            return self._at_times(lambda t: Term(field.at(t, self.shape)), field.varying)
        if forward in (Hadamard.forward, Source.forward):
            role = "source" if forward is Source.forward else "factor"
            varying = not isinstance(field.matrix, TreeTensor)
            return self._at_times(lambda t: Term(**{role: self._nodes(field, t, role)}), varying)  # type: ignore[arg-type]
        if forward is Dependent.forward:
            self.lasting = False
            y = self.y if field.predict is not None or self.midpoint is None else self.midpoint()
            return self._of(field.at(self.start + self.length / 2, y.published(), self.length / 2))
        if forward is Sequential.forward:
            outers, inners = self._of(field.outer), self._of(field.inner)
            terms = [self._composed(outer, inner) for outer in outers for inner in inners]
            if not any(isinstance(x, Dependent) for x in field.outer.modules()) and None not in terms:
                return [term for term in terms if term is not None]
        return [self._dense(field)]

    def _nodes(self, field: Any, t: float, role: str) -> Nodes:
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
        nodes = [fitted(x, like) for x in tree.nodes]
        for node, size in zip(tree.topology.homes, self.shape, strict=True):
            if role == "source" or len(self.shape) == 2:
                nodes[node] = nodes[node].expand(size, *nodes[node].shape[1:])  # type: ignore[union-attr]
        return nodes  # type: ignore[return-value]

    def _composed(self, outer: Term, inner: Term) -> Term | None:
        """None unless ``outer`` is linear and the result stays in the format."""
        if outer.source or outer.function or inner.function or (outer.factor and (inner.factor or inner.source)):
            return None
        both: dict[str, Any] = {"weight": outer.weight * inner.weight, "schedules": outer.schedules + inner.schedules}
        if inner.source:
            return Term(source=self.y.kind.of_nodes(self.y.topology, inner.source).along(outer.before).nodes, **both)
        if inner.factor:
            return inner._replace(after=_chained(outer.before, inner.after), **both)
        return outer._replace(before=_chained(outer.before, inner.before), **both)

    def _dense(self, field: Field) -> Term:
        for module in field.modules():
            if isinstance(module, Linear | SelfConsistent | Closure | Quadratic):
                raise ValueError(
                    f"field: {type(module).__name__} acts on a LowRank; on a tree use Kronecker, Hadamard, Source "
                    "and Dependent"
                )
        like, what = self.y.nodes[0], f"{type(field).__name__} forms the dense {tuple(self.shape)} tensor, which"
        instead = "Write the field as a sum of Kronecker, Hadamard, Source and Dependent terms."
        require_memory(4 * math.prod(self.shape), like.dtype, like.device, what, instead)
        return Term(function=field)


def _lagrange(node: float, nodes: tuple[float, ...], start: float, length: float, t: float) -> float:
    return math.prod(((t - start) / length - other) / (node - other) for other in nodes if other != node)


def _chained(outer: Mapping[int, Operator], inner: Mapping[int, Operator]) -> dict[int, Operator]:
    return {**inner, **{mode: x @ inner[mode] if mode in inner else x for mode, x in outer.items()}}


def matrix_field(terms: list[Term], y: Rooted) -> Field:
    """The terms of a tree with two modes, for the matrix that it is."""
    parts = []
    for term in terms:
        part: Field = Linear(term.before.get(0), term.before.get(1))
        if term.function or term.source:
            part = Source(as_matrix(y.topology, term.source)) if term.source else as_field(term.function)
        elif term.factor:
            product = Hadamard(as_matrix(y.topology, term.factor))
            part = product @ part if term.before else product
            part = Linear(term.after.get(0), term.after.get(1)) @ part if term.after else part
        part = part * term.weight
        parts.append(part * partial(_at_time, term.schedules) if term.schedules else part)
    return Sum(parts)


def _at_time(schedules: tuple[Schedule, ...], t: Tensor) -> Any:
    return weight_at(schedules, float(t))
