"""Linear Landau damping."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_sdlra as sd

from .base import View
from .vlasov import Points, VlasovPoisson


class LandauDamping(VlasovPoisson):
    """A Maxwellian perturbed by 0.01 Σₖ cos 0.5xₖ on [0, 4π]ᵈ. In linear theory E decays at the rate 0.1533.

    It takes the arguments of `VlasovPoisson`.
    """

    dt, t_end, length = 1 / 100, 10.0, 4 * math.pi
    linear_rate = 0.1533

    def __init__(self, nx: Points = 64, nv: Points = 64, derivative: str = "spectral", format: str = "matrix") -> None:
        super().__init__(nx, nv, derivative, format)

    def density_profile(self, x: Tensor) -> Tensor:
        return 1 + 0.01 * torch.cos(0.5 * x).sum(-1)

    def velocity_profile(self, v: Tensor) -> Tensor:
        return (torch.exp(-(v**2) / 2) / math.sqrt(2 * math.pi)).prod(-1)

    def view(self, y: sd.LowRank) -> View:
        return View.departure(self.picture(y), self.extent)

    @staticmethod
    def damping_rate(t: Any, electric_energy: Any) -> float | None:
        """The decay rate of E, from a line through the peaks of the energy's logarithm. None with under two."""
        times, logs = (
            np.asarray(t, dtype=float),
            np.log(np.maximum(np.asarray(electric_energy, dtype=float), 1e-300)),
        )
        peaks = []
        for k in np.flatnonzero((logs[1:-1] > logs[:-2]) & (logs[1:-1] >= logs[2:])) + 1:
            a, b, c = np.polyfit(times[k - 1 : k + 2] - times[k], logs[k - 1 : k + 2], 2)
            peaks.append((times[k] - b / (2 * a), c - b**2 / (4 * a)))
        if len(peaks) < 2:
            return None
        peak_times, peak_logs = np.transpose(peaks)
        return float(-np.polyfit(peak_times, peak_logs, 1)[0] / 2)
