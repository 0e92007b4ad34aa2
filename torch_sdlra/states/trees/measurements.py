"""Samples, one-site values and correlations of a tensor, from its nodes."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...backends import tall
from ...support.errors import warn
from .isometries import Nodes, mode_product, unfold
from .topology import Topology

_BATCH_ENTRIES, _NEGATIVE_SHARE = 2**21, 1e-3


def _unit(nodes: Nodes) -> Nodes:
    """`rooted` nodes at norm 1."""
    size = tall.safe_norm(nodes[0].flatten(), (0,))[0]
    if not size > 0:
        raise ValueError("the tensor is zero, so it cannot be normalized; pass a state with some weight")
    return [nodes[0] / size, *nodes[1:]]


class Expectations:
    """Values ⟨y, A y⟩ / ⟨y, y⟩ for products A of one or two one-site operators, from the `rooted` nodes of y."""

    def __init__(self, topology: Topology, nodes: Nodes) -> None:
        self.topology, self.nodes = topology, _unit(nodes)
        # Each node, times the density matrix of all that lies above it.
        self._weighted = list(self.nodes)
        for node, children in enumerate(topology.children):
            for child in children:
                axis = topology.bonds[node][child]
                density = unfold(self.nodes[node], axis).mH @ unfold(self._weighted[node], axis)
                self._weighted[child] = mode_product(self.nodes[child], -1, density)

    def local(self, images: Sequence[Tensor]) -> Tensor:
        """``images`` are the nodes of the modes, each with its operator applied."""
        pairs = zip(self.topology.mode_nodes, images, strict=True)
        return torch.stack([(self._weighted[node].conj() * image).sum() for node, image in pairs])

    def pairs(self, first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
        """The matrix of ⟨Aᵢ Bⱼ⟩ for i ≠ j, from the images under A and under B. Its diagonal is zero.

        Each bond carries the projections of all the operators below it. Two of them meet at their lowest common node.
        """
        count = len(first)
        result = self.nodes[0].new_zeros(count, count)
        below: dict[int, tuple[list[int], Tensor]] = {}
        for node in reversed(range(len(self.topology))):
            tensor, weighted, mode = self.nodes[node], self._weighted[node], self.topology.modes[node]
            # For each branch: its modes, and the node under their A and their B, as (2, modes, *shape).
            modes, images = ([], []) if mode is None else ([mode], [torch.stack([first[mode], second[mode]])[:, None]])
            for child in self.topology.children[node]:
                (others, projected), axis = below.pop(child), self.topology.bonds[node][child]
                if modes:
                    # Contract all but this branch's bond, and close it with the branch's own operators.
                    earlier = torch.cat(images, 1).movedim(axis + 2, -1).flatten(2, -2)
                    opened = unfold(weighted, axis).mH @ earlier
                    rows, columns = (torch.tensor(x, device=tensor.device) for x in (modes, others))
                    result[rows[:, None], columns] = opened[0].flatten(1) @ projected[1].flatten(1).mT
                    result[columns[:, None], rows] = projected[0].flatten(1) @ opened[1].flatten(1).mT
                images.append(torch.tensordot(projected, tensor, ([3], [axis])).movedim(2, axis + 2))
                modes = modes + others
            below[node] = modes, unfold(tensor, -1).mH @ torch.cat(images, 1).flatten(2, -2)
        return result


def _walk(
    topology: Topology, nodes: Nodes, count: int, pick: Callable[..., Tensor], descend: Callable[..., Tensor]
) -> Tensor:
    """``(count, modes)`` indices, drawn one mode after the other from the root down.

    Each sample has a vector on the bond above a node, which stands for all outside that branch. ``pick(node, vectors)``
    draws the node's index. ``descend(tensor, later)`` gives the vectors for the first bond of ``tensor``, whose other
    bonds lead to the ``later`` children.
    """
    indices = [torch.empty(0)] * len(topology.mode_nodes)
    # For each node on the way down: its tensor given the draws so far, its vectors, and the children that remain.
    path: list[tuple[Tensor, Tensor, list[int]]] = []

    def enter(node: int, vectors: Tensor) -> None:
        tensor, vectors = nodes[node], vectors / tall.peaks(vectors, dim=(1,))
        if (mode := topology.modes[node]) is not None:
            indices[mode] = pick(node, vectors)
        given = tensor.expand(count, *tensor.shape) if mode is None else tensor.index_select(0, indices[mode])
        path.append((given, vectors, list(topology.children[node])))

    enter(0, nodes[0].new_ones(count, 1))
    while any(children for _, _, children in path):
        tensor, vectors, children = path[-1]
        if children:
            child = children.pop(0)
            enter(child, descend(torch.einsum("ba...p,bp->ba...", tensor, vectors), children))
        else:
            above, vectors, children = path[-2]
            above = torch.einsum("ba...,ba->b...", above, tensor / tall.peaks(tensor, dim=(1,)))
            path[-2:] = [(above, vectors, children)]
    return torch.stack(indices, -1)


def _draw_columns(weights: Tensor, generator: torch.Generator | None) -> Tensor:
    """One column in each row, by inverting its distribution. `torch.multinomial` draws a number for each entry."""
    sums = weights.cumsum(-1, dtype=torch.float64)
    shares = torch.rand(len(sums), 1, generator=generator, dtype=sums.dtype, device=sums.device)
    return torch.searchsorted(sums, (1 - shares) * sums[:, -1:])[:, 0].clamp(max=sums.shape[1] - 1)


def _in_batches(nodes: Nodes, count: int, draw: Callable[[int], Tensor]) -> Tensor:
    size = max(1, _BATCH_ENTRIES // max(x.numel() // x.shape[-1] if k else x.numel() for k, x in enumerate(nodes)))
    return torch.cat([draw(min(size, count - start)) for start in range(0, count, size)])


def draw_squared(topology: Topology, nodes: Nodes, count: int, generator: torch.Generator | None) -> Tensor:
    """``(count, modes)`` indices with probabilities ∝ |y|², from the `rooted` nodes of y.

    The frames are orthonormal, so the bonds to later children can be drawn like modes, and then forgotten.
    """
    nodes = _unit(nodes)

    def choose(tensor: Tensor) -> Tensor:
        real = tall.as_real(tensor) if tensor.is_complex() else tensor
        return _draw_columns(torch.linalg.vector_norm(real, dim=-1, dtype=torch.float64).square(), generator)

    def pick(node: int, vectors: Tensor) -> Tensor:
        return choose((vectors @ unfold(nodes[node], -1).mT).view(len(vectors), len(nodes[node]), -1))

    def descend(tensor: Tensor, later: list[int]) -> Tensor:
        options = tensor.reshape(*tensor.shape[:2], -1).mT
        return (options.take_along_dim(choose(options)[:, None, None], 1) if later else options)[:, 0]

    return _in_batches(nodes, count, lambda size: _walk(topology, nodes, size, pick, descend))


def draw(topology: Topology, nodes: Nodes, count: int, generator: torch.Generator | None) -> Tensor:
    """``(count, modes)`` indices with probabilities ∝ y. Negative weights count as zero, and large ones warn."""
    sums: dict[int, Tensor] = {}
    negative = [0.0]

    def descend(tensor: Tensor, later: Sequence[int]) -> Tensor:
        for child in reversed(later):
            tensor = tensor @ sums[child]
        return tensor

    def pick(node: int, vectors: Tensor) -> Tensor:
        weights = vectors @ descend(nodes[node].movedim(-1, 1), topology.children[node]).mT
        negative.append(float((weights.clamp(max=0).sum(-1) / -weights.abs().sum(-1)).mean()))
        return _draw_columns(weights.clamp(min=0), generator)

    for node in reversed(range(len(topology))):
        total = nodes[node] if topology.modes[node] is None else nodes[node].sum(0)
        total = descend(total.movedim(-1, 0), topology.children[node])
        sums[node] = total / tall.peaks(total, dim=(0,))
    if nodes[0].is_complex() or not sums[0] > 0:
        raise ValueError("the entries are not real with a positive sum; for amplitudes, pass squared=True")
    indices = _in_batches(nodes, count, lambda size: _walk(topology, nodes, size, pick, descend))
    if max(negative) > _NEGATIVE_SHARE:
        cause = f"{max(negative):.1%} of a conditional distribution is negative, and was taken as zero"
        warn(f"{cause}; raise the rank, or for amplitudes pass squared=True", RuntimeWarning)
    return indices
