"""The periodic electric field of a charge density."""

import math
import threading
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn

import torch_sdlra as sd

from .phase_space import MATRIX_POINTS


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
        squared = torch.stack(torch.meshgrid(*frequencies, indexing="ij")).square().sum(0) * (2 * math.pi) ** 2
        # The sign makes the result −φ, whose gradient is E.
        inverse = torch.where(squared == 0, 0, 1 / squared)
        halved = inverse[..., : grid[-1] // 2 + 1].contiguous() if len(grid) > 1 else inverse
        self.register_buffer("inverse_laplacian", halved, persistent=False)
        derivatives = [sd.Fourier.derivative(n, length) for n in grid]
        self.register_buffer("wavenumbers", derivatives[0].symbol().values.imag[:, None].clone(), persistent=False)
        self.gradient = nn.ModuleList(sd.Axis(derivative, grid, k) for k, derivative in enumerate(derivatives))
        self.register_buffer("matrix", None, persistent=False)
        if (count := math.prod(grid)) <= MATRIX_POINTS:
            impulses = torch.eye(count, dtype=torch.float64, device="cpu")
            self.matrix = self(0.0, impulses, sd.Rows.whole(count)).flatten(1)

    def _table(self, name: str, density: Tensor, derive: Callable[[Tensor], Tensor] = lambda x: x) -> Tensor:
        """What is derived from a buffer, on the device of ``density``, where ``devices=`` may have put the rows.

        Each thread has its own copy, since it runs on its own CUDA stream.
        """
        table: Any = self._buffers[name]
        key = name, density.device, threading.get_ident(), torch.is_inference_mode_enabled()
        if key not in (copies := vars(self).setdefault("_copies", {})) or copies[key][0] is not table:
            copies[key] = table, derive(table.to(density.device))
        return copies[key][1]

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in super().__getstate__().items() if name != "_copies"}

    def forward(self, t: Any, density: Tensor, rows: sd.Rows) -> Tensor:
        if (matrix := self._buffers["matrix"]) is not None and not rows.distributed:
            matrix = matrix if matrix.device == density.device else self._table("matrix", density)
            if density.ndim == len(self.grid) == 1:
                return density.unsqueeze(0).mm(matrix)
            return (density @ matrix).view(*density.shape[:-1], -1, rows.total)
        if not rows.distributed:
            spectrum = torch.fft.rfftn(density.unflatten(-1, (1, *self.grid)), dim=self.dims)
            spectra = spectrum * self._table("inverse_laplacian", density, self._differentiate)
            return torch.fft.irfftn(spectra, self.grid, self.dims).flatten(-len(self.grid))
        if rows.processes > 2 or len(self.grid) == 1:
            slabs = density.unflatten(-1, (-1, *self.grid[1:]))
            potential, *components = self._across_processes(slabs, rows).flatten(-len(self.grid)).unbind()
        else:  # Two processes lose less by both solving for all points than by two transpositions.
            spectrum = torch.fft.rfftn(rows.gather(density[..., None])[..., 0].unflatten(-1, self.grid), dim=self.dims)
            whole = torch.fft.irfftn(spectrum * self.inverse_laplacian, self.grid, self.dims)
            whole = whole.flatten(-len(self.grid))[..., None]
            potential, *components = (rows.take(x)[..., 0] for x in (whole, self.gradient[0](whole)))
        for axis in list(self.gradient)[1:]:
            components.append(axis.multiply(potential[..., None], rows)[..., 0])  # type: ignore[operator]
        return torch.stack(components, -2)

    def _differentiate(self, inverse_laplacian: Tensor) -> Tensor:
        """The multipliers that take half of the spectrum of ρ to that of each component of E."""
        half, axes = self.grid[-1] // 2 + 1, cast(Any, self.gradient)
        symbols = (axis.symbol().values[..., :half].to(inverse_laplacian.device) for axis in axes)
        return torch.stack([x * inverse_laplacian[..., :half] for x in symbols]).to(
            inverse_laplacian.dtype.to_complex()
        )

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
