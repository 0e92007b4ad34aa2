"""The Allen–Cahn equation."""

import math

import torch
from torch import Tensor

import torch_sdlra as sd

from .base import Problem, grid, points


class AllenCahn(Problem):
    """uₜ = ε Δu + u − u³ on the periodic square [0, 2π]², with n × n cell-centred points.

    Args:
        n: the number of points along each side.
        epsilon: the diffusion coefficient ε.
    """

    dt, t_end = 1 / 60, 10.0
    extent = (0, 2 * math.pi, 0, 2 * math.pi)

    def __init__(self, n: int = 64, epsilon: float = 0.01) -> None:
        super().__init__(points(n, "n"), n)
        self.n, self.spacing = n, 2 * math.pi / n
        laplacian = epsilon * sd.Stencil.derivative(n, 2 * math.pi, order=2)
        diffusion = sd.Linear(laplacian, None) + sd.Linear(None, laplacian)
        self.field = diffusion + sd.Polynomial([0, 1, 0, -1])
        # The energy density is ¼ + u times this.
        self._energy = -0.5 * diffusion + sd.Polynomial([0, -0.5, 0, 0.25])
        self._x = grid(n, self.spacing, self.spacing / 2)

    def initial_entries(self, i: Tensor, j: Tensor) -> Tensor:
        x, y = self._x[i], self._x[j]
        bumps = torch.exp(-(x.tan() ** 2)) + torch.exp(-(y.tan() ** 2))
        return bumps * x.sin() * y.sin() / (1 + torch.exp(1 / (x / 2).sin()) + torch.exp(1 / (y / 2).sin()))

    def observables(self, y: sd.LowRank) -> dict[str, Tensor]:
        """``rms``, and the Ginzburg–Landau ``energy`` ∫ ε|∇u|²/2 + (1 − u²)²/4."""
        return {
            "rms": y.norm() / self.n,
            "energy": math.pi**2 + self.spacing**2 * self.expectation(self._energy, y),
        }
