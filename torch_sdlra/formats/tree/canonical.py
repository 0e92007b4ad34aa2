"""The working form of a tree."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...backends import tall
from ...backends.buffers import needs_grad
from ...states.lowrank import LowRank
from ...states.trees import isometries
from ...states.trees.isometries import Nodes, unfold
from ...states.trees.tensor import TreeTensor
from ...states.trees.topology import Topology


@dataclass(eq=False)
class CanonicalTree:
    """Each node but the root is an isometry toward the root, which is the orthogonality centre.

    ``environments`` holds projected terms and their environments in these nodes, which the next sweep reuses. If
    ``spare`` is given, that sweep first enriches the nodes, as `CentredTree._enrich` describes.
    """

    kind: type[TreeTensor]
    topology: Topology
    nodes: Nodes
    environments: tuple[Any, dict[tuple[int, int], Any]] | None = None
    spare: int | None = None
    _format = "tree"

    @classmethod
    def adopt(cls, y: TreeTensor) -> "CanonicalTree":
        """From any nodes. Isometries that a step has made are taken over bit for bit."""
        topology, nodes = y.topology, [x.resolve_conj().contiguous() for x in y.nodes]
        ranks = [1, *y.ranks]
        if ranks != topology.admissible(y.shape, ranks):
            nodes = y.truncate(y.ranks).nodes
        elif needs_grad(*nodes) or not _are_isometries(nodes[1:]):
            nodes = isometries.rooted(topology, nodes, careful=True)
        return cls(type(y), topology, [x.contiguous() for x in nodes])

    @property
    def rank(self) -> int:
        return max(x.shape[-1] for x in self.nodes)

    @property
    def shape(self) -> list[int]:
        return [len(self.nodes[node]) for node in self.topology.mode_nodes]

    def parts(self) -> tuple[Tensor, ...]:
        return tuple(self.nodes)

    def rebuilt(self, parts: Sequence[Tensor], environments: Any = None) -> "CanonicalTree":
        return CanonicalTree(self.kind, self.topology, [x.contiguous() for x in parts], environments)

    def __getattr__(self, name: str) -> Any:
        if name in ("left", "core", "right"):
            raise ValueError(f"this integrator's advance reads y.{name} and so needs a LowRank, but y is a tree")
        raise AttributeError(name)

    def forget(self) -> None:
        self.environments = None

    def to_public(self) -> TreeTensor:
        return self.kind.of_nodes(self.topology, self.nodes)

    def with_matrix(self, y: LowRank) -> "CanonicalTree":
        """The inverse of `as_matrix`."""
        factors = y.left, y.right.conj().resolve_conj()
        if len(self.topology) == 2:
            nodes = [(y.left @ y.core)[..., None], factors[1]]
            return self.rebuilt(isometries.rooted(self.topology, nodes, careful=True))
        core, factors = (y.core, factors) if self.topology.modes[1] == 0 else (y.core.mT, factors[::-1])
        return self.rebuilt(isometries.rooted(self.topology, [core[..., None], *factors], careful=True))


def _are_isometries(nodes: Nodes) -> bool:
    grams = [tall.inner(unfold(x, -1), unfold(x, -1)) for x in nodes]
    gaps = torch.stack([(gram - tall.identity(len(gram), gram)).abs().max() for gram in grams])
    return bool(gaps.max() <= 256 * torch.finfo(nodes[0].dtype).eps)
