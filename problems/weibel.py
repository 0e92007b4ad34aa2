"""The Weibel instability."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

import torch_sdlra as sd

from .base import Problem, View, grid, outer, points

_WAVENUMBER, _SEED = 1.25, 1e-4
_WIDTHS = 0.02 / math.sqrt(2), 0.02 * math.sqrt(6)
_EXTENT = 7


class Weibel(Problem):
    """Vlasov–Maxwell in x, v₁ and v₂, from a Maxwellian that is twelve times hotter in v₂.

    The unknowns are the matrix ``f``, and the vectors ``E1``, ``E2`` and ``B``. In linear theory B grows at the rate
    0.027837.

    Args:
        nx: the number of points in x, which are the rows of ``f``.
        nv: the points along v₁ and v₂. The flattened grid makes the columns of ``f``.
    """

    dt, t_end, axes = 0.1, 200.0, ("x", "v₂")
    linear_rate = 0.027837
    velocities: Tensor

    def __init__(self, nx: int = 16, nv: Sequence[int] | int = (48, 48)) -> None:
        self.nv = tuple(points(n, "nv") for n in (nv if isinstance(nv, Sequence) else (nv, nv)))
        if len(self.nv) != 2:
            raise ValueError(f"nv={nv} must give the points along v₁ and v₂")
        super().__init__(points(nx, "nx"), math.prod(self.nv))
        length, spans = 2 * math.pi / _WAVENUMBER, [2 * _EXTENT * width for width in _WIDTHS]
        v1, v2 = (grid(n, span / n, (span / n - span) / 2) for n, span in zip(self.nv, spans, strict=True))
        self.cell_x, self.cell_v = length / nx, math.prod(spans) / self.shape[1]
        self.extent = (0, length, -spans[1] / 2, spans[1] / 2)
        self._x, self._v = grid(nx, self.cell_x), torch.cartesian_prod(v1, v2)
        self.register_buffer("velocities", self._v.mT.contiguous().mT, persistent=False)
        self.dx = sd.Fourier.derivative(nx, length)
        self.dv1, self.dv2 = (sd.Axis(sd.Fourier.derivative(self.nv[k], spans[k]), self.nv, k) for k in (0, 1))
        self.transport = sd.Linear(self.dx, sd.Axis(-v1, self.nv, 0))
        self.rotation = sd.Axis(v2, self.nv, 1) @ self.dv1 - sd.Axis(v1, self.nv, 0) @ self.dv2
        self.field = sd.System(f=self._vlasov, E1=self._ampere_1, E2=self._ampere_2, B=self._faraday)

    def _vlasov(self, t: Tensor, y: Any) -> sd.Field:
        forces = (y["E1"], self.dv1), (y["E2"], self.dv2), (y["B"], self.rotation)
        return sum((sd.Linear(sd.Diagonal(values), operator) for values, operator in forces), self.transport)

    def _current(self, y: Any, k: int) -> Tensor:
        return self.cell_v * self._moment(y["f"], self.velocities[:, k])

    @staticmethod
    def _moment(f: sd.LowRank, weights: Tensor) -> Tensor:
        """Σ f · weights over the velocities, at all positions and on every process."""
        rows, columns = f.partition
        return rows.gather(f @ columns.take(weights[:, None]))[..., 0] if f.distributed else f @ weights

    def _differentiate(self, values: Tensor) -> Tensor:
        return self.dx.multiply(values.unsqueeze(-1)).squeeze(-1)

    def _ampere_1(self, t: Tensor, y: Any) -> Tensor:
        return self._current(y, 0)

    def _ampere_2(self, t: Tensor, y: Any) -> Tensor:
        return self._current(y, 1) - self._differentiate(y["B"])

    def _faraday(self, t: Tensor, y: Any) -> Tensor:
        return -self._differentiate(y["E2"])

    def initial_state(self, rank: int, distributed: bool = False) -> Any:
        maxwellian = torch.exp(-(self._v / torch.tensor(_WIDTHS, dtype=torch.float64)).square().sum(-1) / 2)
        f = outer(torch.ones_like(self._x), maxwellian / (2 * math.pi * math.prod(_WIDTHS)))
        fields = {"E1": 0 * self._x, "E2": 0 * self._x, "B": _SEED * torch.cos(_WAVENUMBER * self._x)}
        f = f.map(self.placed).truncate(rank)
        return {"f": f.shard((1, self.nv[1])) if distributed else f} | {
            name: self.placed(x) for name, x in fields.items()
        }

    @torch.no_grad()
    def full_solution(self, t: Any, rtol: float | None = None) -> Any:
        """The dense unknowns, as a dict for each of the times ``t``."""
        start = self.initial_state(1)
        names, identity = list(start), self.placed(torch.eye(self.shape[0], dtype=torch.float64))

        def slopes(t: Tensor, values: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            f = sd.LowRank(identity, identity, values[0].mT)
            return tuple(self.field(t, dict(zip(names, (f, *values[1:]), strict=True))).values())

        values, times = (start.pop("f").dense(), *start.values()), torch.as_tensor(t, dtype=torch.float64)
        rtol = rtol or torch.finfo(identity.dtype).eps ** 0.6
        import torchdiffeq  # Most runs do without it, and it is slow to import.

        paths = torchdiffeq.odeint(slopes, values, times.to(identity.device), rtol=rtol, atol=rtol * _SEED)
        return [dict(zip(names, now, strict=True)) for now in zip(*paths, strict=True)]

    def observables(self, y: Any) -> dict[str, Tensor]:
        cell = self.cell_x * self.cell_v
        kinetic = cell / 2 * self._moment(y["f"], self.velocities.square().sum(-1)).sum(-1)
        electric = self.cell_x / 2 * (y["E1"].square() + y["E2"].square()).sum(-1)
        magnetic = self.cell_x / 2 * y["B"].square().sum(-1)
        return {
            "mass": cell * self.total(y["f"]),
            "kinetic_energy": kinetic,
            "electric_energy": electric,
            "magnetic_energy": magnetic,
            "total_energy": kinetic + electric + magnetic,
        }

    def picture(self, y: Any) -> Tensor:
        """The plane of x and v₂, at the middle of v₁."""
        columns = self.nv[0] // 2 * self.nv[1] + torch.arange(self.nv[1])
        return y["f"].entries(torch.arange(self.shape[0])[:, None], columns[None, :])

    def view(self, y: Any) -> View:
        return View.departure(self.picture(y), self.extent)
