"""The shape of a tree network."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ...support import checks


@dataclass(frozen=True)
class Topology:
    """Nodes are numbered from the root, each before its children.

    The tensor of a node has an axis for its mode, if it has one, then one for each child, and last one for its parent,
    which at the root has length 1. A node with a mode has at most one child.
    """

    modes: tuple[int | None, ...]
    children: tuple[tuple[int, ...], ...]

    @staticmethod
    @functools.cache
    def train(count: int) -> "Topology":
        return Topology(tuple(range(count)), (*((k,) for k in range(1, count)), ()))

    @staticmethod
    def nested(tree: Any) -> "Topology":
        """From nested tuples whose leaves are the modes."""
        modes: list[int | None] = []
        children: list[list[int]] = []
        pending = [(tree, -1)]
        while pending:
            item, parent = pending.pop()
            if parent >= 0:
                children[parent].append(len(modes))
            inner = isinstance(item, tuple | list)
            if len(item) < 2 if inner else parent < 0:
                raise ValueError(f"tree is {tree!r}; each of its tuples must join at least two parts")
            pending += [(part, len(modes)) for part in reversed(item)] if inner else []
            modes.append(None if inner else checks.integer(item, "each leaf of tree", least=0))
            children.append([])
        leaves = sorted(mode for mode in modes if mode is not None)
        if leaves != list(range(len(leaves))):
            raise ValueError(f"tree is {tree!r}; it must name each of the modes 0 to {len(leaves) - 1} once")
        return Topology(tuple(modes), tuple(map(tuple, children)))

    def __len__(self) -> int:
        return len(self.modes)

    @cached_property
    def parents(self) -> tuple[int, ...]:
        found = {child: node for node, children in enumerate(self.children) for child in children}
        return tuple(found.get(node, -1) for node in range(len(self)))

    @cached_property
    def mode_nodes(self) -> tuple[int, ...]:
        """The node of each mode."""
        return tuple(node for _, node in sorted((k, node) for node, k in enumerate(self.modes) if k is not None))

    @cached_property
    def bonds(self) -> tuple[dict[int, int], ...]:
        """For each node, the axis that leads to each neighbour. The root's parent is −1."""
        neighbours = zip(self.modes, self.children, self.parents, strict=True)
        return tuple(
            {k: axis for axis, k in enumerate((*below, up), mode is not None)} for mode, below, up in neighbours
        )

    @cached_property
    def middle(self) -> int:
        """The node whose bond to its parent parts the modes most evenly."""
        counts = [int(mode is not None) for mode in self.modes]
        for node in range(len(self) - 1, 0, -1):
            counts[self.parents[node]] += counts[node]
        return min(range(1, len(self)), key=lambda node: abs(2 * counts[node] - counts[0]))

    @cached_property
    def levels(self) -> tuple[tuple[int, ...], ...]:
        """The nodes by their height above the leaves. No node lies below another of its level."""
        heights = [0] * len(self)
        for node in range(len(self) - 1, 0, -1):
            heights[self.parents[node]] = max(heights[self.parents[node]], heights[node] + 1)
        return tuple(tuple(node for node, x in enumerate(heights) if x == height) for height in range(heights[0] + 1))

    def path(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """The moves from one node to another."""
        descent = []
        while start != end:
            if start > end:
                yield start, (start := self.parents[start])
            else:
                descent.append((self.parents[end], end))
                end = self.parents[end]
        yield from reversed(descent)

    def tour(self, leaves: bool = True) -> Iterator[tuple[int, int]]:
        """The moves that cross each bond down and back up, with or without those of the ``leaves``."""
        stops = [node for node in range(1, len(self)) if leaves or self.children[node]]
        for start, end in zip([0, *stops], [*stops, 0], strict=True):
            yield from self.path(start, end)

    def admissible(self, shape: Sequence[int], wanted: Sequence[int]) -> list[int]:
        """The largest ranks up to ``wanted`` that a tensor of ``shape`` can have. Both lists go by node."""
        ranks, before = [1, *wanted[1:]], None
        while ranks != before:
            before = list(ranks)
            for node in (*range(len(self) - 1, -1, -1), *range(len(self))):
                mode, own = self.modes[node], (*self.children[node], node)
                total = math.prod(ranks[k] for k in own) * (1 if mode is None else shape[mode])
                for k in own:
                    rest = total // ranks[k]
                    ranks[k] = min(ranks[k], rest)
                    total = rest * ranks[k]
        return ranks
