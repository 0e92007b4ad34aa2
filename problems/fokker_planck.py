"""A Fokker–Planck equation with a non-separable drift."""

import math

import torch
from torch import Tensor

import torch_sdlra as sd

from .base import Problem, grid, outer, points


class FokkerPlanck(Problem):
    """fₜ = (σ²/2) Δf − ∇·(μ f) on the periodic square [0, 2π]², with n × n points.

    The drift is μ₁(x, y) = (sin y − sin x) cos y − exp(sin x) − 1, of rank 3, and μ₂(x, y) = μ₁(y, x).

    Args:
        n: the number of points along each side.
        sigma: the strength σ of the noise.
    """

    dt, t_end = 1 / 600, 1.0
    extent = (0, 2 * math.pi, 0, 2 * math.pi)

    def __init__(self, n: int = 64, sigma: float = 2.0) -> None:
        super().__init__(points(n, "n"), n)
        self.spacing = 2 * math.pi / n
        self._x = x = grid(n, self.spacing)
        first = sd.Stencil.derivative(n, 2 * math.pi)
        second = sigma**2 / 2 * sd.Stencil.derivative(n, 2 * math.pi, order=2)
        along = torch.stack([torch.ones_like(x), -x.sin(), -x.sin().exp() - 1], -1)
        across = torch.stack([x.sin() * x.cos(), x.cos(), torch.ones_like(x)], -1)
        identity = torch.eye(3, dtype=x.dtype, device=x.device)
        self.field = (
            sd.Linear(second, None)
            + sd.Linear(None, second)
            + sd.Linear(-first, None) @ sd.Hadamard(sd.LowRank(along, identity, across))
            + sd.Linear(None, -first) @ sd.Hadamard(sd.LowRank(across, identity, along))
        )
        # On the grid x − y and x + y each take every value equally often, so the norm needs only 1D sums.
        bump, wave = x.sin().square().exp(), x.sin().square()
        classes = math.gcd(2, n)  # For even n, the indices of x − y and x + y have the same parity.
        cross = sum(bump[k::classes].sum() * wave[k::classes].sum() for k in range(classes)) * classes
        self._norm = float(n * (bump.square().sum() + wave.square().sum()) + 2 * cross) ** 0.5

    def initial_entries(self, i: Tensor, j: Tensor) -> Tensor:
        x, y = self._x[i], self._x[j]
        return ((x - y).sin().square().exp() + (x + y).sin().square()) / self._norm

    @property
    def moments(self) -> dict[str, sd.LowRank]:
        """The mass as a functional, for ``conserve=``."""
        cell = self.placed(torch.full_like(self._x, self.spacing))
        return {"mass": outer(cell, cell)}

    def observables(self, y: sd.LowRank) -> dict[str, Tensor]:
        return {"mass": self.spacing**2 * self.total(y)}
