"""Vlasov–Poisson on a tree with the modes x₁ … x_d, v₁ … v_d. No array of the size of the spatial grid exists."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import torch_sdlra as sd

_DENSE_PROFILE = 2**21
MATRIX_POINTS = 256  # Up to so many points, a matrix product takes less time than an FFT.


class Hartley(sd.Operator):
    """The real counterpart of the Fourier transform. It is its own inverse, and makes an even multiplier diagonal."""

    def action(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        def transform(block: Tensor) -> Tensor:
            spectrum = torch.fft.fft(block, dim=-2, norm="ortho")
            return spectrum.real - spectrum.imag

        def as_matrix() -> Callable[[Tensor], Tensor]:
            return sd.Dense(transform(torch.eye(self.size, dtype=torch.float64, device="cpu"))).action(like)

        return transform if self.size > MATRIX_POINTS else self.cache.get((like.dtype, like.device), (), as_matrix)

    def adjoint(self) -> "Hartley":
        return self


class PhaseSpace(nn.Module):
    """Solves Poisson's equation in the format. A function of x is a tree whose velocity modes have length 1."""

    def __init__(self, kind: Any, x: list[Tensor], v: list[Tensor], length: float, derivative: Any) -> None:
        super().__init__()
        self.kind, self.dimension, self._axes = kind, len(x), [*x, *v]
        self.spacings = [(axis[1] - axis[0]).item() for axis in self._axes]
        operators = [
            derivative.derivative(len(axis), len(axis) * h) for axis, h in zip(self._axes, self.spacings, strict=True)
        ]
        self.derivatives: Any = nn.ModuleList(operators[: len(x)])
        self.gradient: Any = nn.ModuleList(sd.Fourier.derivative(len(axis), length) for axis in x)
        self.velocities: Any = nn.ModuleList(sd.Diagonal(axis) for axis in v)
        self.accelerations: Any = nn.ModuleList(sd.Kronecker({k: operators[k]}) for k in range(len(x), 2 * len(x)))
        self.hartley = {k: Hartley(len(axis)) for k, axis in enumerate(x)}
        self.inverse_laplacian = self._inverse_laplacian(length)

    def equation(self) -> sd.Field:
        pairs = enumerate(zip(self.derivatives, self.velocities, strict=True))
        transport = sum(sd.Kronecker({k: derivative, self.dimension + k: v}) for k, (derivative, v) in pairs)
        return sd.Dependent(self, self.density, self.kind) - transport

    def forward(self, t: Tensor, density: Any) -> Any:
        """The term E·∇ᵥf for a density."""
        pairs = zip(self.electric_field(density), self.accelerations, strict=True)
        return sum(sd.Hadamard(component) @ derivative for component, derivative in pairs)

    def _of_x(self, vectors: list[Tensor]) -> Any:
        return self.kind.product([*vectors, *[vectors[0].new_ones(1)] * self.dimension])

    def _inverse_laplacian(self, length: float) -> Any:
        """1/|k|², and zero at k = 0. It is ∫ exp(s − eˢ|k|²) ds, which the trapezoid rule makes a sum of Gaussians."""
        sizes = [len(axis) for axis in self._axes[: self.dimension]]
        squares = [torch.fft.fftfreq(n, 1 / n, dtype=torch.float64, device="cpu").square() for n in sizes]
        total: Any = 0
        for count, s in enumerate(torch.arange(3.2, -23, -0.4, dtype=torch.float64, device="cpu")):
            gaussians = self._of_x([(-s.exp() * x).exp() for x in squares]) - self._of_x(
                [(x == 0).double() for x in squares]
            )
            total += gaussians * (0.4 * s.exp() * (length / (2 * math.pi)) ** 2)
            total = total if count % 8 else total.truncate(tol=1e-12)
        return total.truncate(tol=1e-9)

    def integral(self, y: Any, powers: dict[int, int] | None = None) -> Any:
        """∫ Π vₖ^powers[k] f dv."""
        weights = {
            self.dimension + k: self.spacings[self.dimension + k] * v.values ** (powers or {}).get(k, 0)
            for k, v in enumerate(self.velocities)
        }
        return y.contract(weights, keepdim=True)

    def density(self, y: Any, lag: float = 0.0) -> Any:
        """ρ, at a time ``lag`` later by the continuity equation."""
        currents = (self.integral(y, {k: 1}).along({k: D}) for k, D in enumerate(self.derivatives) if lag)
        return sum((current * -lag for current in currents), self.integral(y))

    def electric_field(self, density: Any) -> list[Any]:
        tol = torch.finfo(density.dtype).eps ** 0.6
        spectrum = density.truncate(tol=tol).along(self.hartley) * self.inverse_laplacian
        potential = spectrum.truncate(tol=100 * tol).along(self.hartley)
        return [potential.along({k: derivative}) for k, derivative in enumerate(self.gradient)]

    def initial_state(
        self, density: Callable[[Tensor], Tensor], velocity: Callable[[Tensor], Tensor], rank: int
    ) -> Any:
        first, second = (self._profile(f, k * self.dimension, rank) for k, f in enumerate((density, velocity)))
        y = (first * second).truncate(rank, tol=1e-14).truncate(rank)
        y.estimated_error = max(
            (x.estimated_error for x in (first, second) if x.estimated_error is not None), default=None
        )
        return y

    def _profile(self, f: Callable[[Tensor], Tensor], first: int, rank: int) -> Any:
        modes = range(first, first + self.dimension)
        shape = [len(axis) if k in modes else 1 for k, axis in enumerate(self._axes)]

        def entries(*indices: Tensor) -> Tensor:
            return f(torch.stack(torch.broadcast_tensors(*(self._axes[k][indices[k]] for k in modes)), -1))

        if math.prod(shape) > _DENSE_PROFILE:
            y = self.kind.from_function(entries, shape, rank, device="cpu")
        else:
            grid = torch.meshgrid(*(torch.arange(n, device="cpu") for n in shape), indexing="ij")
            y = self.kind.from_dense(entries(*grid), rank)
        compact = y.truncate(tol=1e-14)
        compact.estimated_error = y.estimated_error
        return compact

    def integrals(self, y: Any) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The sums over the spatial grid of the density, the first current, the kinetic energy and |E|²."""
        ones = self._of_x([self.velocities[0].values.new_ones(n) for n in y.shape[: self.dimension]])
        kinetic = sum(ones.inner(self.integral(y, {k: 2})) for k in range(self.dimension)) / 2
        electric = sum(component.inner(component) for component in self.electric_field(self.density(y)))
        return ones.inner(self.integral(y)), ones.inner(self.integral(y, {0: 1})), kinetic, electric  # type: ignore[return-value]

    def picture(self, y: Any) -> Tensor:
        """The plane of x₁ and v₁, with the other coordinates at the middle of their axes."""
        others = {k: torch.arange(n) == n // 2 for k, n in enumerate(y.shape) if k % self.dimension}
        return y.contract(others).sample()
