"""A plasma with collisions, from the kinetic regime to the fluid limit."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor, nn

import torch_sdlra as sd

from . import kinetic
from .base import Problem, grid, outer, points

_LENGTH, _V_MAX, _SLOWEST = 4 * math.pi, 8.0, 0.125


def _bell(v: Tensor) -> Tensor:
    return torch.exp(-(v**2) / 2) / math.sqrt(2 * math.pi)


class Maxwellian(nn.Module):
    """ρ(x) · exp(−(v − u(x))² / 2) / √(2π) as a `LowRank`, from the density ρ and the momentum ρ·u.

    It is a Chebyshev series in u, which keeps both moments exactly. With k terms on |u| ≤ U its error is below
    (U/2)ᵏ / √k! of the density, by Cramér's bound on the Hermite functions, and k makes that a rounding error.
    It serves earlier programs and pickles; new ones use `kinetic.Maxwellian`.
    """

    v: Tensor

    def __init__(self, v: Tensor) -> None:
        super().__init__()
        self.register_buffer("v", v, persistent=False)

    def forward(self, t: Any, moments: Tensor, rows: sd.Rows) -> sd.LowRank:
        density, speed = moments[..., :1], moments[..., 1:] / moments[..., :1]
        bound = float(rows.sum(speed.detach().double().pow(32).sum())) ** (1 / 32)  # At least the largest speed.
        if not bound <= _V_MAX:  # The Maxwellian has left the grid, which the integrator reports as a blow-up.
            density, bound = density * math.nan, _SLOWEST
        width, eps = 2.0 ** math.ceil(math.log2(max(bound, _SLOWEST))), torch.finfo(speed.dtype).eps
        count = next(k for k in itertools.count(2) if (width / 2) ** k < eps * math.sqrt(math.factorial(k)))
        orders = torch.arange(count, dtype=speed.dtype, device=speed.device)
        angles = (orders + 0.5) * math.pi / count
        values = _bell(self.v.to(speed.device)[:, None] - width * angles.cos())
        coefficients = values @ torch.cos(angles[:, None] * orders) * (2 - (orders == 0) * 1.0) / count
        polynomials = [density, density * speed / width]
        while len(polynomials) < count:
            polynomials.append(2 * speed / width * polynomials[-1] - polynomials[-2])
        left, most = torch.cat(polynomials, -1), min(rows.total, len(self.v))
        if count > most:  # On so small a grid the array is smaller than the series.
            return sd.LowRank.from_dense(left @ coefficients.mT, most)
        return sd.LowRank(left, torch.diag(torch.ones_like(orders)), coefficients)


class VlasovBGK(Problem):
    """fₜ + v fₓ + E fᵥ = (M[f] − f) / ``knudsen`` with Eₓ = ∫f dv − 1, periodic on [0, 4π] × [−8, 8].

    M[f] is the Maxwellian of unit temperature with the density and momentum of f. The initial value is one at rest,
    with the density 1 + 0.05 cos(x/2). With `IMEX`, one step size serves every Knudsen number.

    Args:
        nx: the number of points in x, which are the rows.
        nv: the number of points in v, which are the columns.
        knudsen: the Knudsen number. A small one gives the fluid limit.
    """

    dt, t_end, axes, extent = 0.02, 2.0, ("x", "v"), (0, _LENGTH, -_V_MAX, _V_MAX)
    quadrature: Tensor

    def __init__(self, nx: int = 32, nv: int = 48, knudsen: float = 1e-2) -> None:
        super().__init__(points(nx, "nx"), points(nv, "nv"))
        if not 0 < knudsen < math.inf:
            raise ValueError(f"knudsen is {knudsen}; it must be a positive number")
        self._x, v = grid(nx, _LENGTH / nx), grid(nv, 2 * _V_MAX / nv, _V_MAX / nv - _V_MAX)
        self._v, weights = v, 2 * _V_MAX / nv * torch.stack([v**0, v], -1)
        self.register_buffer("quadrature", weights, persistent=False)
        self.electric_field = kinetic.ElectricField((nx,), _LENGTH)
        self.field = (
            sd.Linear(sd.Fourier.derivative(nx, _LENGTH), -v)
            + sd.SelfConsistent(self.electric_field, weights[:, 0].clone(), [sd.Fourier.derivative(nv, 2 * _V_MAX)])
            + sd.Relaxation(kinetic.Maxwellian(v, 2 * _V_MAX / nv, temperature=1.0), weights.clone(), 1 / knudsen)
        )

    def initial_entries(self, i: Tensor, j: Tensor) -> Tensor:
        return (1 + 0.05 * torch.cos(self._x[i] / 2)) * _bell(self._v[j])

    @property
    def moments(self) -> dict[str, sd.LowRank]:
        """Mass and momentum as functionals, for ``conserve=``."""
        cells = self.quadrature.new_full(self.shape[:1], _LENGTH / self.shape[0])
        return {name: outer(cells, x) for name, x in zip(("mass", "momentum"), self.quadrature.mT, strict=True)}

    def observables(self, y: sd.LowRank) -> dict[str, Tensor]:
        """``mass``, ``electric_energy``, and the density at x = 0."""
        density, cell = (y.gather() @ self.quadrature)[..., 0], _LENGTH / self.shape[0]
        electric = self.electric_field(0.0, density, sd.Rows.whole(self.shape[0]))
        return {
            "mass": cell * density.sum(-1),
            "electric_energy": cell * electric.square().sum((-2, -1)) / 2,
            "density_at_0": density[..., 0],
        }
