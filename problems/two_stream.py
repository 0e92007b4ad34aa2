"""The two-stream instability."""

import math

import torch
from torch import Tensor

from .vlasov import Points, VlasovPoisson


class TwoStream(VlasovPoisson):
    """Two Maxwellian beams at v = ±2.4 in each dimension, perturbed by 0.001 cos 0.2x on [0, 10π].

    It takes the arguments of `VlasovPoisson`.
    """

    dt, t_end, length = 1 / 20, 60.0, 10 * math.pi

    def __init__(self, nx: Points = 64, nv: Points = 64, derivative: str = "centered", format: str = "matrix") -> None:
        super().__init__(nx, nv, derivative, format)

    def density_profile(self, x: Tensor) -> Tensor:
        return (1 + 0.001 * torch.cos(0.2 * x)).prod(-1)

    def velocity_profile(self, v: Tensor) -> Tensor:
        beams = torch.exp(-((v - 2.4) ** 2) / 2) + torch.exp(-((v + 2.4) ** 2) / 2)
        return (beams / (2 * math.sqrt(2 * math.pi))).prod(-1)
