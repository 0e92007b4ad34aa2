"""Radiation that is coupled to matter, from the transparent regime to the diffusion limit."""

import math
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

import torch_sdlra as sd

from .base import Problem, grid, outer, points

_LARGEST_FULL = 4096


class Radiation(Problem):
    """fₜ + μ fₓ / ε = (T⁴ − f) / ε² and Tₜ = (⟨f⟩ − T⁴) / ε², periodic on [0, 2π], from a hot spot in equilibrium.

    The unknowns are the matrix ``f`` and the vector ``T``. As ε falls, (T + T⁴)ₜ = (T⁴)ₓₓ / 3. With `IMEX`, one step
    size serves every ε.

    Args:
        n: the number of points in x, which are the rows of ``f``.
        directions: the number of Gauss–Legendre directions μ, which are its columns.
        knudsen: ε, the mean free path.
    """

    dt, t_end, axes, extent = 0.05, 1.0, ("x", "μ"), (0, 2 * math.pi, -1, 1)
    quadrature: Tensor

    def __init__(self, n: int = 64, directions: int = 8, knudsen: float = 0.1) -> None:
        super().__init__(points(n, "n"), points(directions, "directions"))
        if not 0 < knudsen < math.inf:
            raise ValueError(f"knudsen is {knudsen}; it must be a positive number")
        self.knudsen, self.spacing = knudsen, 2 * math.pi / n
        self._mu, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(directions))
        self.register_buffer("quadrature", weights / 2, persistent=False)
        self._start = 0.5 + 0.5 * torch.exp(2 * (grid(n, self.spacing).cos() - 1))
        self.dx = sd.Fourier.derivative(n, 2 * math.pi)
        self.streaming = sd.Linear(self.dx, -self._mu / knudsen) - sd.Linear() / knudsen**2
        self.field = sd.System(f=self._transfer, T=self._heating)

    def _transfer(self, t: Tensor, y: Any) -> sd.Field:
        emission, ones = y["T"][..., None] ** 4 / self.knudsen**2, torch.ones_like(self.quadrature)[:, None]
        return self.streaming + sd.Source(sd.LowRank(emission, ones[:1], ones))

    def _heating(self, t: Tensor, y: Any) -> Tensor:
        return (y["f"] @ self.quadrature - y["T"] ** 4) / self.knudsen**2

    def initial_state(self, rank: int, distributed: bool = False) -> Any:
        if distributed:
            raise ValueError("Radiation needs IMEX, which solves with whole columns; run it in one process")
        f = outer(self._start**4, torch.ones_like(self._mu)).map(self.placed)
        return {"f": f.truncate(rank), "T": self.placed(self._start)}

    def full_solution(self, t: Any, rtol: float | None = None) -> Any:
        """The dense unknowns, as a dict for each of the times ``t``, by SciPy's implicit Radau method."""
        (n, directions), rate, times = self.shape, self.knudsen**-2, torch.as_tensor(t, dtype=torch.float64).numpy()
        if n * directions > _LARGEST_FULL:
            raise sd.TooLargeError(f"a full solution takes at most {_LARGEST_FULL} unknowns; use a smaller grid")
        derivative = self.dx.dense(torch.float64, torch.device("cpu")).numpy()
        streaming = -np.kron(derivative, np.diag(self._mu)) / self.knudsen - rate * np.eye(n * directions)
        emit = rate * np.kron(np.eye(n), np.ones((directions, 1)))
        absorb = rate * np.kron(np.eye(n), np.polynomial.legendre.leggauss(directions)[1] / 2)

        def slope(_: float, z: np.ndarray) -> np.ndarray:
            return np.r_[streaming @ z[:-n] + emit @ z[-n:] ** 4, absorb @ z[:-n] - rate * z[-n:] ** 4]

        def jacobian(_: float, z: np.ndarray) -> np.ndarray:
            return np.block([[streaming, 4 * emit * z[-n:] ** 3], [absorb, np.diag(-4 * rate * z[-n:] ** 3)]])

        start, tol = np.r_[np.repeat(self._start**4, directions), self._start], max(rtol or 0, 1e-9)
        path = scipy.integrate.solve_ivp(slope, times[[0, -1]], start, "Radau", times, jac=jacobian, rtol=tol, atol=tol)
        values = self.placed(torch.from_numpy(path.y.T.copy()))
        return [{"f": z[:-n].view(n, directions), "T": z[-n:]} for z in values]

    def observables(self, y: Any) -> dict[str, Tensor]:
        """The conserved ``total_energy``, and the ``peak_temperature``."""
        energy = (y["f"] @ self.quadrature + y["T"]).sum(-1)
        return {"total_energy": self.spacing * energy, "peak_temperature": y["T"].amax(-1)}

    def picture(self, y: Any) -> Tensor:
        return y["f"].sample()
