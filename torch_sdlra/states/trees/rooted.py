"""A tree as the integrators see it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...blocks import tall
from ...blocks.buffers import recording
from ...support import ahead
from ..lowrank import LowRank
from . import frames
from .frames import Nodes, unfold
from .tensor import TreeTensor
from .topology import Topology


@dataclass(eq=False)
class Rooted:
    """Each node but the root is an orthonormal frame. ``memory`` is what a step leaves for the next to reuse."""

    kind: type[TreeTensor]
    topology: Topology
    nodes: Nodes
    memory: Any = None

    @classmethod
    def adopt(cls, y: TreeTensor) -> Rooted:
        """From any nodes. Frames that a step has made are taken over bit for bit."""
        topology, nodes = y.topology, [x.resolve_conj().contiguous() for x in y.nodes]
        ranks = [1, *y.ranks]
        if ranks != topology.admissible(y.shape, ranks):
            nodes = y.truncate(y.ranks).nodes
        elif recording(*nodes) or not _are_frames(nodes[1:]):
            nodes = frames.rooted(topology, nodes, careful=True)
        return cls(type(y), topology, [x.contiguous() for x in nodes])

    @property
    def rank(self) -> int:
        return max(x.shape[-1] for x in self.nodes)

    @property
    def shape(self) -> list[int]:
        return [len(self.nodes[node]) for node in self.topology.homes]

    def parts(self) -> tuple[Tensor, ...]:
        return tuple(self.nodes)

    def rebuilt(self, parts: Sequence[Tensor], memory: Any = None) -> Rooted:
        return Rooted(self.kind, self.topology, [x.contiguous() for x in parts], memory)

    def forget(self) -> None:
        self.memory = None

    def published(self) -> TreeTensor:
        return self.kind.of_nodes(self.topology, self.nodes)

    def with_matrix(self, y: LowRank) -> Rooted:
        """The inverse of `as_matrix`."""
        factors = y.left, y.right.conj().resolve_conj()
        if len(self.topology) == 2:
            return self.rebuilt(frames.rooted(self.topology, [(y.left @ y.core)[..., None], factors[1]], careful=True))
        core, factors = (y.core, factors) if self.topology.modes[1] == 0 else (y.core.mT, factors[::-1])
        return self.rebuilt(frames.rooted(self.topology, [core[..., None], *factors], careful=True))


def as_matrix(topology: Topology, nodes: Nodes) -> LowRank:
    """A tree with two modes."""
    root, *leaves = nodes
    if len(leaves) == 1:
        left, core, right = root[..., 0], tall.identity(root.shape[1], root), leaves[0]
    else:
        left, right = (nodes[node] for node in topology.homes)
        core = root[..., 0] if topology.modes[1] == 0 else root[..., 0].mT
    return LowRank.unchecked(left, core, right.conj().resolve_conj())


def _are_frames(nodes: Nodes) -> bool:
    bound = 256 * torch.finfo(nodes[0].dtype).eps
    grams = ahead.read(*(tall.inner(unfold(x, -1), unfold(x, -1)) for x in nodes))
    return all(np.abs(gram - np.eye(len(gram))).max() <= bound for gram in grams)
