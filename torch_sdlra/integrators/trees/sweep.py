"""One step's walk over a tree: its frames, and the equations at its nodes and bonds."""

import math
from typing import Any

from torch import Tensor

from ...blocks import tall
from ...blocks.buffers import is_large
from ...blocks.rows import Rows
from ...fields.trees.junction import rows_of
from ...fields.trees.layers import Frame, Layer
from ...fields.trees.surroundings import Surroundings
from ...sketches import IdentitySketch
from ...states.basis import Basis, Space
from ...states.trees.frames import along, fold, orthonormal, unfold
from ...states.trees.rooted import Rooted
from ...substeps import Span
from . import growth


class Sweep:
    """All ``nodes`` are frames toward the ``centre``, which has the weight.

    In an ``informed`` sweep, directions of zero weight are chosen from the field. ``spare`` > 0 lets a frame take up
    that many times a few more of them than it has columns.
    """

    def __init__(self, integrator: Any, layers: list[Layer], y: Rooted, span: Span) -> None:
        self.integrator, self.y, self.number = integrator, y, span.number
        self.topology, self.nodes, self.centre = y.topology, list(y.nodes), 0
        self.informed, self.spare = False, 0
        known = y.memory.known if y.memory is not None and y.memory.layers is layers else {}
        self.around = Surroundings(y.topology, layers, known)
        for node, parent in enumerate(y.topology.parents):
            if node and (node, parent) not in known:
                self.place(node, parent, unfold(y.nodes[node], -1), y.nodes[node].shape)

    def space(self, block: Tensor, upward: bool) -> Space:
        integrator, rows = self.integrator, Rows.whole(len(block))
        width = integrator.widest(block.shape[-1])
        sketch = integrator.sketching.sketch(int(not upward), rows, block, width, self.number)
        if isinstance(sketch, IdentitySketch) and integrator.orthogonalizer == "auto":
            sketch = None
        return Space(0, rows, sketch, integrator.orthogonalizer, integrator.projection == "oblique")

    def place(self, node: int, toward: int, block: Tensor, shape: Any) -> Frame:
        """Make the orthonormal ``block`` the frame of ``node`` toward its neighbour."""
        axis, test = self.topology.bonds[node][toward], block
        if self.integrator.projection == "oblique":
            test = Basis(block, self.space(block, toward < node)).dual
        self.around.place(node, toward, frame := Frame(fold(block, shape, axis), axis, block, test))
        return frame

    def factor(self, node: int, toward: int, tensor: Tensor) -> tuple[Frame, Tensor]:
        """Split ``tensor`` into a frame, which is placed, and the small matrix for the bond."""
        block = unfold(tensor, self.topology.bonds[node][toward])
        with self.integrator.tally.phase("basis update"):
            if self.informed:
                frame = growth.informed_frame(self.around, node, toward, tensor, self.spare)
                small = tall.inner(frame, block)
            else:
                frame, small = orthonormal(block, self.space(block, toward < node))
        return self.place(node, toward, frame, tensor.shape), small

    def detach(self, toward: int) -> Tensor:
        """Take the weight off the centre, onto a bond."""
        frame, small = self.factor(self.centre, toward, self.nodes[self.centre])
        self.nodes[self.centre] = frame.tensor
        return small

    def attach(self, node: int, small: Tensor) -> None:
        self.nodes[node] = along(self.nodes[node], self.topology.bonds[node][self.centre], small)
        self.centre = node

    def go(self, node: int) -> None:
        for _, end in self.topology.path(self.centre, node):
            self.attach(end, self.detach(end))

    def inform(self, spare: int = 0) -> None:
        """Choose the idle directions of all frames from the field, and those of all later ones."""
        self.spare = spare
        for start, end in self.topology.tour():
            self.informed = end < start
            self.go(end)

    def evolve(self, node: int, tensor: Tensor, span: Span) -> Tensor:
        """The Galerkin equation for the weight at ``node``, in the frames around it."""
        rows = (
            len(tensor) if self.topology.modes[node] is not None else math.prod(tensor.shape[: rows_of(tensor.shape)])
        )
        with self.integrator.tally.phase("node substep"):
            equation = self.around.at_node(node, tensor.shape)
            equation.large = is_large(tensor.numel())
            return self.integrator.solved(equation, tensor.reshape(rows, -1).contiguous(), span).reshape(tensor.shape)
