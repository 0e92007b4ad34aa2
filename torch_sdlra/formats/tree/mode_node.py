"""The operator network at a node that has a mode: a core of a train, or a leaf."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...backends import tall
from ...backends.maps import Bound, Diagonals
from ...backends.placement import cast
from ...backends.products import pairings
from ...backends.rows import Rows
from ...equations.local import FixedTerm, LocalEquation, Product
from ...operators import Diagonal, Operator
from .junction import Stacks, factors, joined
from .ttno import ID_ABOVE, ID_BELOW, OperatorCore

Action = Callable[[Tensor], Tensor]
Map = Callable[[float, Tensor], Tensor]
_LONGEST_DENSE, _WIDEST_PAIR = 8, 48


class ModeNode:
    """The tensor is ``(n, child, parent)``, and the block of its equation ``(n, child · parent)``."""

    def __init__(self, core: OperatorCore) -> None:
        self.core = core

    def images(self, bond: int, tensor: Tensor, stacks: Stacks) -> Tensor:
        """For each channel of one bond, ``tensor`` under all the network on this side, as ``(channels, rows, r)``."""
        raise NotImplementedError

    def map(self, child: Tensor, parent: Tensor) -> Map:
        raise NotImplementedError

    def equation(self, stacks: Stacks, shape: Sequence[int]) -> LocalEquation:
        return LocalEquation(terms=[self.map(*stacks)])

    def products(self, stacks: Stacks, shape: Sequence[int]) -> LocalEquation:
        """The same equation, with its `Kronecker` terms as products from the left and from the right."""
        products, rights = [], {}  # type: ignore[var-annotated]
        for channels, operator, weight in self.core.entries:
            right = joined(factors(channels, stacks), shape[1:], stacks[0])
            if right is None:
                products.append(Product(operator, None, weight))
            else:
                rights[operator] = tall.add_scaled(rights.get(operator), right, weight)
        products += [Product(operator, right.mT) for operator, right in rights.items()]
        return LocalEquation(products, self.entrywise(stacks, shape))

    def entrywise(self, stacks: Stacks, shape: Sequence[int]) -> list[Any]:
        diagonals = self.core._replace(entries=[])
        return [LongModeNode(diagonals, shape[0], stacks[0]).map(*stacks)] if diagonals.diagonals else []


def make_mode_node(core: OperatorCore, size: int, like: Tensor, matrices: dict[Operator | None, Tensor]) -> ModeNode:
    """``matrices`` collects the dense forms of short operators, which many sites share."""
    if len(core.counts) == 1:
        return Leaf(core, size, like)
    return ShortModeNode(core, size, like, matrices) if size <= _LONGEST_DENSE else LongModeNode(core, size, like)


class ShortModeNode(ModeNode):
    """For a mode as short as a spin, the network is one dense tensor ``(child channel, parent channel, n, n)``."""

    def __init__(self, core: OperatorCore, size: int, like: Tensor, matrices: dict[Operator | None, Tensor]) -> None:
        super().__init__(core)

        def dense(operator: Operator | None) -> Tensor:
            if operator is not None and operator not in matrices:
                matrices[operator] = operator.dense(like.dtype, like.device)
            return tall.identity(size, like) if operator is None else matrices[operator]

        network = like.new_zeros(*core.counts, size, size)
        for channels, operator, weight in core.entries:
            network[channels] += dense(operator) * weight
        for (first, second), values, before, after in core.diagonals:
            block = network[first : first + values.shape[1], second : second + values.shape[2]]
            block += (dense(after) * values.permute(1, 2, 0)[:, :, None]) @ dense(before)
        self.network = network
        self.mixers = [network.permute(k, 2, 3, 1 - k).reshape(core.counts[k] * size, -1) for k in (0, 1)]

    def images(self, bond: int, tensor: Tensor, stacks: Stacks) -> Tensor:
        tensor, stack = tensor if bond else tensor.mT, stacks[1 - bond].flatten(0, 1)
        mixed = self.mixers[bond] @ (stack @ tensor).reshape(self.mixers[bond].shape[1], -1)
        return mixed.view(self.core.counts[bond], -1, tensor.shape[-1])

    def map(self, child: Tensor, parent: Tensor) -> Map:
        size, ranks = self.network.shape[-1], (child.shape[-1], parent.shape[-1])
        if size * ranks[0] > _WIDEST_PAIR:
            return self._wide_map(child, parent)
        # Small products cost their calls, so the mode and the child are joined once, at half as many flops again.
        pair = (self.network.flatten(1).mT @ child.flatten(1)).view(len(parent), size, size, ranks[0], ranks[0])
        left = pair.permute(1, 3, 2, 4, 0).reshape(size * ranks[0], -1)
        right = parent.permute(2, 0, 1).reshape(ranks[1], -1)
        return lambda t, block: (left @ (block.view(-1, ranks[1]) @ right).view(-1, ranks[1])).view(block.shape)

    def _wide_map(self, child: Tensor, parent: Tensor) -> Map:
        """The channels that are the identity take no product."""
        size, order = self.network.shape[-1], [ID_ABOVE, ID_BELOW, *range(2, len(parent))]
        mixer = self.network[:, order].permute(1, 2, 3, 0)
        direct, through = mixer[..., ID_BELOW].flatten(0, 1), mixer[..., 1:].flatten(2).flatten(0, 1)
        left, right = child[1:].flatten(0, 1).expand(size, -1, -1), parent[order[1:]].mT

        def apply(t: float, block: Tensor) -> Tensor:
            spread = torch.bmm(left, block.view(size, -1, parent.shape[-1])).view(through.shape[1], -1)
            mixed = (through @ spread).addmm_(direct, block).view(len(parent), -1, parent.shape[-1])
            return torch.addbmm(mixed[0], mixed[1:], right).view(block.shape)

        return apply


class _Group(NamedTuple):
    """after(mixer · before(X)), where the mixer ``(n or 1, child, parent)`` joins the ``channels`` point by point."""

    before: Action | None
    after: Action | None
    channels: list[Any]
    mixer: Tensor


class LongModeNode(ModeNode):
    """Each operator acts once, and all that is diagonal in the mode takes two batched products."""

    def __init__(self, core: OperatorCore, size: int, like: Tensor) -> None:
        super().__init__(core)
        pieces: dict[tuple[Operator | None, Operator | None], list[tuple[tuple[int, ...], Tensor]]] = {}
        one = like.new_ones(1, 1, 1)
        for channels, operator, weight in core.entries:
            if type(operator) is Diagonal:
                values = cast(operator.values, like)[:, None, None] * weight
                operator = None
            else:
                values = one if isinstance(weight, float) and weight == 1 else one * weight
            pieces.setdefault((operator, None), []).append((channels, values))
        for channels, values, before, after in core.diagonals:
            pieces.setdefault((before, after), []).append((channels, values))
        self.groups = [self._group(key, parts, Rows.whole(size), like) for key, parts in pieces.items()]

    def _group(self, operators: Any, parts: list[tuple[tuple[int, ...], Tensor]], rows: Rows, like: Tensor) -> _Group:
        used = [sorted({k for x, values in parts for k in range(x[b], x[b] + values.shape[b + 1])}) for b in (0, 1)]
        mixer = like.new_zeros(max(len(values) for _, values in parts), *map(len, used))
        for channels, values in parts:
            first, second = (used[bond].index(channels[bond]) for bond in (0, 1))
            mixer[:, first : first + values.shape[1], second : second + values.shape[2]].add_(values)
        channels = [
            slice(x[0], x[-1] + 1) if x[-1] - x[0] < len(x) else torch.tensor(x, device=like.device) for x in used
        ]  # type: ignore[assignment]
        before, after = (None if operator is None else operator.bind(like, rows) for operator in operators)
        return _Group(before, after, channels, mixer)  # type: ignore[arg-type]

    def images(self, bond: int, tensor: Tensor, stacks: Stacks) -> Tensor:
        tensor, size = (tensor if bond else tensor.mT).contiguous(), len(tensor)
        total = tensor.new_zeros(self.core.counts[bond], size, tensor[0].numel())
        for before, after, channels, mixer in self.groups:
            source = tensor if before is None else before(tensor.flatten(1)).reshape(tensor.shape)
            stack = stacks[1 - bond][channels[1 - bond]]
            spread = torch.bmm(stack.flatten(0, 1).expand(size, -1, -1), source).view(size, len(stack), -1)
            image = torch.bmm((mixer.mT if bond else mixer).expand(size, -1, -1), spread)
            image = image if after is None else after(image.flatten(1)).reshape(image.shape)
            total[channels[bond]] += image.transpose(0, 1)
        return total.view(len(total), -1, tensor.shape[-1])

    def map(self, child: Tensor, parent: Tensor) -> Map:
        c, p, parts = child.shape[-1], parent.shape[-1], []
        for before, after, channels, mixer in self.groups:
            rights = (mixer @ parent[channels[1]].mT.flatten(1)).view(len(mixer), -1, p, p).transpose(1, 2).flatten(2)
            parts.append((before, after, child[channels[0]].permute(1, 2, 0).flatten(1), rights))

        def apply(t: float, block: Tensor) -> Tensor:
            total, size = None, len(block)
            for before, after, left, rights in parts:
                source = (block if before is None else before(block)).reshape(size, c, p)
                spread = source @ rights[0] if len(rights) == 1 else torch.bmm(source, rights)
                image = torch.bmm(left.expand(size, -1, -1), spread.view(size, -1, p)).view(size, -1)
                image = image if after is None else after(image)
                total = image if total is None else total + image
            return total  # type: ignore[return-value]

        return apply


class Leaf(ModeNode):
    """Its equation is that of a K substep, and so runs in the kernels."""

    def __init__(self, core: OperatorCore, size: int, like: Tensor) -> None:
        super().__init__(core)
        self.rows = Rows.whole(size)
        operators = [x.operator for x in core.entries] + [x for _, _, *around in core.diagonals for x in around]
        self.bound = {x: Bound(x, like, self.rows, x._is_constant()) for x in dict.fromkeys(operators) if x is not None}

    def _multiply(self, operator: Operator | None, block: Tensor) -> Tensor:
        return block if operator is None else self.bound[operator].action(block)

    def images(self, bond: int, tensor: Tensor, stacks: Stacks) -> Tensor:
        total = tensor.new_zeros(self.core.counts[0], *tensor.shape)
        for (channel,), operator, weight in self.core.entries:
            total[channel] += self._multiply(operator, tensor) * weight
        for (channel,), values, before, after in self.core.diagonals:
            images = values.mT[:, :, None] * self._multiply(before, tensor)
            total[channel : channel + len(images)] = self._multiply(after, images)
        return total

    def restricted(self, isometry: Tensor, test: Tensor) -> Tensor:
        """testᴴ · `images`, with no image stored."""
        operators = [x for x in dict.fromkeys(entry.operator for entry in self.core.entries) if x is not None]
        paired = pairings(test, [self.bound[x] for x in operators], isometry).unbind() if operators else ()
        unit = tall.identity(isometry.shape[-1], isometry)
        smalls: dict[Any, Tensor] = {None: unit, **dict(zip(operators, paired, strict=True))}
        totals: list[Any] = [None] * self.core.counts[0]
        for (channel,), operator, weight in self.core.entries:
            totals[channel] = tall.add_scaled(totals[channel], smalls[operator], weight)
        for (channel,), values, before, after in self.core.diagonals:
            left = Diagonals(values.mT.expand(-1, len(isometry)).contiguous())
            tested = test if after is None else self.bound[after].adjoint.action(test)
            found = pairings(tested, [left], self._multiply(before, isometry))
            totals[channel : channel + values.shape[1]] = found.unbind()
        return torch.stack([torch.zeros_like(unit) if x is None else x for x in totals])

    def equation(self, stacks: Stacks, shape: Sequence[int]) -> LocalEquation:
        equation = self.products(stacks, shape)
        equation.products = [x._replace(left=self.bound.get(x.left)) for x in equation.products]  # type: ignore[arg-type]
        return equation

    def entrywise(self, stacks: Stacks, shape: Sequence[int]) -> list[Any]:
        def term(channel: int, values: Tensor, before: Operator | None, after: Operator | None) -> Any:
            smalls = stacks[0][channel : channel + values.shape[1]].mT
            if len(values) == 1 and after is None:
                product = Product(before, torch.tensordot(values[0], smalls, 1))
            else:
                product = Product(Diagonals(values.mT.expand(-1, shape[0]).contiguous()), smalls)
                if before is not None or after is not None:
                    inner = LocalEquation([product])
                    return lambda t, block: self._multiply(after, inner(t, self._multiply(before, block)))
            return FixedTerm([product])

        return [term(channels[0], *rest) for channels, *rest in self.core.diagonals]  # type: ignore[arg-type]
