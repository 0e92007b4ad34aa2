"""A tree whose orthogonality centre moves, with the environments of a field around it."""

import dataclasses
from collections.abc import Sequence

from torch import Tensor

from ...backends import tall
from ...backends.rows import Rows
from ...bases.basis import Basis, Space
from ...sketches import IdentitySketch
from ...states.trees.isometries import fold, mode_product, orthonormal, unfold
from ..protocol import StepInterval
from . import enrichment
from .canonical import CanonicalTree
from .environments import Environments
from .projection import Isometry, ProjectedTerm


class CentredTree:
    """All ``nodes`` are isometries toward the orthogonality ``centre``."""

    def __init__(self, terms: list[ProjectedTerm], y: CanonicalTree, span: StepInterval) -> None:
        self.plan, self.number = span.plan, span.number
        self.topology, self.nodes, self.centre = y.topology, list(y.nodes), 0
        known = y.environments[1] if y.environments is not None and y.environments[0] is terms else {}
        self.around = Environments(y.topology, terms, known)
        for node, parent in enumerate(y.topology.parents):
            if node and (node, parent) not in known:
                self._place(node, parent, unfold(y.nodes[node], -1), y.nodes[node].shape)
        self._spare: int | None = None
        if y.spare is not None:
            self._enrich(y.spare)

    def _space(self, block: Tensor, upward: bool) -> Space:
        space = self.plan.space(int(not upward), Rows.whole(len(block)), block, self.number)
        unsketched = isinstance(space.sketch, IdentitySketch) and space.method == "auto"
        return dataclasses.replace(space, sketch=None) if unsketched else space

    def _test_vectors(self, block: Tensor, upward: bool) -> Tensor:
        return Basis(block, self._space(block, upward)).dual if self.plan.oblique else block

    def _place(self, node: int, toward: int, block: Tensor, shape: Sequence[int]) -> Isometry:
        """Make the orthonormal ``block`` the isometry of ``node`` toward its neighbour."""
        axis = self.topology.bonds[node][toward]
        test = self._test_vectors(block, toward < node)
        self.around.place(node, toward, isometry := Isometry(fold(block, shape, axis), axis, block, test))
        return isometry

    def _factor(self, node: int, toward: int, tensor: Tensor) -> tuple[Isometry, Tensor]:
        """Split ``tensor`` into an isometry, which is placed, and the small matrix for the bond."""
        block = unfold(tensor, self.topology.bonds[node][toward])
        with self.plan.phase("basis update"):
            if self._spare is None:
                isometry, small = orthonormal(block, self._space(block, toward < node))
            else:
                isometry = enrichment.enriched_isometry(self.around, node, toward, tensor, self._spare)
                small = tall.inner(isometry, block)
        return self._place(node, toward, isometry, tensor.shape), small

    def _detach(self, toward: int) -> Tensor:
        """Make the centre an isometry, and return the matrix that this leaves on the bond to its neighbour."""
        isometry, small = self._factor(self.centre, toward, self.nodes[self.centre])
        self.nodes[self.centre] = isometry.tensor
        return small

    def _attach(self, node: int, small: Tensor) -> None:
        self.nodes[node] = mode_product(self.nodes[node], self.topology.bonds[node][self.centre], small)
        self.centre = node

    def _move_centre(self, node: int) -> None:
        for _, end in self.topology.path(self.centre, node):
            self._attach(end, self._detach(end))

    def _enrich(self, spare: int) -> None:
        """Choose the null directions of all isometries from the field, now and in the rest of the sweep.

        With a positive ``spare`` the isometries also widen, by that many directions for each channel of the field.
        """
        for start, end in self.topology.tour():
            self._spare = spare if end < start else None
            self._move_centre(end)
