"""A field, restricted to the isometries around any node or bond of a tree."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...backends.buffers import is_large
from ...backends.placement import transfer
from ...equations.local import ContractedEquation, LocalEquation
from ...states.trees.isometries import unfold
from ...states.trees.topology import Topology
from .canonical import CanonicalTree
from .projection import Isometry, ProjectedTerm

Edge = tuple[int, int]


class Environments:
    """Holds the isometry of each node toward a neighbour. Its environments are computed when they are first needed."""

    def __init__(
        self, topology: Topology, terms: list[ProjectedTerm], known: dict[Edge, list[Any]] | None = None
    ) -> None:
        self.topology, self.terms = topology, terms
        self.isometries: dict[Edge, Isometry] = {}
        self.known = {**(known or {}), (-1, 0): [term.top for term in terms]}

    @classmethod
    def of_rooted(cls, y: CanonicalTree, terms: list[ProjectedTerm]) -> "Environments":
        """With the isometries of ``y`` toward its root, under the orthogonal projection."""
        self = cls(y.topology, terms)
        for node, tensor in enumerate(y.nodes[1:], 1):
            block = unfold(tensor, -1)
            self.place(node, y.topology.parents[node], Isometry(tensor, tensor.ndim - 1, block, block))
        return self

    def place(self, node: int, toward: int, isometry: Isometry) -> None:
        self.isometries[node, toward] = isometry
        self.known.pop((node, toward), None)

    def environments(self, node: int, toward: int) -> list[Any]:
        """Of each term, for all that lies behind ``node`` as seen from its neighbour."""
        pending = [(node, toward)]
        while pending:
            start, end = pending[-1]
            if (start, end) in self.known:
                pending.pop()
            elif missing := [
                (x, start) for x in self.topology.bonds[start] if x != end and (x, start) not in self.known
            ]:
                pending += missing
            else:
                isometry, around = self.isometries.pop((start, end)), self._around(start, end)
                pairs = zip(self.terms, around, strict=True)
                self.known[start, end] = [x.environment(start, isometry, y) for x, y in pairs]
        return self.known[node, toward]

    def _around(self, node: int, but: int | None = None) -> list[Sequence[Any]]:
        """For each term, the environments of the node's bonds."""
        none = [None] * len(self.terms)
        sides = (none if other == but else self.environments(other, node) for other in self.topology.bonds[node])
        return list(zip(*sides, strict=True))

    def images(self, node: int, toward: int, tensor: Tensor) -> list[Tensor]:
        axis, around = self.topology.bonds[node][toward], self._around(node, toward)
        return [term.images(node, axis, tensor, x) for term, x in zip(self.terms, around, strict=True)]

    def at_node(
        self, node: int, shape: Sequence[int], moved: tuple[list[ProjectedTerm], torch.device] | None = None
    ) -> ContractedEquation:
        """``moved`` gives the same terms on another device, for an equation that is to run there."""
        around, terms = self._around(node), self.terms if moved is None else moved[0]
        if moved is not None:
            around = [[transfer(x, moved[1]) for x in sides] for sides in around]
        large = is_large(math.prod(shape))
        return self._joined(lambda k, products: terms[k].at_node(node, around[k], shape, products), large)

    def at_bond(self, node: int) -> ContractedEquation:
        """Between ``node`` and its parent."""
        parent = self.topology.parents[node]
        lower, upper = self.environments(node, parent), self.environments(parent, node)
        return self._joined(lambda k, products: self.terms[k].at_bond(lower[k], upper[k], products))

    def _joined(self, restrict: Callable[[int, bool], LocalEquation], large: bool = False) -> ContractedEquation:
        def parts(products: bool) -> list[LocalEquation]:
            return [term.timed(restrict(k, products)) for k, term in enumerate(self.terms)]

        each, kinds = parts(False), [term.kind for term in self.terms]
        linear = LocalEquation.sum([part for part, kind in zip(each, kinds, strict=True) if kind == "linear"], large)
        whole = LocalEquation.sum(each, large) if set(kinds) != {"linear"} else linear
        known, timed = None if "general" in kinds else linear, any(term.schedules for term in self.terms)
        return ContractedEquation(whole, known, lambda: LocalEquation.sum(parts(True)), timed)
