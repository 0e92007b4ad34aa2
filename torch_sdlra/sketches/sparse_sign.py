"""The sparse sign embedding."""

import numpy as np
import torch
from torch import Tensor

from ..backends import draws, tall
from ..support import checks
from ..support.cache import TensorCache
from .base import Sketch

_ENTRIES = 8


class SparseSignSketch(Sketch):
    """Eight random signs a column, one in each of eight bands of rows. Costs 16 flops an entry.

    It takes the arguments of `Sketch`.
    """

    targets: Tensor
    weights: Tensor

    def draw(self) -> dict[str, Tensor]:
        self._tables = TensorCache()
        bands = min(_ENTRIES, self.size)
        edges = np.arange(bands + 1) * self.size // bands

        def targets(rng: np.random.Generator, count: int) -> np.ndarray:
            return rng.integers(edges[:-1], edges[1:], (count, bands))

        weights = draws.signs((self.seed, 1), self.rows, self.anchor.dtype, bands) * bands**-0.5
        return {"targets": draws.by_rows((self.seed, 0), self.rows, targets, torch.int32), "weights": weights}

    def _matrix(self) -> Tensor:
        count, bands = self.targets.shape
        sources = torch.arange(count, device=self.targets.device).repeat_interleave(bands)
        indices = torch.stack([self.targets.flatten().long(), sources])
        return checks.sparse_matrix(indices, self.weights.flatten(), (self.size, count), csr=True)

    def multiply(self, block: Tensor) -> Tensor:
        if torch.compiler.is_dynamo_compiling():  # It cannot trace a sparse tensor.
            total = block.new_zeros(*block.shape[:-2], self.size, block.shape[-1])
            for targets, weights in zip(self.targets.mT.long(), self.weights.mT, strict=True):
                total = tall.scatter(total, targets, block * weights[:, None])
            return total
        return tall.sparse_times(self._tables.get("csr", [self.targets, self.weights], self._matrix), block)

    def multiply_transposed(self, block: Tensor) -> Tensor:
        total = block[..., self.targets[:, 0], :] * self.weights[:, :1]
        for band in range(1, self.targets.shape[1]):
            total = total + block[..., self.targets[:, band], :] * self.weights[:, band, None]
        return total
