"""The sweep of a tree, whose sites are its nodes and its bonds.

Projector splitting follows Lubich, Oseledets and Vandereycken (2015) and Ceruti, Lubich and Walach (2021), and the
basis updates follow Ceruti, Lubich and Sulz (2023).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from ...backends import tall
from ...backends.placement import transfer
from ...bases.truncation import measure_tails, rank_for, truncated_svd
from ...equations.local import LocalEquation
from ...states.trees.isometries import fold, isometry_of, mode_product, plain_space, unfold
from ...support.memory import require_memory
from ..protocol import Site, StepInterval
from .canonical import CanonicalTree
from .centre import CentredTree
from .conservation import Coordinates
from .junction import as_block
from .projection import Isometry, ProjectedTerm

# An augmented basis drops what lies this far below the error that the truncation will allow.
_SURELY_DROPPED = 100


class TreeSweep(CentredTree):
    """The public methods are those of `Sweep`.

    ``terms`` lists the projected terms for each device, the state's first. Independent nodes take turns on the devices.
    If the terms are ``reusable``, the state that the sweep ends with keeps their environments.
    """

    root = Site("node substep", 0)

    def __init__(
        self, terms: dict[torch.device, list[ProjectedTerm]], reusable: bool, y: CanonicalTree, span: StepInterval
    ) -> None:
        super().__init__(next(iter(terms.values())), y, span)
        self.y, self.reusable, self._terms, self._old = y, reusable, terms, list(self.nodes)
        self._conserved = self.plan.conserved_trees
        self._coordinates = Coordinates(self._conserved, y.topology, y.nodes[0]) if self._conserved else None
        # For the basis updates. A node's start is its old isometry, with the weights of all that lies above it.
        self._starts: dict[int, Tensor] = {}
        self._above: dict[int, Tensor] = {}  # The parent's start, as an isometry toward the node.
        self._new: dict[int, Isometry] = {}
        self._overlaps: dict[int, Tensor] = {}  # The coordinates of the old isometry in the new one.
        self._changes: dict[int, Tensor] = {}  # The coordinates of the branch's change in the new isometry.
        # For the sites that run as branches: their devices, and their results with what is to be done with them.
        self._devices: dict[int, torch.device] = {}
        self._results: dict[int, tuple[Tensor, Callable[[Tensor], object]]] = {}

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

    def basis_sites(self) -> Iterator[list[Site]]:
        """From the leaves up. Each node evolves in the new isometries below it and the old ones elsewhere."""
        self._find_starts()
        for level in self.topology.levels[:-1]:
            for node in level:
                self.nodes[node] = self._in_new_bases(node, self._starts.pop(node))
            yield self._as_branches(level)
            self._use_results(level)

    def independent_sites(self) -> list[Site]:
        if self._conserved:  # In frames that hold the functionals, no change outside them alters one.
            for node in range(len(self.nodes) - 1, 0, -1):
                self._install(node, self._with_conserved(node, self._old_frame(node)))
            self.nodes[0] = self._in_new_bases(0, self.nodes[0])
            self._old = list(self.nodes)
        self._find_starts()
        self.nodes = [self._starts.pop(node) for node in range(len(self.nodes))]
        return self._as_branches(range(len(self.nodes)))

    def _find_starts(self) -> None:
        self._starts[0] = self.nodes[0]
        for node, children in enumerate(self.topology.children):
            for child in children:
                isometry, small = self._factor(node, child, self._starts[node])
                self._starts[child], self._above[child] = mode_product(self._old[child], -1, small), isometry.tensor
                self.around.environments(node, child)

    def _as_branches(self, nodes: Sequence[int]) -> list[Site]:
        """The sites of ``nodes``, with all that they share computed, so that they only read it."""
        devices = list(self._terms)
        for turn, node in enumerate(nodes):
            self._devices[node] = devices[turn % len(devices)]
            for other in self.topology.bonds[node]:
                self.around.environments(other, node)
        return [Site("node substep", node) for node in nodes]

    def _keep_result(self, node: int, block: Tensor, use: Callable[[Tensor], object]) -> None:
        self._results[node] = transfer(block, self.nodes[0].device).reshape(self.nodes[node].shape), use

    def _use_results(self, nodes: Sequence[int]) -> None:
        for node in nodes:
            del self._devices[node]
            tensor, use = self._results.pop(node)
            use(tensor)

    def _in_new_bases(self, node: int, tensor: Tensor, smalls: dict[int, Tensor] | None = None) -> Tensor:
        """``tensor`` with the overlaps of the children applied, or the ``smalls`` of those that have one."""
        for child in self.topology.children[node]:
            axis, small = self.topology.bonds[node][child], (smalls or {}).get(child, self._overlaps[child])
            entries, instead = 4 * tensor.numel() // tensor.shape[axis] * len(small), "Lower the rank, or use a train."
            require_memory(entries, tensor.dtype, tensor.device, "a node in its widened bases", instead)
            tensor = mode_product(tensor, axis, small)
        return tensor

    def tensor(self, site: Site) -> Tensor:
        node, parent = site.number, self.topology.parents[site.number]
        if site.backward:  # The rows of a bond's matrix go with the node below it.
            upward = (node, parent) in self.topology.path(self.centre, parent)
            self._move_centre(node if upward else parent)
            return (self._detach(parent) if upward else self._detach(node).mT).contiguous()
        if node in self._starts:
            self.nodes[node] = self._in_new_bases(node, self._starts.pop(node))
        elif node not in self._devices:
            self._move_centre(node)
        block = as_block(self.nodes[node], self.topology.modes[node] is not None)
        return transfer(block, self._devices.get(node, block.device))

    def equation(self, site: Site) -> LocalEquation:
        node = site.number
        if site.backward:
            return self.around.at_bond(node)
        device = self._devices.get(node, self.nodes[0].device)
        moved = None if device == self.nodes[0].device else (self._terms[device], device)
        return self.around.at_node(node, self.nodes[node].shape, moved)

    def replace(self, site: Site, block: Tensor) -> None:
        node = site.number
        if not site.backward:
            self.nodes[node] = block.reshape(self.nodes[node].shape)
        elif self.centre == node:
            self._attach(self.topology.parents[node], block)
        else:
            self._attach(node, block.mT)

    def update_basis(self, site: Site, block: Tensor, keep: float | None = None) -> None:
        self._keep_result(site.number, block, partial(self._update, site.number, keep))

    def _update(self, node: int, keep: float | None, end: Tensor) -> None:
        if keep is None:
            self._adopt(node, self._factor(node, self.topology.parents[node], end)[0])
        else:
            start, end = unfold(self.nodes[node], -1), unfold(end, -1)
            # A rough basis elsewhere may have damped the result, whose directions then matter no less.
            gain = tall.peaks(start) / tall.peaks(end).clamp(min=torch.finfo(end.dtype).tiny ** 0.5)
            frame = self._augmented(start, end * gain.clamp(min=1), keep)
            self._install(node, self._with_conserved(node, frame))

    def widen_basis(self, site: Site, t: float, span: StepInterval, allowed: float) -> None:
        block = self.tensor(site)
        with self.plan.phase(site.name):
            span.plan.stats.count("evaluations")
            change = self.equation(site).during(span.window)(t, block) * span.length
        self._keep_result(site.number, change, partial(self._widen, site.number, allowed))

    def _widen(self, node: int, allowed: float, change: Tensor) -> None:
        """Keep the whole old isometry, and add the directions of ``change`` that matter beside the state."""
        block, whole = unfold(change, -1), self._old[0].detach().flatten()
        size = torch.maximum(tall.safe_norm(whole, (0,))[0], tall.peaks(block)[0, 0] * allowed**0.5)
        self._install(node, self._with_conserved(node, self._augmented(self._old_frame(node) * size, block, allowed)))

    def restart_from(self, y: CanonicalTree) -> None:
        for node in range(len(self.nodes) - 1, 0, -1):
            self._overlaps[node] = tall.inner(self._new[node].test, unfold(self._in_new_bases(node, y.nodes[node]), -1))
        self._starts[0] = y.nodes[0]

    def note_change(self, site: Site, block: Tensor, allowed: float) -> None:
        self._keep_result(site.number, block, partial(self._add_change, site.number, allowed))

    def add_changes(self) -> None:
        self._use_results(range(len(self.nodes) - 1, -1, -1))

    def _add_change(self, node: int, allowed: float, end: Tensor) -> None:
        """The change of a branch is that of its top node beyond the old isometry, and those of its children.

        Their sum is a tangent vector, so each bond needs at most twice its rank.
        """
        if node:
            old, block = unfold(self._old[node], -1), unfold(end, -1)
            end = fold(block - old @ tall.inner(self._test_vectors(old, upward=True), block), end.shape, -1)
        total = self._in_new_bases(node, end)
        for child in self.topology.children[node]:
            total = total + self._in_new_bases(node, self._above[child], {child: self._changes.pop(child)})
        if node:
            self._widen(node, allowed, total)
            self._changes[node] = tall.inner(self._new[node].test, unfold(total, -1))
        else:
            self.nodes[0] = total

    def _old_frame(self, node: int) -> Tensor:
        return unfold(self._in_new_bases(node, self._old[node]), -1)

    def _install(self, node: int, frame: Tensor) -> None:
        """Make the orthonormal ``frame``, which is in the new bases of the children, the new isometry of ``node``."""
        shape = list(self._old[node].shape)
        for child in self.topology.children[node]:
            shape[self.topology.bonds[node][child]] = len(self._overlaps[child])
        self._adopt(node, self._place(node, self.topology.parents[node], frame, shape))

    def _adopt(self, node: int, new: Isometry) -> None:
        self.nodes[node], self._new[node] = new.tensor, new
        self._overlaps[node] = tall.inner(new.test, self._old_frame(node))

    def _augmented(self, start: Tensor, end: Tensor, allowed: float) -> Tensor:
        """An isometry for both blocks, less the negligible directions, which would only swell the node above."""
        tolerance = allowed / math.sqrt(len(self.nodes) - 1) / _SURELY_DROPPED
        with self.plan.phase("basis update"):
            isometry = isometry_of(self._space(start, upward=True).span(start, end))[0]
            small = tall.inner(isometry, tall.join(start, end))
            kept = truncated_svd(small, lambda x: max(1, rank_for(measure_tails(x), tolerance)))[0]
            return tall.times(isometry, kept)

    def _with_conserved(self, node: int, frame: Tensor) -> Tensor:
        """In frames that hold the functionals, the Galerkin step changes them as the field does."""
        if self._coordinates is not None:
            blocks = (x / tall.peaks(x, dim=(-2,)) for x in self._coordinates.blocks(node))
            frame = isometry_of(plain_space(frame).span(frame, *blocks))[0]
            self._coordinates.place(node, frame)
        return frame

    def state(self) -> CanonicalTree:
        self._move_centre(0)
        upward = {edge: x for edge, x in self.around.known.items() if edge[0] > edge[1]}
        return self.y.rebuilt(self.nodes, (self.around.terms, upward) if self.reusable else None)

    def tensors(self) -> list[Tensor]:
        environments = (x for known in list(self.around.known.values()) for x in known if isinstance(x, Tensor))
        return [*self.nodes, *environments, *(x for x, _ in list(self._results.values()))]
