"""The parts that kinetic equations share: the local Maxwellian, and the electric field."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

import torch_sdlra as sd

from .poisson import ElectricField

__all__ = ["ElectricField", "Maxwellian"]

_FEW_ENTRIES, _NEW_ROWS, _MOST_ROUNDS = 2**13, 24, 12


@sd.pure
class Maxwellian(nn.Module):
    """ρ (2πT)^(−d/2) exp(−|v − u|² / 2T) from its moments, for `Relaxation` and `Closure`. Pass them its ``weights``.

    The moments are the density ρ, the d components of the momentum ρu, and the energy ρ(|u|² + dT)/2. On the grid the
    result has exactly these. It is interpolated from k of its columns, whose number follows from the range of u and T,
    so it costs O((m + n) k²). Further columns check that to ``tol``.

    Args:
        v: the velocities of the n columns, ``(n,)`` or ``(n, d)``, as from ``torch.cartesian_prod``.
        cell: the quadrature weight of a velocity: a number, or ``(n,)``.
        temperature: a fixed T, for an isothermal model. The energy is then no moment.
        tol: the error of the interpolation, relative to each row's largest value; by default 1e-9, or 1e-5 in single
            precision.
    """

    v: Tensor
    cell: Any
    temperature: float | None
    tol: float | None = None

    def __init__(self, v: Any, cell: Any, temperature: float | None = None, *, tol: float | None = None) -> None:
        super().__init__()
        v = torch.as_tensor(v)
        if v.ndim not in (1, 2) or not v.is_floating_point() or v[0].numel() > 3:
            raise ValueError(f"v has shape {tuple(v.shape)}; give real velocities as (n,), or (n, d) with d up to 3")
        cell = torch.as_tensor(cell, dtype=v.dtype, device=v.device)
        if cell.shape not in ((), v.shape[:1]) or not (cell > 0).all():
            raise ValueError(f"cell must be a positive number, or {len(v)} of them: the weight of each velocity")
        for name, value in ("temperature", temperature), ("tol", tol):
            if value is not None and not value > 0:
                raise ValueError(f"{name} is {value}; it must be positive, or None")
        self.register_buffer("v", v, persistent=False)
        self.register_buffer("cell", cell, persistent=False)
        self.temperature, self.tol = temperature, tol

    def _monomials(self) -> Tensor:
        v = self.v.reshape(len(self.v), -1)
        energy = [] if self.temperature else [v.square().sum(-1, keepdim=True) / 2]
        return torch.cat([torch.ones_like(v[:, :1]), v, *energy], -1)

    @property
    def weights(self) -> Tensor:
        """``(n, moments)``, so that ``f @ weights`` holds the moments of each row."""
        return self._monomials() * self.cell[..., None]

    def moments(self, density: Any, velocity: Any = 0.0, temperature: Any = 1.0) -> Tensor:
        """Those of a ``density`` ``(m,)``, with a ``velocity`` ``(m, d)`` or in one dimension ``(m,)``."""
        density, velocity, temperature = (
            torch.as_tensor(x, dtype=self.v.dtype) for x in (density, velocity, temperature)
        )
        velocity = (velocity[..., None] if self.v.ndim == 1 else velocity).expand(*density.shape, self.v[0].numel())
        energy = (velocity.square().sum(-1) + velocity.shape[-1] * temperature) / 2
        columns = [torch.ones_like(density)[..., None], velocity, *([] if self.temperature else [energy[..., None]])]
        return density[..., None] * torch.cat(columns, -1)

    def state(self, density: Any, velocity: Any = 0.0, temperature: Any = 1.0) -> sd.LowRank:
        """The Maxwellian with these profiles, as for `moments`, at the least rank: an initial state."""
        moments = self.moments(density, velocity, temperature)
        value = self(0.0, moments, sd.Rows.whole(moments.shape[-2]))
        value = sd.LowRank.from_dense(value, min(value.shape[-2:])) if isinstance(value, Tensor) else value
        return value.truncate(tol=100 * torch.finfo(value.dtype).eps)

    def forward(self, t: Any, moments: Tensor, rows: sd.Rows) -> sd.LowRank | Tensor:
        """On a small grid the result is dense. A temperature below zero makes it NaN, which stops the run."""
        v, weights = self.v.reshape(len(self.v), -1).to(moments), self.weights.to(moments)
        density, d = moments[..., :1], v.shape[-1]
        means = moments / torch.where(density == 0, 1, density)
        velocity = means[..., 1 : 1 + d]
        heat = self.temperature or (2 * means[..., -1:] - velocity.square().sum(-1, keepdim=True)) / d
        shapes = torch.cat([velocity, torch.where(density == 0, 1, heat + 0 * density)], -1)
        every = rows.gather(shapes.detach()).flatten(0, -2)
        if not (every[:, -1] > 0).all() or not every.isfinite().all():
            return torch.full_like(density, math.nan).expand(*density.shape[:-1], len(v))
        dual = _find_dual_shapes(every, v, self._monomials().to(moments), weights)
        most = min(rows.total, len(v)) - weights.shape[-1]
        found = None if rows.total * len(v) <= _FEW_ENTRIES else self._interpolate(every, v, most)
        if found is None:
            values = density * _evaluate(shapes, v)
            return values + (moments - values @ weights) @ dual.mT
        columns, cardinals = found
        values = density * _evaluate(shapes, v[columns])
        left = torch.cat([values, moments - values @ (cardinals.mT @ weights)], -1)
        identity = torch.eye(left.shape[-1], dtype=left.dtype, device=left.device)
        return sd.LowRank.unchecked(left, identity, torch.cat([cardinals, dual], -1))

    @torch.no_grad()
    def _interpolate(self, shapes: Tensor, v: Tensor, most: int) -> tuple[Tensor, Tensor] | None:
        """Some columns, and the ``(n, k)`` functions that interpolate from them. None if they are above ``most``."""
        tol = self.tol or (1e-9 if v.dtype == torch.float64 else 1e-5)
        peaks = (2 * math.pi * shapes[:, -1:]) ** (-v.shape[-1] / 2)
        spread = torch.linspace(0, len(shapes) - 1, _NEW_ROWS, device=v.device).long()
        chosen = torch.cat([spread, shapes.argmin(0), shapes.argmax(0)])
        for _ in range(_MOST_ROUNDS):
            basis, values, _ = torch.linalg.svd((_evaluate(shapes[chosen], v) / peaks[chosen]).mT, full_matrices=False)
            count = max(1, int((values > tol / 10).sum()))
            if count > most:
                return None
            # The next pivots are the columns at which the interpolation is worst. Others are where the basis is large.
            pivots = _pivot_rows(basis[:, : count + 8])
            weighty = basis[:, :count].square().sum(-1).topk(min(len(v), 8 * count)).indices[::4]
            columns, checks = pivots[:count], torch.cat([pivots[count:], weighty])
            cardinals = torch.linalg.solve(basis[columns, :count], basis[:, :count], left=False)
            errors = _evaluate(shapes, v[columns]) @ cardinals[checks].mT - _evaluate(shapes, v[checks])
            errors = (errors.abs() / peaks).amax(-1)
            if errors.max() <= tol:
                return columns, cardinals
            # Neighbouring rows are alike, so the worst of each stretch is taken.
            stretches = torch.arange(len(errors), device=v.device).tensor_split(
                min(len(errors), max(_NEW_ROWS, len(chosen) // 2))
            )
            chosen = torch.cat([chosen, torch.stack([x[errors[x].argmax()] for x in stretches])])
        cause = f"the Maxwellian has an error of {errors.max():.1e} at rank {count}, above tol={tol:g}"
        warnings.warn(f"{cause}; raise tol, or refine the velocities", sd.ConvergenceWarning, stacklevel=2)
        return columns, cardinals


def _evaluate(shapes: Tensor, v: Tensor) -> Tensor:
    """At unit density, for ``shapes`` ``(..., m, d + 1)`` that hold u and T."""
    heat, d = shapes[..., -1:], v.shape[-1]
    squares = sum((v[:, k] - shapes[..., k : k + 1]).square() for k in range(d))
    return torch.exp(-squares / (2 * heat)) * (2 * math.pi * heat) ** (-d / 2)


def _find_dual_shapes(shapes: Tensor, v: Tensor, monomials: Tensor, weights: Tensor) -> Tensor:
    """Functions of v that each have one unit moment, and no other. They are polynomials times a mean Maxwellian."""
    mean = shapes.mean(0, keepdim=True)
    mean[:, -1] += shapes[:, :-1].var(0, correction=0).mean()
    functions = _evaluate(mean, v).mT * monomials
    return torch.linalg.solve(weights.mT @ functions, functions, left=False)


def _pivot_rows(basis: Tensor) -> Tensor:
    """The rows that an LU factorization picks, in its order."""
    order = list(range(len(basis)))
    for place, pivot in enumerate(torch.linalg.lu_factor_ex(basis).pivots.tolist()):
        order[place], order[pivot - 1] = order[pivot - 1], order[place]
    return torch.tensor(order[: basis.shape[-1]], device=basis.device)
