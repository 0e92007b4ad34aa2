"""The periodic electric field of a charge density."""

import math
from typing import Any

import torch
from torch import Tensor, nn

import torch_sdlra as sd

# On a grid this small, one matrix product takes less time than setting up the FFTs.
_MATRIX_POINTS = 128


class ElectricField(nn.Module):
    """Solves ∇·E = 1 − ρ by FFT, for a curl-free E of zero mean: ρ ``(..., m)`` to E ``(..., d, m)``."""

    inverse_laplacian: Tensor
    matrix: Tensor | None

    def __init__(self, grid: tuple[int, ...], length: float) -> None:
        super().__init__()
        self.grid, self.dims = grid, tuple(range(-len(grid), 0))
        frequencies = [torch.fft.fftfreq(n, length / n, dtype=torch.float64, device="cpu") for n in grid]
        if len(grid) > 1:
            frequencies[-1] = frequencies[-1][: grid[-1] // 2 + 1]
        squared = torch.stack(torch.meshgrid(*frequencies, indexing="ij")).square().sum(0) * (2 * math.pi) ** 2
        # The sign makes the result −φ, whose gradient is E.
        self.register_buffer("inverse_laplacian", torch.where(squared == 0, 0, 1 / squared), persistent=False)
        self.gradient = nn.ModuleList(sd.Axis(sd.Fourier.derivative(n, length), grid, k) for k, n in enumerate(grid))
        self.register_buffer("matrix", None, persistent=False)
        if (count := math.prod(grid)) <= _MATRIX_POINTS:
            impulses = torch.eye(count, dtype=torch.float64, device="cpu")
            self.matrix = self(0.0, impulses, sd.Rows.whole(count)).flatten(1)

    def forward(self, t: Any, density: Tensor, rows: sd.Rows) -> Tensor:
        if self.inverse_laplacian.device != density.device:
            self.to(density.device)  # An integrator with devices= has placed the rows' side there.
        if self.matrix is not None and not rows.distributed:
            return (density @ self.matrix).unflatten(-1, (len(self.grid), -1))
        potential = self._potential(density.unflatten(-1, (-1, *self.grid[1:])), rows).flatten(-len(self.grid))
        components = [axis.multiply(potential[..., None], rows) for axis in self.gradient if isinstance(axis, sd.Axis)]
        return torch.stack(components, -3)[..., 0]

    def _potential(self, density: Tensor, rows: sd.Rows) -> Tensor:
        inverse, others = self.inverse_laplacian, self.dims[1:]
        if not rows.distributed:
            spectrum = torch.fft.rfftn(density, dim=self.dims)
            return torch.fft.irfftn(spectrum * inverse[..., : spectrum.shape[-1]], self.grid, self.dims)
        # Each process has whole slabs, so only the first axis needs a transposition.
        slabs, inverse = rows.slabs(math.prod(self.grid[1:])), inverse.reshape(self.grid[0], -1)
        spectrum = torch.fft.rfftn(density, dim=others) if others else density
        flat = spectrum.reshape(*spectrum.shape[: -len(self.grid)], slabs.count, -1)
        solved = torch.fft.ifft(torch.fft.fft(slabs.to_columns(flat), dim=-2) * slabs.own_columns(inverse), dim=-2)
        spectrum = slabs.from_columns(solved, flat.shape[-1]).reshape(spectrum.shape)
        return torch.fft.irfftn(spectrum, self.grid[1:], others) if others else spectrum.real
