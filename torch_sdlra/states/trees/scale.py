"""Contractions of long networks that neither overflow nor underflow on the way."""

import torch
from torch import Tensor

_FEWEST_NODES = 4


class Scale:
    """Takes powers of two out of partial results, and puts their product back at the end. Neither changes a digit.

    A network of fewer than four ``nodes`` is a matrix, and is left as it is.
    """

    def __init__(self, nodes: int) -> None:
        self._needed = nodes >= _FEWEST_NODES
        self.exponent: Tensor | None = None

    def take(self, x: Tensor, rowwise: bool = False) -> Tensor:
        """``x`` with its largest entry near 1, or with that of each row."""
        if not self._needed or not x.numel():
            return x
        sizes = x.detach().abs()
        largest = sizes.amax(-1, keepdim=True) if rowwise else sizes.max()
        exponent = largest.clamp_min(torch.finfo(sizes.dtype).tiny).log2().floor().nan_to_num(0, 0, 0) * (largest > 0)
        self.exponent = exponent if self.exponent is None else self.exponent + exponent
        return x * torch.exp2(-exponent)

    def restore(self, x: Tensor) -> Tensor:
        """The product may lie outside the range of the dtype while the result does not, so it goes in three parts."""
        if self.exponent is None:
            return x
        limit = 120 if self.exponent.dtype == torch.float32 else 1000
        exponent = self.exponent.clamp(-3 * limit, 3 * limit)
        third = (exponent / 3).round()
        return x * torch.exp2(third) * torch.exp2(third) * torch.exp2(exponent - 2 * third)
