"""The operator network at a node that has only bonds."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...backends import kernels, tall
from ...equations.local import LocalEquation, Product
from ...states.trees.isometries import mode_product, unfold
from .ttno import ID_ABOVE, ID_BELOW, OperatorCore

# For each bond of a node, the operators of its channels in the frame beyond it: (channels, r, r).
Stacks = Sequence[Tensor]
_MOST_PRODUCTS, _LONGEST_JOINED = 8, 100


def factors(channels: Sequence[int], stacks: Stacks) -> list[Tensor | None]:
    """The small matrix on each bond, with None for the identity."""
    identities = [ID_BELOW] * (len(channels) - 1) + [ID_ABOVE]
    return [None if k == same else stack[k] for k, same, stack in zip(channels, identities, stacks, strict=True)]


def joined(matrices: Sequence[Tensor | None], sizes: Sequence[int], like: Tensor) -> Tensor | None:
    """The Kronecker product."""
    if all(x is None for x in matrices):
        return None
    full = (tall.identity(n, like) if x is None else x.contiguous() for x, n in zip(matrices, sizes, strict=True))
    return functools.reduce(torch.kron, full)


class Junction:
    """Each term costs a product along the axes on which it is not the identity."""

    def __init__(self, core: OperatorCore) -> None:
        self.core = core

    def images(self, bond: int, tensor: Tensor, stacks: Stacks) -> Tensor:
        """For each channel of one bond, ``tensor`` under all the network on this side, as ``(channels, rows, r)``."""
        found = self._images(bond, tensor, stacks, self.core)
        zero = torch.zeros_like(tensor) if len(found) < self.core.counts[bond] else tensor
        return torch.stack([unfold(found.get(k, zero), bond) for k in range(self.core.counts[bond])])

    def _images(self, bond: int, tensor: Tensor, stacks: Stacks, core: OperatorCore) -> dict[int, Tensor]:
        found: dict[int, Tensor] = {}
        others = [axis for axis in range(tensor.ndim) if axis != bond]
        for channels, _, weight in core.entries:
            image = tensor
            for axis in others:
                if channels[axis] != (ID_ABOVE if axis == tensor.ndim - 1 else ID_BELOW):
                    matrix, is_one = stacks[axis][channels[axis]], type(weight) is float and weight == 1
                    image = mode_product(image, axis, matrix if is_one else matrix * weight)
                    weight = 1.0
            image = image if isinstance(weight, float) and weight == 1 else image * weight
            found[channels[bond]] = found[channels[bond]] + image if channels[bond] in found else image
        for channels, values, _, _ in core.diagonals:
            order = sorted(others, key=lambda axis, values=values: values.shape[axis])  # type: ignore[misc]
            own = [(axis, stacks[axis][channels[axis] :][: values.shape[axis]]) for axis in order]
            for k, part in enumerate(values.permute(bond, *order), channels[bond]):
                found[k] = _contracted(part, own, tensor) + found.get(k, 0)
        return found

    def _map(self, stacks: Stacks, core: OperatorCore, shape: Sequence[int]) -> Callable[[float, Tensor], Tensor]:
        def apply(t: float, block: Tensor) -> Tensor:
            images = self._images(len(shape) - 1, block.reshape(shape), stacks, core).items()
            parts = [image if k == ID_ABOVE else mode_product(image, -1, stacks[-1][k]) for k, image in images]
            return sum(parts[1:], parts[0] * 1).reshape(block.shape)

        return apply

    def equation(self, stacks: Stacks, shape: Sequence[int]) -> LocalEquation:
        """A small node takes its terms as products, so that all the stages of a substep are one call."""
        cut, is_plain = rows_of(shape), not self.core.diagonals and len(self.core.entries) <= _MOST_PRODUCTS
        is_short = max(math.prod(shape[:cut]), math.prod(shape[cut:])) <= _LONGEST_JOINED
        if is_plain and is_short and kernels.suits(*stacks):
            return self.products(stacks, shape)
        return LocalEquation(terms=[self._map(stacks, self.core, shape)])

    def products(self, stacks: Stacks, shape: Sequence[int]) -> LocalEquation:
        """The same equation, with its `Kronecker` terms as products from the left and from the right."""
        cut, products = rows_of(shape), []
        for channels, _, weight in self.core.entries:
            matrices = factors(channels, stacks)
            left, right = (joined(matrices[part], shape[part], stacks[0]) for part in (slice(cut), slice(cut, None)))
            products.append(Product(left, None if right is None else right.mT, weight))
        rest = [self._map(stacks, self.core._replace(entries=[]), shape)] if self.core.diagonals else []
        return LocalEquation(products, rest)


def rows_of(shape: Sequence[int]) -> int:
    """How many axes of a junction make the rows of the squarest matrix."""
    return min(range(1, len(shape)), key=lambda cut: max(math.prod(shape[:cut]), math.prod(shape[cut:])))


def as_block(tensor: Tensor, has_mode: bool) -> Tensor:
    """The tensor of a node as the block that its equation evolves."""
    return tensor.reshape(math.prod(tensor.shape[: 1 if has_mode else rows_of(tensor.shape)]), -1).contiguous()


def _contracted(values: Tensor, stacks: list[tuple[int, Tensor]], tensor: Tensor) -> Tensor:
    """Σ values[a, b, …] · (first stack)[a] ⊗ (second stack)[b] ⋯ on ``tensor``. The last sum is over small matrices."""
    (axis, stack), *rest = stacks
    if not rest:
        return mode_product(tensor, axis, torch.tensordot(values, stack, 1))
    parts = (mode_product(_contracted(x, rest, tensor), axis, matrix) for x, matrix in zip(values, stack, strict=True))
    return functools.reduce(torch.add, parts)
