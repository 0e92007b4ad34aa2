"""Orthonormal frames at the nodes of a tree, and the truncation that they allow."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ...backends import tall
from ...backends.buffers import needs_grad
from ...backends.rows import Rows
from ...bases.basis import Basis, Space
from ...bases.truncation import truncated_svd
from ...support.memory import require_memory
from .scale import Scale
from .topology import Topology

Nodes = list[Tensor]
_ORTHONORMAL = ("householder", "tsqr", "cholqr2")


def unfold(tensor: Tensor, axis: int) -> Tensor:
    """The tall block whose columns go along ``axis``."""
    return (tensor if axis in (-1, tensor.ndim - 1) else tensor.movedim(axis, -1)).flatten(0, -2)


def fold(block: Tensor, shape: Sequence[int], axis: int) -> Tensor:
    """The inverse of `unfold` for a tensor of ``shape``, whatever the number of columns."""
    if axis in (-1, len(shape) - 1):
        return block.reshape(*shape[:-1], block.shape[-1])
    return block.reshape(*shape[:axis], *shape[axis + 1 :], block.shape[-1]).movedim(-1, axis)


def mode_product(tensor: Tensor, axis: int, matrix: Tensor) -> Tensor:
    """``matrix`` applied to one axis."""
    if axis in (-1, tensor.ndim - 1):
        return fold(tall.times(tensor.flatten(0, -2), matrix.mT), tensor.shape, -1)
    before, after = tensor.shape[:axis], tensor.shape[axis + 1 :]
    count, shape = math.prod(before), (tensor.shape[axis], math.prod(after))
    if count == 1:
        product = tall.multiply(matrix, tensor.reshape(shape))
    else:
        product = tall.multiply(matrix.expand(count, -1, -1), tensor.reshape(count, *shape))
    return product.view(*before, matrix.shape[0], *after)


def plain_space(block: Tensor) -> Space:
    return Space(0, Rows.whole(len(block)))


def isometry_of(basis: Basis) -> tuple[Tensor, Tensor | None]:
    """Orthonormal columns Q with the span of ``basis``, and U with P = Q U unless it is the identity.

    The metric of a skewed basis would enter every product at every node above it. One more pass here costs less.
    """
    space = basis.space
    if space.method in _ORTHONORMAL or (space.sketch is None and space.method == "auto"):
        return basis.vectors, None
    return tall.times(basis.vectors, tall.invert_triangular(basis.gram_cholesky)), basis.gram_cholesky


def orthonormal(block: Tensor, space: Space | None = None, columnwise: bool = False) -> tuple[Tensor, Tensor]:
    """Orthonormal Q and a small R with block = Q R. Without a ``space``, null directions may be filled with noise."""
    if len(block) <= block.shape[-1]:
        return tall.identity(len(block), block), block
    if space is None and not needs_grad(block):
        isometry, small = torch.linalg.qr(block)
        return isometry, small
    basis, small = (space or plain_space(block)).factor(block.contiguous(), columnwise)
    isometry, upper = isometry_of(basis)
    return isometry, small if upper is None else upper @ small


def leading(block: Tensor, choose: Callable[[np.ndarray], int]) -> Tensor:
    """As many left singular vectors as ``choose`` asks for when it has seen the singular values."""
    if len(block) < block.shape[-1]:
        return truncated_svd(orthonormal(block.mH)[1].mH, choose)[0]
    isometry, small = orthonormal(block)
    return tall.times(isometry, truncated_svd(small, choose)[0])


def move(topology: Topology, nodes: Nodes, start: int, end: int, careful: bool = False) -> None:
    """Make ``start`` a frame, and hand its weight to its neighbour. ``careful`` pads with smooth directions."""
    axis = topology.bonds[start][end]
    block = unfold(nodes[start], axis)
    isometry, small = orthonormal(block, plain_space(block) if careful else None, columnwise=True)
    nodes[start] = fold(isometry, nodes[start].shape, axis)
    nodes[end] = mode_product(nodes[end], topology.bonds[end][start], small)


def _rooted_and_scale(topology: Topology, nodes: Sequence[Tensor], careful: bool) -> tuple[Nodes, Scale]:
    nodes, scale = list(nodes), Scale(len(nodes))
    for node in range(len(nodes) - 1, 0, -1):
        nodes[node] = scale.take(nodes[node])
        move(topology, nodes, node, topology.parents[node], careful)
        if len(topology.children[parent := topology.parents[node]]) > 2:
            nodes[parent] = scale.take(nodes[parent])
    return nodes, scale


def norm(topology: Topology, nodes: Sequence[Tensor]) -> Tensor:
    nodes, scale = _rooted_and_scale(topology, nodes, careful=False)
    return scale.restore(tall.safe_norm(nodes[0].flatten(), (0,))[0])


def rooted(topology: Topology, nodes: Sequence[Tensor], careful: bool = False) -> Nodes:
    """The same tensor with a frame at each node but the root, which then has its norm.

    Raises ValueError if the dtype holds the given nodes but not that norm.
    """
    given = nodes[0].detach().abs().max()
    nodes, scale = _rooted_and_scale(topology, nodes, careful)
    root, limits = scale.restore(nodes[0]), torch.finfo(given.dtype)
    if scale.exponent is not None:
        size, shrunk = root.detach().abs().max(), nodes[0].detach().abs().max()
        lost = (size < limits.tiny / limits.eps) & (given > limits.tiny / limits.eps**2) & (scale.exponent < -20)
        if not (~(lost & (shrunk > 0))):
            power = float(shrunk.log10() + scale.exponent * math.log10(2))
            cause = f"the tensor's norm is about 1e{power:.0f}, too small for {root.dtype}"
            raise ValueError(f"{cause}; multiply it by a large number, or use double precision")
    return [root, *nodes[1:]]


def truncated(topology: Topology, nodes: Nodes, choose: Callable[[int, np.ndarray], int]) -> Nodes:
    """Cut each bond of `rooted` nodes to the rank that ``choose(lower node, singular values)`` gives.

    The error is at most the root of the summed squares of all that is cut.
    """
    nodes, centre = list(nodes), 0
    for node in range(1, len(nodes)):
        parent = topology.parents[node]
        for start, end in topology.path(centre, parent):
            move(topology, nodes, start, end)
        axis, centre = topology.bonds[parent][node], parent
        isometry, small = orthonormal(unfold(nodes[parent], axis))
        left, right, _ = truncated_svd(small, lambda values, node=node: max(1, choose(node, values)))  # type: ignore[misc]
        if topology.children[node]:
            kept, handed, centre = left, left.mH @ small, node
        else:  # A leaf only turns, which spares it two factorizations.
            kept, handed = small @ right, right.mH
        nodes[parent] = fold(tall.times(isometry, kept), nodes[parent].shape, axis)
        nodes[node] = mode_product(nodes[node], -1, handed)
    for start, end in topology.path(centre, 0):
        move(topology, nodes, start, end)
    return nodes


def padded(isometry: Tensor, width: int) -> Tensor:
    """``isometry``, followed by fixed orthonormal directions."""
    count, space = isometry.shape[-1], plain_space(isometry)
    if count >= min(width, len(isometry)):
        return isometry
    if not count:
        return orthonormal(isometry.new_zeros(len(isometry), width), space)[0]
    wide = Basis(isometry.contiguous(), space).widened(width - count).vectors
    return tall.join(isometry, wide @ truncated_svd(isometry.mH @ wide, lambda _: count)[2])


def widened(topology: Topology, nodes: Nodes, ranks: Sequence[int]) -> Nodes:
    """`rooted` nodes with directions of zero weight, up to ``ranks``."""
    nodes, lengths = list(nodes), [1 if mode is None else len(x) for mode, x in zip(topology.modes, nodes, strict=True)]
    entries = sum(n * math.prod(ranks[k] for k in (node, *topology.children[node])) for node, n in enumerate(lengths))
    require_memory(3 * entries, nodes[0].dtype, nodes[0].device, f"a tree of rank {max(ranks)}", "Choose a lower rank.")
    for node in range(len(nodes) - 1, 0, -1):
        parent, old = topology.parents[node], nodes[node]
        nodes[node] = fold(padded(unfold(old, -1), ranks[node]), old.shape, -1)
        embedding = tall.identity(nodes[node].shape[-1], old)[:, : old.shape[-1]]
        nodes[parent] = mode_product(nodes[parent], topology.bonds[parent][node], embedding)
    return nodes


def bond_matrices(topology: Topology, nodes: Nodes) -> list[Tensor]:
    """For each bond of `rooted` nodes, a small matrix with the singular values of the tensor's unfolding there."""
    found = [nodes[0].new_ones(1, 1)] * len(nodes)
    for node, children in enumerate(topology.children):
        centre = mode_product(nodes[node], -1, found[node]) if children else nodes[node]
        for child in children:
            found[child] = orthonormal(unfold(centre, topology.bonds[node][child]))[1]
    return found[1:]
