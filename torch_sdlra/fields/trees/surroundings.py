"""A field, restricted to the frames around any node or bond of a tree."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ...states.trees.topology import Topology
from ..restricted import Contracted, Restricted
from .layers import Frame, Layer

Edge = tuple[int, int]


class Surroundings:
    """Holds the frame of each node toward a neighbour. Its environments are computed when they are first needed."""

    def __init__(self, topology: Topology, layers: list[Layer], known: dict[Edge, list[Any]] | None = None) -> None:
        self.topology, self.layers = topology, layers
        self.frames: dict[Edge, Frame] = {}
        self.known = {**(known or {}), (-1, 0): [layer.top for layer in layers]}

    def place(self, node: int, toward: int, frame: Frame) -> None:
        self.frames[node, toward] = frame
        self.known.pop((node, toward), None)

    def environments(self, node: int, toward: int) -> list[Any]:
        """Of each layer, for all that lies behind ``node`` as seen from its neighbour."""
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
                frame, around = self.frames.pop((start, end)), self._around(start, end)
                self.known[start, end] = [
                    x.environment(start, frame, y) for x, y in zip(self.layers, around, strict=True)
                ]
        return self.known[node, toward]

    def _around(self, node: int, but: int | None = None) -> list[Sequence[Any]]:
        """For each layer, the environments of the node's bonds."""
        none = [None] * len(self.layers)
        sides = (none if other == but else self.environments(other, node) for other in self.topology.bonds[node])
        return list(zip(*sides, strict=True))

    def images(self, node: int, toward: int, tensor: Tensor) -> list[Tensor]:
        axis, around = self.topology.bonds[node][toward], self._around(node, toward)
        return [layer.images(node, axis, tensor, x) for layer, x in zip(self.layers, around, strict=True)]

    def at_node(self, node: int, shape: Sequence[int]) -> Contracted:
        around = self._around(node)
        return self._joined(lambda k, products: self.layers[k].at_node(node, around[k], shape, products))

    def at_bond(self, node: int) -> Contracted:
        """Between ``node`` and its parent."""
        parent = self.topology.parents[node]
        lower, upper = self.environments(node, parent), self.environments(parent, node)
        return self._joined(lambda k, products: self.layers[k].at_bond(lower[k], upper[k], products))

    def _joined(self, restrict: Callable[[int, bool], Restricted]) -> Contracted:
        def parts(products: bool) -> list[Restricted]:
            return [layer.timed(restrict(k, products)) for k, layer in enumerate(self.layers)]

        each, kinds = parts(False), [layer.kind for layer in self.layers]
        linear = Restricted.sum([part for part, kind in zip(each, kinds, strict=True) if kind == "linear"])
        whole = Restricted.sum(each) if set(kinds) != {"linear"} else linear
        return Contracted(whole, None if "general" in kinds else linear, lambda: Restricted.sum(parts(True)))
