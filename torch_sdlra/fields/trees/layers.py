"""The three kinds of term as networks that lie on the tree of the state.

A layer contracts itself with the frames behind a bond into an environment. From the environments around a node or on
both sides of a bond, it gives the equation there.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...blocks import tall
from ...states.trees import algebra
from ...states.trees.frames import Nodes, along, unfold
from ...states.trees.rooted import Rooted
from ...support.clock import as_time
from ...support.modes import call_user
from ..base import Field, checked_result
from ..restricted import Product, Restricted
from .channels import DONE, IDLE, wire
from .junction import Junction
from .site import Leaf, make_site
from .terms import Term, weight_at

_WIDEST_JOINED = 24


class Frame(NamedTuple):
    """A node's orthonormal ``tensor`` toward one ``axis``, unfolded as ``block``. Z has the coordinates testᴴ Z."""

    tensor: Tensor
    axis: int
    block: Tensor
    test: Tensor


class Layer:
    """``around`` lists the environments of a node's bonds, the parent's last. The one to be computed is None."""

    top: Any
    kind = "linear"

    def __init__(self, y: Rooted, schedules: tuple[Any, ...]) -> None:
        self.topology, self.schedules = y.topology, schedules

    def timed(self, equation: Restricted) -> Restricted:
        return equation.scheduled(partial(weight_at, self.schedules)) if self.schedules else equation

    def images(self, node: int, axis: int, tensor: Tensor, around: Sequence[Any]) -> Tensor:
        """Blocks ``(k, rows, columns)`` whose ranges hold that of the field, unfolded at the bond of ``axis``."""
        raise NotImplementedError

    def environment(self, node: int, frame: Frame, around: Sequence[Any]) -> Any:
        images = self.images(node, frame.axis, frame.tensor, around)
        return torch.bmm(frame.test.mH.resolve_conj().expand(images.shape[0], -1, -1), images)

    def at_node(self, node: int, around: Sequence[Any], shape: Sequence[int], products: bool) -> Restricted:
        """With ``products``, in the form that `Exponential` can split."""
        raise NotImplementedError

    def at_bond(self, lower: Any, upper: Any, products: bool) -> Restricted:
        """For the matrix whose rows go with the frame below the bond."""
        raise NotImplementedError


class Operators(Layer):
    """A sum of `Kronecker` and `Hadamard` terms. An environment holds an r × r matrix for each channel."""

    def __init__(self, y: Rooted, schedules: tuple[Any, ...], terms: list[Term]) -> None:
        super().__init__(y, schedules)
        like, matrices = y.nodes[0], {}  # type: ignore[var-annotated]
        self.top = tall.identity(2, like)[DONE].view(2, 1, 1)
        self.parts = [
            Junction(wiring) if mode is None else make_site(wiring, len(x), like, matrices)
            for mode, x, wiring in zip(y.topology.modes, y.nodes, wire(y.topology, terms), strict=True)
        ]

    def images(self, node: int, axis: int, tensor: Tensor, around: Sequence[Any]) -> Tensor:
        return self.parts[node].images(axis - tensor.ndim + len(around), tensor, around)

    def environment(self, node: int, frame: Frame, around: Sequence[Any]) -> Tensor:
        part = self.parts[node]
        if isinstance(part, Leaf):
            return part.restricted(frame.block, frame.test)
        return super().environment(node, frame, around)

    def at_node(self, node: int, around: Sequence[Any], shape: Sequence[int], products: bool) -> Restricted:
        return (self.parts[node].products if products else self.parts[node].equation)(around, shape)

    def at_bond(self, lower: Tensor, upper: Tensor, products: bool) -> Restricted:
        if products:
            crossing = (Product(a, b.mT) for a, b in zip(lower[2:], upper[2:], strict=True))
            return Restricted([Product(None, upper[IDLE].mT), Product(lower[DONE], None), *crossing])
        width = upper.shape[-1]
        first = 2 if width > _WIDEST_JOINED else 0  # Only at a high rank do the identities cost more than a call.
        left, right = lower[first:].permute(1, 2, 0).flatten(1), upper[first:].permute(2, 0, 1).flatten(1)

        def apply(t: float, block: Tensor) -> Tensor:
            total = left @ (block @ right).view(-1, width) if right.shape[1] else torch.zeros_like(block)
            return total.addmm_(lower[DONE], block).addmm_(block, upper[IDLE].mT) if first else total

        return Restricted(terms=[apply])


class Forcing(Layer):
    """A source. An environment holds the coordinates of its subtree."""

    kind = "constant"

    def __init__(self, y: Rooted, schedules: tuple[Any, ...], term: Term) -> None:
        super().__init__(y, schedules)
        assert term.source is not None
        self.nodes: Nodes = [term.source[0] * term.weight, *term.source[1:]]
        self.top = y.nodes[0].new_ones(1, 1, 1)

    def _seen(self, node: int, around: Sequence[Any]) -> Tensor:
        tensor = self.nodes[node]
        for axis, environment in enumerate(around, tensor.ndim - len(around)):
            tensor = tensor if environment is None else along(tensor, axis, environment[0])
        return tensor

    def images(self, node: int, axis: int, tensor: Tensor, around: Sequence[Any]) -> Tensor:
        return unfold(self._seen(node, around), axis)[None]

    def at_node(self, node: int, around: Sequence[Any], shape: Sequence[int], products: bool) -> Restricted:
        value = self._seen(node, around)
        return Restricted.of(lambda t, block: value.reshape(block.shape))

    def at_bond(self, lower: Tensor, upper: Tensor, products: bool) -> Restricted:
        value = lower[0] @ upper[0].mT
        return Restricted.of(lambda t, block: value)


class Full(NamedTuple):
    """The basis on one side of a bond and its test vectors, with a row for each point of the ``modes``."""

    modes: list[int]
    trial: Tensor
    test: Tensor


class Function(Layer):
    """A function of dense tensors. An environment is the whole basis behind a bond."""

    kind = "general"

    def __init__(self, y: Rooted, schedules: tuple[Any, ...], term: Term, t: float) -> None:
        super().__init__(y, schedules)
        assert term.function is not None
        self.function: Field = term.function
        self.weight, self.shape, self.y, self.t = term.weight, y.shape, y, t
        self.top = Full([], *[y.nodes[0].new_ones(1, 1)] * 2)
        self._slope: Tensor | None = None

    def _value(self, t: float, tensor: Tensor) -> Tensor:
        return checked_result(call_user(self.function, as_time(t), tensor), tensor, "field(t, A)") * self.weight

    def _modes(self, node: int | None, around: Sequence[Full | None]) -> list[int]:
        mode = None if node is None else self.topology.modes[node]
        return ([] if mode is None else [mode]) + [k for side in around if side is not None for k in side.modes]

    @staticmethod
    def _spanned(tensor: Tensor, matrices: Sequence[Tensor | None]) -> Tensor:
        for axis, matrix in enumerate(matrices, tensor.ndim - len(matrices)):
            tensor = tensor if matrix is None else along(tensor, axis, matrix)
        return tensor

    def environment(self, node: int, frame: Frame, around: Sequence[Full | None]) -> Full:
        others = [n for axis, n in enumerate(frame.tensor.shape) if axis != frame.axis]
        trial, test = (
            self._spanned(block.reshape(*others, -1), [*(side[k] for side in around if side is not None), None])  # type: ignore[list-item]
            for k, block in ((1, frame.block), (2, frame.test))
        )
        return Full(self._modes(node, around), unfold(trial, -1), unfold(test, -1))

    def images(self, node: int, axis: int, tensor: Tensor, around: Sequence[Full | None]) -> Tensor:
        if self._slope is None:
            self._slope = self._value(self.t, algebra.dense(self.topology, self.y.nodes)).nan_to_num(0, 0, 0)
        near, sides = self._modes(node, around), [side for side in around if side is not None]
        own = [] if self.topology.modes[node] is None else [len(tensor)]
        moved = self._slope.movedim(near, list(range(len(near)))).reshape(*own, *(len(x.test) for x in sides), -1)
        return unfold(self._spanned(moved, [*(side.test.mH for side in sides), None]), -1)[None]

    def _equation(self, modes: list[int], around: Sequence[Full], shape: Sequence[int]) -> Restricted:
        sizes, order = [self.shape[mode] for mode in modes], [modes.index(mode) for mode in range(len(modes))]

        def slope(t: float, block: Tensor) -> Tensor:
            whole = self._spanned(block.reshape(shape), [side.trial for side in around])
            value = self._value(t, whole.reshape(sizes).permute(order)).permute(modes).reshape(whole.shape)
            return self._spanned(value, [side.test.mH for side in around]).reshape(block.shape)

        return Restricted(terms=[slope])

    def at_node(self, node: int, around: Sequence[Full], shape: Sequence[int], products: bool) -> Restricted:
        return self._equation(self._modes(node, around), around, shape)

    def at_bond(self, lower: Full, upper: Full, products: bool) -> Restricted:
        return self._equation(self._modes(None, [lower, upper]), [lower, upper], (-1, upper.trial.shape[-1]))


def layers_of(terms: list[Term], y: Rooted, t: float) -> list[Layer]:
    groups: dict[tuple[Any, ...], list[Term]] = {}
    layers: list[Layer] = []
    for term in terms:
        if term.source is not None:
            layers.append(Forcing(y, term.schedules, term))
        elif term.function is not None:
            layers.append(Function(y, term.schedules, term, t))
        else:
            groups.setdefault(term.schedules, []).append(term)
    return [*(Operators(y, schedules, group) for schedules, group in groups.items()), *layers]
