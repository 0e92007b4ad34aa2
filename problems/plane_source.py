"""The plane source of radiative transfer."""

import math

import numpy as np
import torch
from torch import Tensor

import torch_sdlra as sd

from .base import Problem, grid, points

_HALF_WIDTH, _PULSE = 6.0, 0.03


class PlaneSource(Problem):
    """fₜ + μ fₓ = φ/2 − f with φ = ∫f dμ, on [−6, 6] and from an isotropic pulse. The rank grows quickly from 1.

    Args:
        nx: the number of points in x, which are the rows.
        directions: the number of Gauss–Legendre directions, which are the columns. Their weights are the state's.
    """

    dt, t_end, axes = 0.01, 2.0, ("x", "μ")
    extent = (-_HALF_WIDTH, _HALF_WIDTH, -1, 1)
    quadrature: Tensor

    def __init__(self, nx: int = 1024, directions: int = 128) -> None:
        super().__init__(points(nx, "nx"), points(directions, "directions"))
        self.spacing = 2 * _HALF_WIDTH / nx
        self._x = grid(nx, self.spacing, -_HALF_WIDTH)
        self._mu, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(directions))
        self.register_buffer("quadrature", weights, persistent=False)
        self.state_weights = None, weights
        scattering = weights.expand(directions, -1) / 2 - torch.eye(directions, dtype=weights.dtype, device="cpu")
        self.field = sd.Linear(sd.Fourier.derivative(nx, 2 * _HALF_WIDTH), -self._mu) + sd.Linear(None, scattering)

    def initial_entries(self, i: Tensor, j: Tensor) -> Tensor:
        pulse = torch.exp(-((self._x[i] / _PULSE) ** 2) / 2) / (_PULSE * math.sqrt(2 * math.pi))
        return pulse / 2 + 0 * self._mu[j]

    def flux(self, y: sd.LowRank) -> Tensor:
        """φ on the whole grid."""
        return y.gather() @ self.quadrature

    def observables(self, y: sd.LowRank) -> dict[str, Tensor]:
        """``mass``, and φ at x = 0 and x = 1 by trigonometric interpolation."""
        flux = self.flux(y)
        modes = torch.fft.fft(flux) / self.shape[0]
        wavenumbers = self.placed(2 * math.pi * torch.fft.fftfreq(self.shape[0], self.spacing, dtype=torch.float64))
        values = {
            f"flux_at_{x}": (modes * torch.exp(1j * wavenumbers * (x + _HALF_WIDTH))).real.sum(-1) for x in (0, 1)
        }
        return {"mass": self.spacing * flux.sum(-1), **values}

    def picture(self, y: sd.LowRank) -> Tensor:
        """On evenly spaced μ, from the nearest direction."""
        even = torch.linspace(-1, 1, 128, dtype=torch.float64, device="cpu")
        rows = torch.arange(0, self.shape[0], max(1, self.shape[0] // 512))
        return y.entries(rows[:, None], (even[:, None] - self._mu).abs().argmin(-1)[None, :])
