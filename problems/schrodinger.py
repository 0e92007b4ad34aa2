"""The Schrödinger equation of two coupled oscillators."""

import math

import torch
from torch import Tensor

import torch_sdlra as sd

from .base import Problem, grid, points

_HALF_WIDTH = 7.5


class Schrodinger(Problem):
    """i ψₜ = −½Δψ + (x² − x y + 3y²/2) ψ on [−7.5, 7.5]², with n × n points and spectral derivatives.

    The state is complex, and starts as a unit Gaussian centred at (0, 1). The potential is quadratic, so
    the mean position follows Newton's equations exactly.

    Args:
        n: the number of points along each side.
    """

    dt, t_end = 1 / 100, 5.0
    extent = (-_HALF_WIDTH, _HALF_WIDTH, -_HALF_WIDTH, _HALF_WIDTH)

    def __init__(self, n: int = 64) -> None:
        super().__init__(points(n, "n"), n)
        self.spacing = 2 * _HALF_WIDTH / n
        self._x = x = grid(n, self.spacing, -_HALF_WIDTH)
        kinetic = -0.5 * sd.Fourier.derivative(n, 2 * _HALF_WIDTH, order=2)
        self.hamiltonian = (
            sd.Linear(kinetic, None)
            + sd.Linear(None, kinetic)
            + sd.Linear(x**2, None)
            + sd.Linear(None, 1.5 * x**2)
            + sd.Linear(-x, x)
        )
        self.field = -1j * self.hamiltonian
        self._mean_x, self._mean_y = sd.Linear(x, None), sd.Linear(None, x)

    def initial_entries(self, i: Tensor, j: Tensor) -> Tensor:
        return torch.exp(-(self._x[i] ** 2 + (self._x[j] - 1) ** 2) / 2).to(torch.complex128) / math.sqrt(math.pi)

    def observables(self, y: sd.LowRank) -> dict[str, Tensor]:
        fields = {"total_energy": self.hamiltonian, "mean_x": self._mean_x, "mean_y": self._mean_y}
        means = {name: self.spacing**2 * self.expectation(field, y) for name, field in fields.items()}
        return {"l2_norm": self.spacing * y.norm(), **means}
