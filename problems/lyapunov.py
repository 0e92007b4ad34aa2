"""A differential Lyapunov equation with a closed-form solution."""

import math

import scipy
import torch
from torch import Tensor

import torch_sdlra as sd

from .base import Problem, grid, outer, points

_MODES = 24


class Lyapunov(Problem):
    """Ẋ = A X + X Aᵀ + q qᵀ, with A the sparse Dirichlet Laplacian on n interior points of [0, 1].

    q and the initial value are sums of 24 sine modes, in which `exact_state` solves the equation.

    Args:
        n: the number of interior points.
    """

    dt, t_end = 1 / 500, 0.1

    def __init__(self, n: int = 64) -> None:
        super().__init__(points(n, "n"), n)
        self.spacing = h = 1 / (n + 1)
        self._k = k = grid(min(n, _MODES), 1.0, 1.0)
        amplitudes = (-1) ** (k + 1) / k**3
        self._source, self._start = 5 / k**2, 2 * torch.outer(amplitudes, amplitudes) / (k[:, None] + k)
        self._x = grid(n, h, h)
        q = torch.cat([self._modes(part) @ self._source for part in self._x.split(2**16)])
        laplacian = sd.Sparse(
            scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
        )
        self.field = sd.Linear(laplacian, None) + sd.Linear(None, laplacian) + sd.Source(outer(q, q))

    def _modes(self, x: Tensor) -> Tensor:
        return (math.pi * x[..., None] * self._k).sin()

    def initial_entries(self, i: Tensor, j: Tensor) -> Tensor:
        return torch.einsum("...k,...k->...", self._modes(self._x[i]) @ self._start, self._modes(self._x[j]))

    def exact_state(self, t: float) -> sd.LowRank:
        """The solution of the discrete equation at time ``t``."""
        eigenvalues = -4 * ((math.pi * self._k * self.spacing / 2).sin() / self.spacing) ** 2
        rates = eigenvalues[:, None] + eigenvalues
        core = self._start * (t * rates).exp()
        core += torch.outer(self._source, self._source) * (t * rates).expm1() / rates
        modes = self._modes(self._x)
        return sd.LowRank(modes, core, modes).map(self.placed)

    def observables(self, y: sd.LowRank) -> dict[str, Tensor]:
        return {"norm": self.spacing * y.norm(), "integral": self.spacing**2 * self.total(y)}
