"""The periodic electric field of a charge density."""

import math
import threading
from typing import Any

import torch
from torch import Tensor, nn

import torch_sdlra as sd

from .phase_space import MATRIX_POINTS, Hartley

_SHORT_AXIS = 32  # If no axis is longer, a matrix product for each takes less time than the FFT.


@sd.pure
class ElectricField(nn.Module):
    """Solves ∇·E = 1 − ρ by FFT, for a curl-free E of zero mean: ρ ``(..., m)`` to E ``(..., d, m)``.

    It is the ``fn`` of a `SelfConsistent` term.

    Args:
        grid: the number of points along each of the d periodic axes, whose flattened grid makes the rows.
        length: the length of each axis.
    """

    inverse_laplacian: Tensor
    wavenumbers: Tensor
    matrix: Tensor | None

    def __init__(self, grid: tuple[int, ...], length: float) -> None:
        super().__init__()
        self.grid, self.dims = grid, tuple(range(-len(grid), 0))
        frequencies = [torch.fft.fftfreq(n, length / n, dtype=torch.float64, device="cpu") for n in grid]
        has_short_axes = len(grid) > 1 and max(grid) <= _SHORT_AXIS
        squared = torch.stack(torch.meshgrid(*frequencies, indexing="ij")).square().sum(0) * (2 * math.pi) ** 2
        # The sign makes the result −φ, whose gradient is E.
        inverse = torch.where(squared == 0, 0, 1 / squared)
        halved = inverse[..., : grid[-1] // 2 + 1].contiguous() if len(grid) > 1 else inverse
        self.register_buffer("inverse_laplacian", halved, persistent=False)
        self.register_buffer("hartley_multiplier", inverse.flatten() if has_short_axes else None, persistent=False)
        for k, n in enumerate(grid if has_short_axes else ()):
            self.register_buffer(f"hartley_{k}", Hartley(n).dense(device="cpu"), persistent=False)
        derivatives = [sd.Fourier.derivative(n, length) for n in grid]
        self.register_buffer("wavenumbers", derivatives[0].symbol().values.imag[:, None].clone(), persistent=False)
        self.gradient = nn.ModuleList(sd.Axis(derivative, grid, k) for k, derivative in enumerate(derivatives))
        self.register_buffer("matrix", None, persistent=False)
        if (count := math.prod(grid)) <= MATRIX_POINTS:
            impulses = torch.eye(count, dtype=torch.float64, device="cpu")
            self.matrix = self(0.0, impulses, sd.Rows.whole(count)).flatten(1)

    def _table(self, name: str, density: Tensor) -> Tensor:
        """A buffer on the device of ``density``, where ``devices=`` may have put the rows.

        Each thread has its own copy, since it runs on its own CUDA stream.
        """
        table: Any = self._buffers[name]
        if table.device == density.device:
            return table
        key, copies = (name, density.device, threading.get_ident()), vars(self).setdefault("_copies", {})
        if key not in copies or copies[key][0] is not table:
            copies[key] = table, table.to(density.device)
        return copies[key][1]

    def forward(self, t: Any, density: Tensor, rows: sd.Rows) -> Tensor:
        if (matrix := self._buffers["matrix"]) is not None and not rows.distributed:
            matrix = matrix if matrix.device == density.device else self._table("matrix", density)
            if density.ndim == len(self.grid) == 1:
                return density.unsqueeze(0).mm(matrix)
            return (density @ matrix).view(*density.shape[:-1], -1, rows.total)
        if rows.processes > 2 or (rows.distributed and len(self.grid) == 1):
            slabs = density.unflatten(-1, (-1, *self.grid[1:]))
            potential, *components = self._across_processes(slabs, rows).flatten(-len(self.grid)).unbind()
        elif rows.distributed:  # Two processes lose less by both solving for all points than by two transpositions.
            whole = self._solve(rows.gather(density[..., None])[..., 0])[..., None]
            potential, *components = (rows.take(x)[..., 0] for x in (whole, self.gradient[0](whole)))
        elif len(self.grid) == 1:
            spectrum = torch.fft.rfft(density)
            symbol = self._table("inverse_laplacian", density) * self._table("wavenumbers", density)[:, 0]
            return torch.fft.irfft(spectrum * (1j * symbol[: spectrum.shape[-1]]), rows.total)[..., None, :]
        else:
            potential, components = self._solve(density), []
        for axis in list(self.gradient)[len(components) :]:
            components.append(axis.multiply(potential[..., None], rows)[..., 0])  # type: ignore[operator]
        return torch.stack(components, -2)

    def _solve(self, density: Tensor) -> Tensor:
        """−φ for a density at all points."""
        if self._buffers.get("hartley_multiplier") is not None:  # Older pickles lack it.
            return self._apply_hartley(self._apply_hartley(density) * self._table("hartley_multiplier", density))
        spectrum = torch.fft.rfftn(density.unflatten(-1, self.grid), dim=self.dims)
        spectrum *= self._table("inverse_laplacian", density)[..., : spectrum.shape[-1]]
        return torch.fft.irfftn(spectrum, self.grid, self.dims).flatten(-len(self.grid))

    def _apply_hartley(self, values: Tensor) -> Tensor:
        """The real counterpart of the Fourier transform, which is its own inverse. Each product moves its axis last."""
        for k, n in enumerate(self.grid):
            values = (values.unflatten(-1, (n, -1)).mT @ self._table(f"hartley_{k}", values)).flatten(-2)
        return values

    def _across_processes(self, density: Tensor, rows: sd.Rows) -> Tensor:
        """−φ and its derivative along the first axis, stacked. Only that axis is cut, so they share a transposition."""
        others, slabs = self.dims[1:], rows.slabs(math.prod(self.grid[1:]))
        spectrum = torch.fft.rfftn(density, dim=others) if others else density
        flat = spectrum.reshape(*spectrum.shape[: -len(self.grid)], slabs.count, -1)
        inverse = slabs.own_columns(self.inverse_laplacian.reshape(self.grid[0], -1))
        potential = torch.fft.fft(slabs.to_columns(flat), dim=-2) * inverse
        both = torch.fft.ifft(torch.stack([potential, potential * (1j * self.wavenumbers)]), dim=-2)
        spectrum = slabs.from_columns(both, flat.shape[-1]).reshape(2, *spectrum.shape)
        return torch.fft.irfftn(spectrum, self.grid[1:], others) if others else spectrum.real
