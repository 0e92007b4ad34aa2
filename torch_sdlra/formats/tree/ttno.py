"""A sum of product terms as a tree tensor network operator (TTNO) on the tree of the state.

A channel is one value of the operator's index at a bond. The sum is Σₖ (operator k below the bond) ⊗ (operator k above
it). All terms that have not begun below a bond share one channel, and so do all that have ended there, so d local terms
need a few channels only.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...fields.terms import Weight
from ...fields.train_operator import OperatorTrain
from ...operators import Dense, Operator
from ...states.trees.isometries import Nodes
from ...states.trees.topology import Topology
from ...support.autodiff.first_order import has_derivative
from ...support.memory import require_memory

# The channels of the identity below a bond, and of the identity above it.
ID_BELOW, ID_ABOVE = 0, 1


class Entry(NamedTuple):
    """At one node, the ``channels`` of its bonds are joined by ``weight`` times an operator on its mode."""

    channels: tuple[int, ...]
    operator: Operator | None
    weight: Weight


class DiagonalCore(NamedTuple):
    """A node of an entrywise factor. Its ranks take up consecutive channels, from ``channels`` on."""

    channels: tuple[int, ...]
    values: Tensor
    before: Operator | None
    after: Operator | None


class OperatorCore(NamedTuple):
    """The part of the network at one node. ``counts`` are the numbers of channels of its bonds, the parent's last."""

    entries: list[Entry]
    diagonals: list[DiagonalCore]
    counts: list[int]


def _add_train(term: Any, entries: list[list[Entry]], counts: list[int]) -> list[int]:
    """Give each nonzero block of a train's cores an entry, in new channels. Returns the new counts of channels."""
    cores = term.rule.cores
    for node, core in enumerate(cores):
        used = torch.ones_like(core, dtype=torch.bool) if has_derivative(core) else core != 0
        for above, below in used.any(1).any(1).nonzero().tolist():
            channels = [counts[node + 1] + below] if node + 1 < len(cores) else []
            channels.append(counts[node] + above if node else ID_ABOVE)
            operator = Dense(core[above, :, :, below].contiguous())
            entries[node].append(Entry(tuple(channels), operator, 1.0 if node else term.weight))
    return [counts[0], *(count + len(core) for count, core in zip(counts[1:], cores[1:], strict=True))]


def build_ttno(topology: Topology, terms: list[Any]) -> list[OperatorCore]:
    """The core at each node for `Term`s that have constant operators, and a `Network` or nothing as their rule."""
    entries: list[list[Entry]] = [[] for _ in topology.modes]
    for node, children in enumerate(topology.children):
        null = (ID_BELOW,) * len(children)
        entries[node] += [Entry((*null, ID_BELOW), None, 1.0)] if node else []
        patterns = ((*null[:k], ID_ABOVE, *null[k + 1 :], ID_ABOVE) for k in range(len(children)))
        entries[node] += [Entry(x, None, 1.0) for x in patterns]
    begun: list[dict[Any, int]] = [{} for _ in topology.modes]
    for term in (term for term in terms if term.rule is None):
        operators = {topology.mode_nodes[mode]: operator for mode, operator in term.before.items()}
        arriving: dict[int, dict[int, int]] = {node: {} for node in operators or [0]}
        while True:
            node = max(arriving)
            below = arriving.pop(node)
            key = tuple(below.get(child, ID_BELOW) for child in topology.children[node]), operators.get(node)
            if not arriving:
                entries[node].append(Entry((*key[0], ID_ABOVE), key[1], term.weight))
                break
            if key not in begun[node]:  # Terms that begin alike share a channel.
                begun[node][key] = len(begun[node]) + 2
                entries[node].append(Entry((*key[0], begun[node][key]), key[1], 1.0))
            arriving.setdefault(topology.parents[node], {})[node] = begun[node][key]
    counts = [len(channels) + 2 for channels in begun]
    diagonals: list[list[DiagonalCore]] = [[] for _ in topology.modes]
    for term in terms:
        if isinstance(term.rule, OperatorTrain):
            counts = _add_train(term, entries, counts)
        if term.rule is None or isinstance(term.rule, OperatorTrain):
            continue
        for node, (mode, values) in enumerate(zip(topology.modes, term.rule.nodes, strict=True)):
            channels = (*(counts[child] for child in topology.children[node]), counts[node] if node else ID_ABOVE)
            own = (None, None) if mode is None else (term.before.get(mode), term.after.get(mode))
            diagonals[node].append(DiagonalCore(channels, values if node else values * term.weight, *own))
        counts = [counts[0], *(count + x.shape[-1] for count, x in zip(counts[1:], term.rule.nodes[1:], strict=True))]
    shapes = ([counts[k] for k in (*children, node)] for node, children in enumerate(topology.children))
    return [OperatorCore(entries[node], diagonals[node], shape) for node, shape in enumerate(shapes)]


def apply_ttno(topology: Topology, cores: list[OperatorCore], nodes: Nodes) -> Nodes:
    """The image of a tree under a network of product terms. Each rank is multiplied by the channels of its bond."""
    sizes = [x.numel() * math.prod(core.counts) for x, core in zip(nodes, cores, strict=True)]
    require_memory(3 * sum(sizes), nodes[0].dtype, nodes[0].device, "the field's value", "Use lower ranks.")
    images = []
    for node, (mode, x, core) in enumerate(zip(topology.modes, nodes, cores, strict=True)):
        first = int(mode is not None)
        ranks = x.shape[first:]
        image = x.new_zeros(*x.shape[:first], *(count * rank for count, rank in zip(core.counts, ranks, strict=True)))
        for channels, operator, weight in core.entries:
            places: Any = ..., *(slice(k * rank, (k + 1) * rank) for k, rank in zip(channels, ranks, strict=True))
            part = x if operator is None else operator.multiply(x.flatten(1)).reshape(x.shape)
            image[places] += part * weight
        images.append(image if node else image[..., ID_ABOVE, None])
    return images
