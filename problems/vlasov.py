"""The Vlasov–Poisson equation in one, two or three dimensions."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

import torch_sdlra as sd

from .base import Problem, grid, outer, points
from .phase_space import PhaseSpace
from .poisson import ElectricField

_V_MAX = 6.0
_FORMATS = {"matrix": None, "train": sd.TensorTrain, "tucker": sd.Tucker}
Points = int | Sequence[int]


class VlasovPoisson(Problem):
    """fₜ + v·∇ₓf − E·∇ᵥf = 0 with ∇·E = 1 − ∫f dv, periodic on [0, length]ᵈ × [−6, 6]ᵈ.

    A subclass gives ``length`` and the two profiles whose product is the initial value.

    Args:
        nx: the points in x, as one number or one for each of d ≤ 3 dimensions. The flattened grid makes the rows.
        nv: the cell-centred points in v, whose flattened grid makes the columns.
        derivative: ``"centered"`` or ``"spectral"``.
        format: ``"matrix"``; or ``"train"`` or ``"tucker"``, for a tensor with the modes x₁ … x_d, v₁ … v_d. Poisson's
            equation is then solved in that format too.
    """

    length: ClassVar[float]
    axes, format = ("x", "v"), "matrix"

    def __init__(self, nx: Points, nv: Points, derivative: str, format: str = "matrix") -> None:
        self.nx, self.nv = (
            tuple(points(n, name) for n in (value if isinstance(value, Sequence) else [value]))
            for name, value in (("nx", nx), ("nv", nv))
        )
        if len(self.nx) != len(self.nv) or not 1 <= len(self.nx) <= 3:
            raise ValueError(f"nx={nx} and nv={nv} must have the same number of dimensions: 1, 2 or 3")
        if derivative not in ("centered", "spectral"):
            raise ValueError(f"derivative={derivative!r} is unknown; choose 'centered' or 'spectral'")
        if format not in _FORMATS:
            raise ValueError(f"format={format!r} is unknown; choose 'matrix', 'train' or 'tucker'")
        self.points = self._points = math.prod(self.nx), math.prod(self.nv)
        super().__init__(*(self._points if format == "matrix" else (*self.nx, *self.nv)))
        self.extent = (0, self.length, -_V_MAX, _V_MAX)
        self._x = [grid(n, self.length / n) for n in self.nx]
        self._v = [grid(n, 2 * _V_MAX / n, _V_MAX / n - _V_MAX) for n in self.nv]
        self.cell_x = self.length ** len(self.nx) / self._points[0]
        self.cell_v = (2 * _V_MAX) ** len(self.nv) / self._points[1]
        self._derivative = sd.Stencil if derivative == "centered" else sd.Fourier
        if format == "matrix":
            self.electric_field = ElectricField(self.nx, self.length)
            self.field = self._matrix_field(self.electric_field)
        else:
            self.phase_space = PhaseSpace(_FORMATS[format], self._x, self._v, self.length, self._derivative)
            self.field = self.phase_space.equation()
        self.format = format

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles lack ``_points`` or ``format``."""
        super().__setstate__(state)
        vars(self).setdefault("_points", (math.prod(self.nx), math.prod(self.nv)))
        vars(self).setdefault("format", state.get("_format", "matrix"))

    def _matrix_field(self, electric_field: ElectricField) -> sd.Field:
        derivative = self._derivative.derivative
        field: sd.Field = sd.SelfConsistent(
            electric_field,
            torch.full((self._points[1],), self.cell_v, dtype=torch.float64, device="cpu"),
            [sd.Axis(derivative(n, 2 * _V_MAX), self.nv, k) for k, n in enumerate(self.nv)],
        )
        for k, n in enumerate(self.nx):
            field += sd.Linear(sd.Axis(derivative(n, self.length), self.nx, k), sd.Axis(-self._v[k], self.nv, k))
        return field

    def _dense_field(self) -> Any:
        if self.format == "matrix":
            return self.field
        field = self._matrix_field(ElectricField(self.nx, self.length)).to(self.anchor)
        return lambda t, f: field(t, f.reshape(self._points)).view(f.shape)

    def _initial_matrix(self) -> Tensor:
        i, j = (torch.arange(count, device="cpu") for count in self._points)
        return self.initial_entries(i[:, None], j[None, :]).view(self.shape)

    def density_profile(self, x: Tensor) -> Tensor:
        """The initial dependence on position, for coordinates ``(..., d)``."""
        raise NotImplementedError

    def velocity_profile(self, v: Tensor) -> Tensor:
        raise NotImplementedError

    @staticmethod
    def _coordinates(axes: list[Tensor], index: Tensor) -> Tensor:
        places = np.unravel_index(index.numpy(force=True), [len(axis) for axis in axes])  # PyTorch's imports SymPy.
        return torch.stack([axis[place] for axis, place in zip(axes, places, strict=True)], -1)

    def initial_entries(self, i: Tensor, j: Tensor) -> Tensor:
        return self.density_profile(self._coordinates(self._x, i)) * self.velocity_profile(
            self._coordinates(self._v, j)
        )

    def initial_state(self, rank: int, distributed: bool = False) -> Any:
        """As a matrix the initial value has rank 1. It is padded to ``rank``. No process makes another's rows."""
        if self.format != "matrix":
            y = self.phase_space.initial_state(self.density_profile, self.velocity_profile, rank)
            placed = (y.shard() if distributed else y).map(self.placed)
            placed.estimated_error = y.estimated_error
            return placed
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
        weights = self._weights(sd.Rows.whole(math.prod(self.nv)))
        cells = weights.new_full((math.prod(self.nx),), self.cell_x)
        return {name: outer(cells, weight) for name, weight in zip(names, weights.mT, strict=True)}

    def _integrals(self, y: sd.LowRank) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        rows, columns = y.partition
        densities = y @ self._weights(columns)
        totals, electric = rows.sum(densities.sum(-2)), self.electric_field(0.0, densities[..., 0], rows)
        return totals[..., 0], totals[..., 1], totals[..., -1], rows.sum(electric.square().sum((-2, -1)))

    def observables(self, y: Any) -> dict[str, Tensor]:
        """Integrals over phase space. In several dimensions ``momentum`` is the first component."""
        sums = self._integrals(y) if self.format == "matrix" else self.phase_space.integrals(y)
        mass, momentum, kinetic, squares = (self.cell_x * total for total in sums)
        return {
            "mass": mass,
            "momentum": momentum,
            "kinetic_energy": kinetic,
            "electric_energy": squares / 2,
            "total_energy": kinetic + squares / 2,
            "l2_norm": math.sqrt(self.cell_x * self.cell_v) * y.norm(),
        }

    def picture(self, y: Any) -> Tensor:
        """The plane of x₁ and v₁, with the other coordinates at the middle of their axes."""
        if self.format != "matrix":
            return self.phase_space.picture(y)
        lines = []
        for shape in (self.nx, self.nv):
            middle = sum(n // 2 * math.prod(shape[k + 1 :]) for k, n in enumerate(shape) if k)
            lines.append(torch.arange(0, shape[0], max(1, shape[0] // 256)) * math.prod(shape[1:]) + middle)
        return y.entries(lines[0][:, None], lines[1][None, :])
