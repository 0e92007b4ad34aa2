"""The sweep of a tree, whose sites are its nodes and its bonds.

Projector splitting follows Lubich, Oseledets and Vandereycken (2015) and Ceruti, Lubich and Walach (2021), and the
basis updates follow Ceruti, Lubich and Sulz (2023).
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

from torch import Tensor

from ...backends import tall
from ...backends.rows import Rows
from ...bases.basis import Basis, Space
from ...bases.truncation import rank_for, truncated_svd
from ...equations.local import LocalEquation
from ...sketches import IdentitySketch
from ...states.trees.isometries import fold, isometry_of, mode_product, orthonormal, plain_space, truncated, unfold
from ..protocol import Site, StepInterval
from . import enrichment
from .canonical import CanonicalTree
from .conservation import Coordinates, restore_values
from .environments import Environments
from .junction import rows_of
from .projection import Isometry, ProjectedTerm

# An augmented basis drops what lies this far below the error that the truncation will allow.
_SURELY_DROPPED = 100


def needed_rank(values: Tensor, tolerance: float) -> int:
    return rank_for(values, tall.safe_norm(values, (0,))[0], tolerance)


class TreeSweep:
    """All ``nodes`` are isometries toward the orthogonality ``centre``. The public methods are those of `Sweep`.

    If the ``terms`` are ``reusable``, the state that the sweep ends with keeps their environments.
    """

    root = Site("node substep", 0)

    def __init__(self, terms: list[ProjectedTerm], reusable: bool, y: CanonicalTree, span: StepInterval) -> None:
        self.plan, self.number, self.y, self.reusable = span.plan, span.number, y, reusable
        self.topology, self.nodes, self.centre = y.topology, list(y.nodes), 0
        known = y.environments[1] if y.environments is not None and y.environments[0] is terms else {}
        self.around = Environments(y.topology, terms, known)
        for node, parent in enumerate(y.topology.parents):
            if node and (node, parent) not in known:
                self._place(node, parent, unfold(y.nodes[node], -1), y.nodes[node].shape)
        # For the basis updates: each node's start, and the overlap of its new isometry with its old one.
        self._starts: dict[int, Tensor] = {}
        self._overlaps: dict[int, Tensor] = {}
        self._spare: int | None = None
        self._conserved = self.plan.conserved_trees
        self._coordinates = Coordinates(self._conserved, y.topology, y.nodes[0]) if self._conserved else None
        if y.spare is not None:
            self._enrich(y.spare)
        self._old = list(self.nodes)

    def _space(self, block: Tensor, upward: bool) -> Space:
        space = self.plan.space(int(not upward), Rows.whole(len(block)), block, self.number)
        unsketched = isinstance(space.sketch, IdentitySketch) and space.method == "auto"
        return dataclasses.replace(space, sketch=None) if unsketched else space

    def _place(self, node: int, toward: int, block: Tensor, shape: Sequence[int]) -> Isometry:
        """Make the orthonormal ``block`` the isometry of ``node`` toward its neighbour."""
        axis = self.topology.bonds[node][toward]
        test = Basis(block, self._space(block, toward < node)).dual if self.plan.oblique else block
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

    def splitting_sites(self) -> list[Site]:
        """From the root down. A node that is square toward a bond has that bond's equation, and the two cancel."""
        topology, sites = self.topology, [self.root]

        def square(node: int, toward: int) -> bool:
            return self.nodes[node].numel() == self.nodes[node].shape[topology.bonds[node][toward]] ** 2

        for node in range(1, len(topology)):
            parent = topology.parents[node]
            if sites[-1] == Site("node substep", parent) and square(parent, node):
                sites[-1] = Site("node substep", node)
            elif not square(node, parent):
                sites += [Site("bond substep", node, backward=True), Site("node substep", node)]
        return sites

    def basis_sites(self) -> list[list[Site]]:
        """From the leaves up. Each node evolves in the new isometries below it and the old ones elsewhere."""
        self._starts[0] = self.nodes[0]
        for node, children in enumerate(self.topology.children):
            for child in children:
                small = self._factor(node, child, self._starts[node])[1]
                self._starts[child] = mode_product(self._old[child], -1, small)
                self.around.environments(node, child)
        return [[Site("node substep", node)] for node in range(len(self.topology) - 1, 0, -1)]

    def _in_new_bases(self, node: int, tensor: Tensor) -> Tensor:
        for child in self.topology.children[node]:
            tensor = mode_product(tensor, self.topology.bonds[node][child], self._overlaps[child])
        return tensor

    def tensor(self, site: Site) -> Tensor:
        node, parent = site.number, self.topology.parents[site.number]
        if site.backward:  # The rows of a bond's matrix go with the node below it.
            upward = (node, parent) in self.topology.path(self.centre, parent)
            self._move_centre(node if upward else parent)
            return (self._detach(parent) if upward else self._detach(node).mT).contiguous()
        if node in self._starts:
            self.nodes[node] = self._in_new_bases(node, self._starts.pop(node))
        else:
            self._move_centre(node)
        shape = self.nodes[node].shape
        rows = shape[0] if self.topology.modes[node] is not None else math.prod(shape[: rows_of(shape)])
        return self.nodes[node].reshape(rows, -1).contiguous()

    def equation(self, site: Site) -> LocalEquation:
        node = site.number
        return self.around.at_bond(node) if site.backward else self.around.at_node(node, self.nodes[node].shape)

    def replace(self, site: Site, block: Tensor) -> None:
        node = site.number
        if not site.backward:
            self.nodes[node] = block.reshape(self.nodes[node].shape)
        elif self.centre == node:
            self._attach(self.topology.parents[node], block)
        else:
            self._attach(node, block.mT)

    def update_basis(self, site: Site, block: Tensor, keep: float | None = None) -> None:
        node, parent = site.number, self.topology.parents[site.number]
        start, end = self.nodes[node], block.reshape(self.nodes[node].shape)
        if keep is None:
            new = self._factor(node, parent, end)[0]
        else:
            frame = self._with_conserved(node, self._augmented(unfold(start, -1), unfold(end, -1), keep))
            new = self._place(node, parent, frame, end.shape)
        old = unfold(self._in_new_bases(node, self._old[node]), -1)
        self.nodes[node], self._overlaps[node] = new.tensor, tall.inner(new.test, old)

    def _augmented(self, start: Tensor, end: Tensor, allowed: float) -> Tensor:
        """An isometry for both blocks, less the negligible directions, which would only swell the node above."""
        tolerance = allowed / math.sqrt(len(self.nodes) - 1) / _SURELY_DROPPED
        with self.plan.phase("basis update"):
            isometry = isometry_of(self._space(start, upward=True).span(start, end))[0]
            small = tall.inner(isometry, tall.join(start, end))
            return tall.times(isometry, truncated_svd(small, lambda x: max(1, needed_rank(x, tolerance)))[0])

    def _with_conserved(self, node: int, frame: Tensor) -> Tensor:
        """In frames that hold the functionals, the Galerkin step changes them as the field does."""
        if self._coordinates is not None:
            blocks = (x / tall.peaks(x, dim=(-2,)) for x in self._coordinates.blocks(node))
            frame = isometry_of(plain_space(frame).span(frame, *blocks))[0]
            self._coordinates.place(node, frame)
        return frame

    def truncate(self, allowed: float, limit: Callable[[int], int]) -> None:
        share, self.reusable = allowed / math.sqrt(len(self.nodes) - 1), False
        with self.plan.phase("truncation"):
            nodes = truncated(self.topology, self.nodes, lambda _, values: limit(needed_rank(values, share)))
            self.nodes = restore_values(self._conserved, self.topology, self.nodes, nodes) if self._conserved else nodes

    def state(self) -> CanonicalTree:
        self._move_centre(0)
        upward = {edge: x for edge, x in self.around.known.items() if edge[0] > edge[1]}
        return self.y.rebuilt(self.nodes, (self.around.terms, upward) if self.reusable else None)

    def tensors(self) -> list[Tensor]:
        return self.nodes
