"""One independent sketch for each member of a batch."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..backends import draws
from ..backends.rows import Rows
from ..support.cache import TensorCache
from .base import Sketch

_DENSE_ENTRIES = 2**16


class EnsembleSketch(Sketch):
    """Applies ``members[i]`` to member ``i`` of a block with the leading dimensions ``batch``."""

    def __init__(self, members: Sequence[Sketch], batch: Sequence[int]) -> None:
        first = members[0]
        if len(members) != math.prod(batch) or any((x.dim, x.size) != (first.dim, first.size) for x in members):
            raise ValueError(f"members must be {math.prod(batch)} sketches of one shape, to fill the batch {batch}")
        super().__init__(first.dim, first.size, first.seed, first.anchor.dtype, first.anchor.device, first.rows)
        self.members, self.batch = nn.ModuleList(members), tuple(batch)
        self._tables = TensorCache()

    @property
    def _members(self) -> list[Any]:
        return list(self.members)

    @classmethod
    def like(cls, first: Sketch, batch: Sequence[int]) -> Self:
        """``first`` for the first member, and independent draws of its kind for the others."""
        others = [first.redrawn(first.size, draws.child_seed(first.seed, i)) for i in range(1, math.prod(batch))]
        return cls([first, *others], batch)

    def redrawn(self, size: int, seed: int, rows: Rows | None = None) -> Self:
        return self.like(self._members[0].redrawn(size, seed, rows), self.batch)

    def _stacked(self) -> Tensor | None:
        """Small sketches as one dense batch, which takes one product instead of a loop."""
        if self.rows.count * self.size > _DENSE_ENTRIES:
            return None
        sources = [x for member in self._members for x in member._buffers.values() if x is not None and len(x)]
        return self._tables.get("dense", sources, lambda: self._stack([x.dense() for x in self._members]))

    def _stack(self, parts: list[Tensor]) -> Tensor:
        return torch.stack(parts).unflatten(0, self.batch)

    def _pairs(self, block: Tensor) -> list[tuple[Sketch, Tensor]]:
        return list(zip(self._members, block.expand(*self.batch, -1, -1).flatten(0, -3), strict=True))

    def multiply(self, block: Tensor) -> Tensor:
        if (stacked := self._stacked()) is not None:
            return stacked @ block
        return self._stack([member.multiply(part) for member, part in self._pairs(block)])

    def multiply_transposed(self, block: Tensor) -> Tensor:
        if (stacked := self._stacked()) is not None:
            return stacked.mT @ block
        return self._stack([member.multiply_transposed(part) for member, part in self._pairs(block)])
