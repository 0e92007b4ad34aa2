"""The periodic electric field of a charge density."""

import math
import threading
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn

import torch_sdlra as sd

# Matrix products take less time than FFTs: one on a grid of so few points, and one for each axis if they are so short.
_MATRIX_POINTS, _SHORT_AXIS = 256, 32


@sd.pure
class Hartley(sd.Operator):
    """The real counterpart of the Fourier transform. It is its own inverse, and makes an even multiplier diagonal."""

    def action(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        if self.size > _MATRIX_POINTS:
            return _transform

        def as_matrix() -> Callable[[Tensor], Tensor]:
            return sd.Dense(_transform(torch.eye(self.size, dtype=torch.float64, device="cpu"))).action(like)

        return self.cache.get((like.dtype, like.device), (), as_matrix)

    def adjoint(self) -> "Hartley":
        return self


def _transform(block: Tensor) -> Tensor:
    spectrum = torch.fft.fft(block, dim=-2, norm="ortho")
    return spectrum.real - spectrum.imag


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
        self._add_transforms()
        derivatives = [sd.Fourier.derivative(n, length) for n in grid]
        self.register_buffer("wavenumbers", derivatives[0].symbol().values.imag[:, None].clone(), persistent=False)
        self.gradient = nn.ModuleList(sd.Axis(derivative, grid, k) for k, derivative in enumerate(derivatives))
        self.register_buffer("matrix", None, persistent=False)
        if (count := math.prod(grid)) <= _MATRIX_POINTS:
            impulses = torch.eye(count, dtype=torch.float64, device="cpu")
            self.matrix = self(0.0, impulses, sd.Rows.whole(count)).flatten(1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._add_transforms()  # Older pickles lack them.

    def _add_transforms(self) -> None:
        """Hartley's along each axis, and the multiplier at all of their frequencies."""
        self._transforms: Any = nn.ModuleList(map(Hartley, self.grid))
        last = torch.arange(self.grid[-1], device=self.inverse_laplacian.device)
        whole = self.inverse_laplacian[..., torch.minimum(last, self.grid[-1] - last)]
        self.register_buffer("_multiplier", whole.reshape(self.grid[0], -1), persistent=False)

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
            return (density @ matrix).view(*density.shape[:-1], -1, rows.total)
        if rows.distributed:
            potential, *components = self._across_processes(density, rows).unbind()
        elif len(self.grid) == 1:
            spectrum = torch.fft.rfft(density)
            symbol = self._table("inverse_laplacian", density) * self._table("wavenumbers", density)[:, 0]
            return torch.fft.irfft(spectrum * (1j * symbol[: spectrum.shape[-1]]), rows.total)[..., None, :]
        elif max(self.grid) <= _SHORT_AXIS:
            spectrum = self._apply_hartley(density) * self._table("_multiplier", density).flatten()
            potential, components = self._apply_hartley(spectrum), []
        else:
            spectrum = torch.fft.rfftn(density.unflatten(-1, self.grid), dim=self.dims)
            spectrum *= self._table("inverse_laplacian", density)[..., : spectrum.shape[-1]]
            potential, components = torch.fft.irfftn(spectrum, self.grid, self.dims).flatten(-len(self.grid)), []
        for axis in list(self.gradient)[len(components) :]:
            components.append(axis.multiply(potential[..., None], rows)[..., 0])  # type: ignore[operator]
        return torch.stack(components, -2)

    def _apply_hartley(self, values: Tensor, first: int = 0) -> Tensor:
        """Along the axes from ``first`` on."""
        for k, transform in list(enumerate(self._transforms))[first:]:
            lines = values.reshape(-1, self.grid[k], math.prod(self.grid[k + 1 :]))
            values = transform.action(values)(lines).reshape(values.shape)
        return values

    def _across_processes(self, density: Tensor, rows: sd.Rows) -> Tensor:
        """−φ and its derivative along the first axis, stacked. Only that axis is cut, so they share a transposition."""
        slabs, gradient = rows.slabs(math.prod(self.grid[1:])), cast(Any, self.gradient[0]).operator
        spectrum, transform = self._apply_hartley(density, 1).unflatten(-1, (slabs.count, -1)), self._transforms[0]
        potential = transform.multiply(
            transform.multiply(slabs.to_columns(spectrum)) * slabs.own_columns(self._multiplier)
        )
        both = slabs.from_columns(torch.stack([potential, gradient.multiply(potential)]), spectrum.shape[-1])
        return self._apply_hartley(both.flatten(-2), 1)
