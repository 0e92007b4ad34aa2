"""Terms, projected onto the isometries of a tree.

A term is contracted with the isometries behind a bond into an environment. From the environments around a node, or on
both sides of a bond, it gives the equation there.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...backends import tall
from ...equations.local import FixedTerm, LocalEquation, Product
from ...fields.base import checked_result
from ...fields.terms import Term, fitted, weight_at
from ...fields.train_operator import OperatorTrain
from ...states.trees import algebra
from ...states.trees.isometries import Nodes, mode_product, unfold
from ...support.control.clock import as_time
from ...support.control.modes import call_user
from .canonical import CanonicalTree
from .junction import Junction, as_block
from .mode_node import Leaf, make_mode_node
from .terms import Network, as_scalar
from .ttno import ID_ABOVE, ID_BELOW, OperatorCore, build_ttno

_WIDEST_JOINED, _SPARSEST = 24, 64


class Isometry(NamedTuple):
    """A node's orthonormal ``tensor`` toward one ``axis``, unfolded as ``block``. Z has the coordinates testᴴ Z."""

    tensor: Tensor
    axis: int
    block: Tensor
    test: Tensor


class ProjectedTerm:
    """``around`` lists the environments of a node's bonds, the parent's last. The one to be computed is None."""

    top: Any
    kind = "linear"

    def __init__(self, y: CanonicalTree, schedules: tuple[Any, ...]) -> None:
        self.topology, self.schedules = y.topology, schedules

    def timed(self, equation: LocalEquation) -> LocalEquation:
        return equation.scheduled(self._weight_at) if self.schedules else equation

    def _weight_at(self, t: float) -> Any:
        return as_scalar(weight_at(self.schedules, t))

    def images(self, node: int, axis: int, tensor: Tensor, around: Sequence[Any]) -> Tensor:
        """Blocks ``(k, rows, columns)`` whose ranges hold that of the field, unfolded at the bond of ``axis``."""
        raise NotImplementedError

    def environment(self, node: int, isometry: Isometry, around: Sequence[Any]) -> Any:
        images = self.images(node, isometry.axis, isometry.tensor, around)
        return torch.bmm(isometry.test.mH.resolve_conj().expand(images.shape[0], -1, -1), images)

    def at_node(self, node: int, around: Sequence[Any], shape: Sequence[int], products: bool) -> LocalEquation:
        """With ``products``, in the form that `Exponential` can split."""
        raise NotImplementedError

    def at_bond(self, lower: Any, upper: Any, products: bool) -> LocalEquation:
        """For the matrix whose rows go with the frame below the bond."""
        raise NotImplementedError


class ProjectedOperator(ProjectedTerm):
    """A sum of `Kronecker` and `Hadamard` terms. An environment holds an r × r matrix for each channel."""

    def __init__(self, y: CanonicalTree, schedules: tuple[Any, ...], cores: list[OperatorCore]) -> None:
        super().__init__(y, schedules)
        like, matrices = y.nodes[0], {}  # type: ignore[var-annotated]
        self.top = tall.identity(2, like)[ID_ABOVE].view(2, 1, 1)
        self.parts = [
            Junction(core) if mode is None else make_mode_node(core, len(x), like, matrices)
            for mode, x, core in zip(y.topology.modes, y.nodes, cores, strict=True)
        ]

    def images(self, node: int, axis: int, tensor: Tensor, around: Sequence[Any]) -> Tensor:
        return self.parts[node].images(axis - tensor.ndim + len(around), tensor, around)

    def environment(self, node: int, isometry: Isometry, around: Sequence[Any]) -> Tensor:
        part = self.parts[node]
        if isinstance(part, Leaf):
            return part.restricted(isometry.block, isometry.test)
        return super().environment(node, isometry, around)

    def at_node(self, node: int, around: Sequence[Any], shape: Sequence[int], products: bool) -> LocalEquation:
        return (self.parts[node].products if products else self.parts[node].equation)(around, shape)

    def at_bond(self, lower: Tensor, upper: Tensor, products: bool) -> LocalEquation:
        if products:
            crossing = (Product(a, b.mT) for a, b in zip(lower[2:], upper[2:], strict=True))
            return LocalEquation([Product(None, upper[ID_BELOW].mT), Product(lower[ID_ABOVE], None), *crossing])
        width = upper.shape[-1]
        first = 2 if width > _WIDEST_JOINED else 0  # Only at a high rank do the identities cost more than a call.
        left, right = lower[first:].permute(1, 2, 0).flatten(1), upper[first:].permute(2, 0, 1).flatten(1)

        def apply(t: float, block: Tensor) -> Tensor:
            total = left @ (block @ right).view(-1, width) if right.shape[1] else torch.zeros_like(block)
            return total.addmm_(lower[ID_ABOVE], block).addmm_(block, upper[ID_BELOW].mT) if first else total

        return LocalEquation(terms=[apply])


class ProjectedSource(ProjectedTerm):
    """A source. An environment holds the coordinates of its subtree."""

    kind = "constant"

    def __init__(self, y: CanonicalTree, schedules: tuple[Any, ...], term: Term) -> None:
        super().__init__(y, schedules)
        assert isinstance(term.rule, Network)
        self.nodes: Nodes = [term.rule.nodes[0] * term.weight, *term.rule.nodes[1:]]
        self.top = y.nodes[0].new_ones(1, 1, 1)

    def _seen(self, node: int, around: Sequence[Any]) -> Tensor:
        tensor = self.nodes[node]
        for axis, environment in enumerate(around, tensor.ndim - len(around)):
            tensor = tensor if environment is None else mode_product(tensor, axis, environment[0])
        return tensor

    def images(self, node: int, axis: int, tensor: Tensor, around: Sequence[Any]) -> Tensor:
        return unfold(self._seen(node, around), axis)[None]

    def at_node(self, node: int, around: Sequence[Any], shape: Sequence[int], products: bool) -> LocalEquation:
        block = as_block(self._seen(node, around), self.topology.modes[node] is not None)
        return LocalEquation(terms=[FixedTerm(block)])

    def at_bond(self, lower: Tensor, upper: Tensor, products: bool) -> LocalEquation:
        return LocalEquation(terms=[FixedTerm(lower[0] @ upper[0].mT)])


class DenseEnvironment(NamedTuple):
    """The basis on one side of a bond and its test vectors, with a row for each point of the ``modes``."""

    modes: list[int]
    trial: Tensor
    test: Tensor


class ProjectedFunction(ProjectedTerm):
    """A function of dense tensors. An environment is the whole basis behind a bond."""

    kind = "general"

    def __init__(self, y: CanonicalTree, schedules: tuple[Any, ...], term: Term, t: float) -> None:
        super().__init__(y, schedules)
        assert term.rule is not None
        self.function = term.rule
        self.weight, self.shape, self.y, self.t = term.weight, y.shape, y, t
        self.top = DenseEnvironment([], *[y.nodes[0].new_ones(1, 1)] * 2)
        self._slope: Tensor | None = None

    def _value(self, t: float, tensor: Tensor) -> Tensor:
        return checked_result(call_user(self.function, as_time(t), tensor), tensor, "field(t, A)") * self.weight

    def _modes(self, node: int | None, around: Sequence[DenseEnvironment | None]) -> list[int]:
        mode = None if node is None else self.topology.modes[node]
        return ([] if mode is None else [mode]) + [k for side in around if side is not None for k in side.modes]

    @staticmethod
    def _spanned(tensor: Tensor, matrices: Sequence[Tensor | None]) -> Tensor:
        for axis, matrix in enumerate(matrices, tensor.ndim - len(matrices)):
            tensor = tensor if matrix is None else mode_product(tensor, axis, matrix)
        return tensor

    def environment(self, node: int, isometry: Isometry, around: Sequence[DenseEnvironment | None]) -> DenseEnvironment:
        others = [n for axis, n in enumerate(isometry.tensor.shape) if axis != isometry.axis]
        trial, test = (
            self._spanned(block.reshape(*others, -1), [*(side[k] for side in around if side is not None), None])  # type: ignore[list-item]
            for k, block in ((1, isometry.block), (2, isometry.test))
        )
        return DenseEnvironment(self._modes(node, around), unfold(trial, -1), unfold(test, -1))

    def images(self, node: int, axis: int, tensor: Tensor, around: Sequence[DenseEnvironment | None]) -> Tensor:
        if self._slope is None:
            self._slope = self._value(self.t, algebra.dense(self.topology, self.y.nodes)).nan_to_num(0, 0, 0)
        near, sides = self._modes(node, around), [side for side in around if side is not None]
        own = [] if self.topology.modes[node] is None else [len(tensor)]
        moved = self._slope.movedim(near, list(range(len(near)))).reshape(*own, *(len(x.test) for x in sides), -1)
        return unfold(self._spanned(moved, [*(side.test.mH for side in sides), None]), -1)[None]

    def _equation(self, modes: list[int], around: Sequence[DenseEnvironment], shape: Sequence[int]) -> LocalEquation:
        sizes, order = [self.shape[mode] for mode in modes], [modes.index(mode) for mode in range(len(modes))]

        def slope(t: float, block: Tensor) -> Tensor:
            whole = self._spanned(block.reshape(shape), [side.trial for side in around])
            value = self._value(t, whole.reshape(sizes).permute(order)).permute(modes).reshape(whole.shape)
            return self._spanned(value, [side.test.mH for side in around]).reshape(block.shape)

        return LocalEquation(terms=[slope])

    def at_node(
        self, node: int, around: Sequence[DenseEnvironment], shape: Sequence[int], products: bool
    ) -> LocalEquation:
        return self._equation(self._modes(node, around), around, shape)

    def at_bond(self, lower: DenseEnvironment, upper: DenseEnvironment, products: bool) -> LocalEquation:
        return self._equation(self._modes(None, [lower, upper]), [lower, upper], (-1, upper.trial.shape[-1]))


def project_for_devices(
    terms: list[Term], y: CanonicalTree, t: float, devices: Sequence[torch.device]
) -> dict[torch.device, list[ProjectedTerm]]:
    """`project_terms` for the state's device, and for the other ``devices`` unless a term needs the dense tensor."""
    found = {y.nodes[0].device: (own := project_terms(terms, y, t))}
    for device in devices if all(x.kind != "general" for x in own) else ():
        if device not in found:
            there = y.rebuilt([x.to(device) for x in y.nodes])
            found[device] = project_terms([_moved(x, there.nodes[0]) for x in terms], there, t)
    return found


def _moved(term: Term, like: Tensor) -> Term:
    rule = term.rule
    if rule is not None:  # A `Network` or an `OperatorTrain`, whose first entry lists its tensors.
        rule = type(rule)([x.to(like.device) for x in rule[0]], *rule[1:])
    return term._replace(rule=rule, weight=fitted(term.weight, like))


def project_terms(terms: list[Term], y: CanonicalTree, t: float) -> list[ProjectedTerm]:
    """Group the linear `TreeTerms` by their functions of time. ``t`` is where a dense term suggests new directions."""
    groups: dict[tuple[Any, ...], list[Term]] = {}
    others: list[ProjectedTerm] = []
    for term in terms:
        if term.rule is not None and not isinstance(term.rule, Network | OperatorTrain):
            others.append(ProjectedFunction(y, term.schedules, term, t))
        elif isinstance(term.rule, Network) and term.rule.is_source:
            others.append(ProjectedSource(y, term.schedules, term))
        else:
            groups.setdefault(term.schedules, []).append(term)
    parts = ((schedules, cores) for schedules, group in groups.items() for cores in _networks(y, group))
    return [*(ProjectedOperator(y, schedules, cores) for schedules, cores in parts), *others]


def _networks(y: CanonicalTree, terms: list[Term]) -> list[list[OperatorCore]]:
    """A node costs the product of its bonds' channels, so terms that share few of them make several networks."""
    cores = build_ttno(y.topology, terms)
    sizes = [(math.prod(x.counts), len(x.entries)) for x in cores if len(x.counts) == 2]
    if len(terms) == 1 or all(size <= _SPARSEST * (_SPARSEST + used) for size, used in sizes):
        return [cores]
    return _networks(y, terms[: len(terms) // 2]) + _networks(y, terms[len(terms) // 2 :])
