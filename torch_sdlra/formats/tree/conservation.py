"""Linear functionals Y ↦ ⟨W, Y⟩ on a tree, for trees W."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...backends import tall
from ...backends.placement import cast
from ...states.trees import TreeTensor
from ...states.trees.isometries import Nodes, mode_product, unfold
from ...states.trees.topology import Topology
from ...support import linalg


class Coordinates:
    """The coordinates of each W's branches in the frames of a state, which are given from the leaves up.

    They leave out the scale of each branch, so a long tree cannot overflow.
    """

    def __init__(self, weights: Sequence[TreeTensor], topology: Topology, like: Tensor) -> None:
        self._topology, self._weights = topology, [[cast(x.detach(), like) for x in w.nodes] for w in weights]
        self._below: dict[int, list[Tensor]] = {}
        self.log_scales = like.real.new_zeros(len(weights), 1)

    @classmethod
    def of(cls, weights: Sequence[TreeTensor], topology: Topology, nodes: Nodes) -> "Coordinates":
        """In `rooted` nodes."""
        self = cls(weights, topology, nodes[0])
        for node in range(len(nodes) - 1, 0, -1):
            self.place(node, unfold(nodes[node], -1))
        return self

    def blocks(self, node: int) -> list[Tensor]:
        """Each W's branch at ``node`` in the frames below it, unfolded toward the parent."""
        tensors = [nodes[node] for nodes in self._weights]
        for child in self._topology.children[node]:
            axis = self._topology.bonds[node][child]
            tensors = [mode_product(x, axis, small) for x, small in zip(tensors, self._below[child], strict=True)]
        return [unfold(x, -1) for x in tensors]

    def place(self, node: int, frame: Tensor) -> None:
        smalls = [tall.inner(frame, block) for block in self.blocks(node)]
        peaks = [tall.peaks(x.detach()) for x in smalls]
        self._below[node] = [x / peak for x, peak in zip(smalls, peaks, strict=True)]
        self.log_scales = self.log_scales + torch.cat(peaks).log()

    def gradients(self, log_scales: Tensor | float = 0.0) -> Tensor:
        """The rows whose products with the flattened root are the functionals, divided by exp(``log_scales``)."""
        return torch.cat(self.blocks(0), -1).mH * (self.log_scales - log_scales).exp()


def restore_values(weights: Sequence[TreeTensor], topology: Topology, before: Nodes, after: Nodes) -> Nodes:
    """The `rooted` nodes ``after``, with the least change of the root that gives the functionals of ``before``."""
    old, new = (Coordinates.of(weights, topology, nodes) for nodes in (before, after))
    wanted, gradients = old.gradients(old.log_scales), new.gradients(old.log_scales)
    defects = wanted @ before[0].reshape(-1, 1) - gradients @ after[0].reshape(-1, 1)
    sizes, floor = tall.peaks(wanted.detach(), dim=(-1,)), 100 * torch.finfo(defects.dtype).eps
    change = linalg.pinv(gradients / sizes, floor) @ (defects / sizes)
    return [after[0] + change.view_as(after[0]), *after[1:]]
