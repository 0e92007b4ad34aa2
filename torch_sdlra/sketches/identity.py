"""The sketch that does nothing."""

from typing import Self

import torch
from torch import Tensor

from ..backends.rows import Rows
from .base import Sketch


class IdentitySketch(Sketch):
    """Θ = I, under which both projections are classical DLRA.

    It takes the arguments of `Sketch`.
    """

    def __init__(
        self,
        dim: int,
        size: int | None = None,
        seed: int = 0,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        rows: Rows | None = None,
    ) -> None:
        if size not in (None, dim):
            raise ValueError(f"size is {size}, but an IdentitySketch has size = dim = {dim}; leave size out")
        super().__init__(dim, dim, seed, dtype, device, rows)

    def multiply(self, block: Tensor) -> Tensor:
        if not self.rows.distributed:
            return block
        return torch.nn.functional.pad(block, (0, 0, self.rows.start, self.dim - self.rows.stop))

    def multiply_transposed(self, block: Tensor) -> Tensor:
        return self.rows.take(block)

    def redrawn(self, size: int, seed: int, rows: Rows | None = None) -> Self:
        return super().redrawn(self.dim, seed, rows)
