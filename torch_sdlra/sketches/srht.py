"""The subsampled randomized Hadamard transform."""

import torch
from torch import Tensor

from ..backends import draws, tall
from ..support.cache import TensorCache
from .base import Sketch

_RADIX = 16
_PANEL = _RADIX**2
_FACTOR = tuple(tuple((-1) ** (i & j).bit_count() for j in range(_RADIX)) for i in range(_RADIX))


class SRHTSketch(Sketch):
    """Random signs, a Walsh–Hadamard transform, and a random choice of its rows, for any ``dim``.

    The rows are padded with zeros to a power of two. The transform is pruned: it is completed within
    panels of 256 rows, and only the chosen rows are summed across panels. Costs 64 + size/128 flops an entry.

    It takes the arguments of `Sketch`.
    """

    signs: Tensor
    samples: Tensor

    def draw(self) -> dict[str, Tensor]:
        self._tables = TensorCache()
        padded = 1 << (max(self.dim, self.size) - 1).bit_length()
        samples = torch.from_numpy(draws.generator(self.seed).choice(padded, self.size, replace=False))
        return {"signs": draws.signs((self.seed,), self.rows, self.anchor.dtype, 1), "samples": samples}

    def _panel_weights(self) -> Tensor:
        """``(panels, size, 1)``: the sign with which each local panel enters each chosen row, scaled."""

        def compute() -> Tensor:
            panels = torch.arange(self.rows.start // _PANEL, -(-self.rows.stop // _PANEL), device=self.signs.device)
            bits = panels[:, None] & (self.samples // _PANEL)
            for shift in (32, 16, 8, 4, 2, 1):
                bits = bits ^ (bits >> shift)
            return (1 - 2 * (bits & 1)).to(self.signs.dtype)[..., None] * self.size**-0.5

        return self._tables.get("weights", [self.samples, self.signs], compute)

    def multiply(self, block: Tensor) -> Tensor:
        signed = tall.scaled(block, self.signs)
        margins = (0, 0, self.rows.start % _PANEL, -self.rows.stop % _PANEL)
        if any(margins):
            signed = torch.nn.functional.pad(signed, margins)
        panels = _hadamard(signed.unflatten(-2, (-1, _PANEL)))
        return (panels[..., self.samples % _PANEL, :] * self._panel_weights()).sum(-3)

    def multiply_transposed(self, block: Tensor) -> Tensor:
        spread = block[..., None, :, :] * self._panel_weights()
        panels = spread.new_zeros(*spread.shape[:-2], _PANEL, spread.shape[-1])
        padded = _hadamard(tall.scatter(panels, self.samples % _PANEL, spread)).flatten(-3, -2)
        return padded.narrow(-2, self.rows.start % _PANEL, self.rows.count) * self.signs


def _hadamard(panels: Tensor) -> Tensor:
    """The unnormalized transform of ``(..., 256, r)`` panels, as H₁₆ ⊗ H₁₆."""
    factor, width = tall.as_constant(_FACTOR, panels.dtype, panels.device), panels.shape[-1]
    result = tall.left_times(factor, panels.reshape(-1, _RADIX, width))
    return tall.left_times(factor, result.view(-1, _RADIX, _RADIX * width)).view(panels.shape)
