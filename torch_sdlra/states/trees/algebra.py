"""Sums, products and contractions of tensors that are given by the nodes of one tree."""

import functools
import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ...backends import tall
from ...backends.buffers import needs_grad
from ...support.memory import require_memory
from .isometries import Nodes, mode_product, unfold
from .scale import Scale
from .topology import Topology

_BATCH_ENTRIES = 2**22


def bond_axes(topology: Topology, node: int) -> list[int]:
    return [axis for other, axis in topology.bonds[node].items() if other >= 0]


def summed(topology: Topology, first: Nodes, second: Nodes) -> Nodes:
    """The ranks add."""
    sizes = (enumerate(zip(a.shape, b.shape, strict=True)) for a, b in zip(first, second, strict=True))
    entries = sum(
        math.prod(m + n * (k in bond_axes(topology, node)) for k, (m, n) in x) for node, x in enumerate(sizes)
    )
    require_memory(3 * entries, first[0].dtype, first[0].device, "the sum", "Use lower ranks, or a TensorTrain.")
    nodes = []
    for node, (a, b) in enumerate(zip(first, second, strict=True)):
        bonds, axes = bond_axes(topology, node), range(a.ndim - 1, -1, -1)
        after = [count for k in axes for count in (0, b.shape[k] * (k in bonds))]
        before = [count for k in axes for count in (a.shape[k] * (k in bonds), 0)]
        nodes.append(torch.nn.functional.pad(a, after) + torch.nn.functional.pad(b, before))
    return nodes


def multiplied(topology: Topology, first: Nodes, second: Nodes) -> Nodes:
    """Entry by entry. The ranks multiply."""
    pairs = zip(topology.modes, first, second, strict=True)
    entries = sum(a.numel() * b.numel() // (1 if mode is None else min(len(a), len(b))) for mode, a, b in pairs)
    require_memory(entries, first[0].dtype, first[0].device, "the entrywise product", "Truncate its factors first.")
    nodes = []
    for mode, a, b in zip(topology.modes, first, second, strict=True):
        shared = int(mode is not None)
        left = a.reshape(*a.shape[:shared], *(size for rank in a.shape[shared:] for size in (rank, 1)))
        right = b.reshape(*b.shape[:shared], *(size for rank in b.shape[shared:] for size in (1, rank)))
        ranks = [p * q for p, q in zip(a.shape[shared:], b.shape[shared:], strict=True)]
        nodes.append((left * right).reshape(*[-1] * shared, *ranks))
    return nodes


def inner(topology: Topology, first: Nodes, second: Nodes) -> Tensor:
    overlaps: dict[int, Tensor] = {}
    scale = Scale(len(topology))
    for node in reversed(range(len(topology))):
        image = scale.take(second[node])
        for child in topology.children[node]:
            image = mode_product(image, topology.bonds[node][child], overlaps.pop(child))
        overlaps[node] = scale.take(tall.inner(unfold(first[node], -1), unfold(image, -1)))
    return scale.restore(overlaps[0][0, 0])


def dense(topology: Topology, nodes: Nodes) -> Tensor:
    blocks: dict[int, Tensor] = {}
    scale = Scale(len(topology))
    for node in reversed(range(len(topology))):
        tensor = scale.take(nodes[node]) if node else scale.restore(nodes[0])
        for child in topology.children[node]:
            tensor = mode_product(tensor, topology.bonds[node][child], blocks.pop(child))
        blocks[node] = unfold(tensor, -1)
    order = [mode for mode in topology.modes if mode is not None]
    whole = blocks[0].reshape([len(nodes[topology.mode_nodes[mode]]) for mode in order])
    return whole.permute([order.index(mode) for mode in range(len(order))])


def entries(topology: Topology, nodes: Nodes, indices: Sequence[Tensor]) -> Tensor:
    """The values at index vectors of one length, some at a time."""
    largest = max(x.numel() // len(x) for x in nodes)
    batches = zip(*(index.split(max(1, _BATCH_ENTRIES // largest)) for index in indices), strict=True)
    return torch.cat([_entries(topology, nodes, batch) for batch in batches])


def _entries(topology: Topology, nodes: Nodes, indices: Sequence[Tensor]) -> Tensor:
    rows: dict[int, Tensor] = {}
    scale = Scale(len(topology))
    for node in reversed(range(len(topology))):
        mode, vectors = topology.modes[node], [rows.pop(child) for child in topology.children[node]]
        if mode is None:
            values = mode_product(nodes[node], 0, vectors.pop(0))
        elif len(vectors) == 1 and nodes[node].is_floating_point() and not needs_grad(nodes[node], *vectors):
            # This sums the rows that each entry needs, and does not gather a matrix for each.
            width = nodes[node].shape[1]
            places = indices[mode][:, None] * width + torch.arange(width, device=nodes[node].device)
            values = embedding_bag(places, nodes[node].flatten(0, 1), mode="sum", per_sample_weights=vectors.pop())
        else:
            values = nodes[node][indices[mode]]
        rows[node] = functools.reduce(lambda x, vector: torch.einsum("ba...,ba->b...", x, vector), vectors, values)
        rows[node] = scale.take(rows[node], rowwise=True)
    return scale.restore(rows[0])[:, 0]


def squeezed(topology: Topology, nodes: Nodes, gone: Collection[int]) -> tuple[Topology, Nodes]:
    """Without the modes ``gone``, which have length 1. At least one must remain."""
    kept = [mode for mode in range(len(topology.mode_nodes)) if mode not in gone]
    # For each subtree that keeps a mode: its nodes from the top, each as (mode, number of children, tensor).
    parts: dict[int, list[tuple[int | None, int, Tensor]]] = {}
    vectors: dict[int, Tensor] = {}
    scale = Scale(len(topology))
    for node in reversed(range(len(topology))):
        tensor, mode = nodes[node], topology.modes[node]
        for child in reversed(topology.children[node]):
            if child in vectors:
                axis = topology.bonds[node][child]
                tensor = mode_product(tensor, axis, vectors[child][None]).squeeze(axis)
        if mode in gone:
            tensor, mode = tensor[0], None
        below = [parts.pop(child) for child in topology.children[node] if child in parts]
        if mode is None and not below:
            vectors[node] = scale.take(tensor)
        elif mode is None and len(below) == 1:
            (top_mode, count, top), *rest = below[0]
            parts[node] = [(top_mode, count, scale.take(mode_product(top, -1, scale.take(tensor).mT))), *rest]
        else:
            parts[node] = [(mode, len(below), tensor), *(entry for part in below for entry in part)]
    children: list[list[int]] = []
    vacancies: list[int] = []
    for node, (_, count, _) in enumerate(parts[0]):
        if vacancies:
            children[vacancies.pop()].append(node)
        children.append([])
        vacancies += [node] * count
    modes = tuple(None if mode is None else kept.index(mode) for mode, _, _ in parts[0])
    root, *others = (tensor for _, _, tensor in parts[0])
    return Topology(modes, tuple(map(tuple, children))), [scale.restore(root), *others]
