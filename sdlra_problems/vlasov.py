"""The Vlasov–Poisson equation in one, two or three dimensions."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

import torch_sdlra as sd

from .base import Problem, grid, outer, points
from .poisson import ElectricField

_V_MAX = 6.0
Points = int | Sequence[int]


class VlasovPoisson(Problem):
    """fₜ + v·∇ₓf − E·∇ᵥf = 0 with ∇·E = 1 − ∫f dv, periodic on [0, length]ᵈ × [−6, 6]ᵈ.

    The rows are the flattened x grid ``nx`` and the columns the flattened, cell-centred v grid ``nv``.
    ``derivative`` is ``"centered"`` or ``"spectral"``. A subclass gives ``length`` and the two profiles
    whose product is the initial value.
    """

    length: ClassVar[float]
    axes = ("x", "v")

    def __init__(self, nx: Points, nv: Points, derivative: str) -> None:
        self.nx, self.nv = (
            tuple(points(n, name) for n in (value if isinstance(value, Sequence) else [value]))
            for name, value in (("nx", nx), ("nv", nv))
        )
        if len(self.nx) != len(self.nv) or not 1 <= len(self.nx) <= 3:
            raise ValueError(f"nx={nx} and nv={nv} must have the same number of dimensions: 1, 2 or 3")
        if derivative not in ("centered", "spectral"):
            raise ValueError(f"derivative={derivative!r} is unknown; choose 'centered' or 'spectral'")
        super().__init__(math.prod(self.nx), math.prod(self.nv))
        self.extent = (0, self.length, -_V_MAX, _V_MAX)
        self._x = [grid(n, self.length / n) for n in self.nx]
        self._v = [grid(n, 2 * _V_MAX / n, _V_MAX / n - _V_MAX) for n in self.nv]
        self.cell_x, self.cell_v = (
            self.length ** len(self.nx) / self.shape[0],
            (2 * _V_MAX) ** len(self.nv) / self.shape[1],
        )
        kind = sd.Stencil if derivative == "centered" else sd.Fourier
        self.electric_field = ElectricField(self.nx, self.length)
        self.field = sd.SelfConsistent(
            self.electric_field,
            torch.full((self.shape[1],), self.cell_v, dtype=torch.float64, device="cpu"),
            [sd.Axis(kind.derivative(n, 2 * _V_MAX), self.nv, k) for k, n in enumerate(self.nv)],
        )
        for k, n in enumerate(self.nx):
            self.field += sd.Linear(
                sd.Axis(kind.derivative(n, self.length), self.nx, k), sd.Axis(-self._v[k], self.nv, k)
            )

    def density_profile(self, x: Tensor) -> Tensor:
        """The initial dependence on position, for coordinates ``(..., d)``."""
        raise NotImplementedError

    def velocity_profile(self, v: Tensor) -> Tensor:
        raise NotImplementedError

    @staticmethod
    def _coordinates(axes: list[Tensor], index: Tensor) -> Tensor:
        places = torch.unravel_index(index.cpu(), [len(axis) for axis in axes])
        return torch.stack([axis[place] for axis, place in zip(axes, places, strict=True)], -1)

    def initial_entries(self, i: Tensor, j: Tensor) -> Tensor:
        return self.density_profile(self._coordinates(self._x, i)) * self.velocity_profile(
            self._coordinates(self._v, j)
        )

    def initial_state(self, rank: int, distributed: bool = False) -> sd.LowRank:
        """The initial value has rank 1, and is padded to ``rank``. No process makes another's rows."""
        rows, columns = (
            sd.Rows.split(math.prod(shape), math.prod(shape[1:])) if distributed else sd.Rows.whole(math.prod(shape))
            for shape in (self.nx, self.nv)
        )
        left = self.placed(self.density_profile(self._coordinates(self._x, rows.indices())))
        right = self.placed(self.velocity_profile(self._coordinates(self._v, columns.indices())))
        return sd.LowRank(left[:, None], left.new_ones(1, 1), right[:, None], (rows, columns)).truncate(rank)

    def _weights(self, columns: sd.Rows) -> Tensor:
        """The quadrature weights of 1, v₁ … v_d and |v|²/2, as columns."""
        v = self._coordinates(self._v, columns.indices())
        return self.placed(self.cell_v * torch.cat([torch.ones_like(v[:, :1]), v, v.square().sum(-1, True) / 2], -1))

    @property
    def moments(self) -> dict[str, sd.LowRank]:
        """Mass, each component of momentum, and kinetic energy as functionals, for ``conserve=``."""
        names = ["mass", *["momentum", "momentum_2", "momentum_3"][: len(self.nv)], "kinetic_energy"]
        weights = self._weights(sd.Rows.whole(self.shape[1]))
        cells = weights.new_full((self.shape[0],), self.cell_x)
        return {name: outer(cells, weight) for name, weight in zip(names, weights.mT, strict=True)}

    def observables(self, y: sd.LowRank) -> dict[str, Tensor]:
        """Integrals over phase space. In several dimensions ``momentum`` is the first component."""
        rows, columns = y.partition
        densities = y @ self._weights(columns)
        totals = self.cell_x * rows.sum(densities.sum(-2))
        electric = self.cell_x / 2 * rows.sum(self.electric_field(0.0, densities[..., 0], rows).square().sum((-2, -1)))
        return {
            "mass": totals[..., 0],
            "momentum": totals[..., 1],
            "kinetic_energy": totals[..., -1],
            "electric_energy": electric,
            "total_energy": totals[..., -1] + electric,
            "l2_norm": math.sqrt(self.cell_x * self.cell_v) * y.norm(),
        }

    def picture(self, y: sd.LowRank) -> Tensor:
        """The plane of x₁ and v₁, with the other coordinates at the middle of their axes."""
        lines = []
        for shape in (self.nx, self.nv):
            middle = sum(n // 2 * math.prod(shape[k + 1 :]) for k, n in enumerate(shape) if k)
            lines.append(torch.arange(0, shape[0], max(1, shape[0] // 256)) * math.prod(shape[1:]) + middle)
        return y.entries(lines[0][:, None], lines[1][None, :])
