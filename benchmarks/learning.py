"""One Adam step that learns a BGK collision frequency, beside the same method in plain PyTorch.

The model is fₜ + v fₓ = ν(ρ) (ρ M − f), where ν is a small network. One optimizer step solves a mini-batch of short
trajectories, by KSL with one Runge–Kutta step in each substep.
"""

import copy
import functools
import math
import statistics
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import torch_sdlra as sd

from .measure import seconds, spread
from .report import Report

_NX, _NV, _RANK, _POOL, _DT, _UPDATES = 128, 64, 6, 16, 0.01, 7
Rate = Callable[[Tensor], Tensor]


def _rk4(slope: Rate, a: Tensor) -> Tensor:
    k1 = slope(a)
    k2 = slope(a + _DT / 2 * k1)
    k3 = slope(a + _DT / 2 * k2)
    return a + _DT / 6 * (k1 + 2 * (k2 + k3) + slope(a + _DT * k3))


def _dx(a: Tensor) -> Tensor:
    return (a.roll(-1, -2) - a.roll(1, -2)) * (_NX / (4 * math.pi))


class _Loss(nn.Module):
    def __init__(self, nu: nn.Module) -> None:
        super().__init__()
        self.nu = nu

    def forward(self, t: Tensor, rho: Tensor, rows: sd.Rows) -> Tensor:
        return -self.nu(rho[..., None]).mT


class _Gain(nn.Module):
    def __init__(self, nu: nn.Module, maxwellian: Tensor) -> None:
        super().__init__()
        self.nu, self.maxwellian = nu, maxwellian

    def forward(self, t: Tensor, rho: Tensor, rows: sd.Rows) -> sd.LowRank:
        return sd.LowRank(self.nu(rho[..., None]) * rho[..., None], rho.new_ones(1, 1), self.maxwellian[:, None])


class _Model:
    """The grid, and a pool of ``starts`` in factors. Each way of solving takes ν and the factors of a mini-batch."""

    def __init__(self, steps: int, device: torch.device) -> None:
        x, v = (torch.arange(n, dtype=torch.float64, device=device) for n in (_NX, _NV))
        x, self.v, self.steps = x * 2 * math.pi / _NX, (v + 0.5) * 8 / _NV - 4, steps
        self.w, bell = torch.full_like(v, 8 / _NV), torch.exp(-(self.v**2) / 2)
        self.M, modes = bell / (bell @ self.w), torch.arange(1, _RANK + 1, device=device)
        waves = torch.cos(modes * x[:, None] + 6.3 * torch.rand(_POOL, 1, _RANK).to(x)) * 0.4 / modes**2
        starts = self.M + waves @ (self.M[:, None] * torch.cos((modes - 1) * self.v[:, None] / 2 + modes - 1)).mT
        U, S, V = (a[..., :_RANK] for a in torch.svd(starts))
        self.starts = U, S.diag_embed(), V

    def densely(self, nu: Rate, U: Tensor, S: Tensor, V: Tensor) -> Tensor:
        def slope(f: Tensor) -> Tensor:
            rho = (f @ self.w)[..., None]
            return nu(rho) * (rho * self.M - f) - _dx(f) * self.v

        return functools.reduce(lambda f, _: _rk4(slope, f), range(self.steps), U @ S @ V.mT)

    def by_hand(self, nu: Rate, U: Tensor, S: Tensor, V: Tensor) -> Tensor:
        for _ in range(self.steps):
            U, S, V = self._step(nu, U, S, V)
        return U @ S @ V.mT

    def _step(self, nu: Rate, U: Tensor, S: Tensor, V: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        v, w, M = self.v[:, None], self.w[:, None], self.M
        Vw, VM, VvV = V.mT @ w, M[None] @ V, V.mT @ (v * V)

        def collisions(K: Tensor) -> Tensor:
            rho = K @ Vw
            return nu(rho) * (rho * VM - K)

        U, S = torch.linalg.qr(_rk4(lambda K: collisions(K) - _dx(K) @ VvV, U @ S))
        UDU = U.mT @ _dx(U)

        def l_slope(L: Tensor) -> Tensor:
            rho = U @ (L.mT @ w)
            weighted = nu(rho) * U
            return M[:, None] * (rho.mT @ weighted) - L @ (weighted.mT @ U) - v * L @ UDU.mT

        V, R = torch.linalg.qr(_rk4(l_slope, V @ _rk4(lambda S: UDU @ S @ VvV - U.mT @ collisions(U @ S), S).mT))
        return U, R.mT, V

    def with_library(self, nu: nn.Module) -> Callable[..., Tensor]:
        loss, gain = _Loss(nu), _Gain(nu, self.M)
        field = sd.Linear(sd.Stencil.derivative(_NX, 2 * math.pi), -self.v) + sd.Closure(gain, self.w)
        field = (field + sd.SelfConsistent(loss, self.w, [torch.ones_like(self.v)])).to(self.v.device)
        integrator, times = sd.KSL(substeps=sd.Odeint("rk4")), [0, self.steps * _DT]
        return lambda _, *factors: sd.solve(field, sd.LowRank(*factors), times, _DT, integrator)[-1].dense()


def _train(batch: int, options: Namespace) -> dict[str, float]:
    """The median seconds of an update for each way, which take turns on the same mini-batches."""
    torch.manual_seed(0)
    model = _Model(1 if options.quick else 20, options.device)
    targets = model.densely(lambda rho: 1 + 2 * rho**2, *model.starts)
    first = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1), nn.Softplus()).to(targets)
    nets = {name: copy.deepcopy(first) for name in ("ours", "by hand", "dense")}
    ways: Any = {"ours": model.with_library(nets["ours"]), "by hand": model.by_hand, "dense": model.densely}
    optimizers = {name: torch.optim.Adam(net.parameters(), lr=0.05) for name, net in nets.items()}
    losses: dict[str, float] = {}

    def update(name: str, members: Tensor) -> None:
        optimizers[name].zero_grad()
        found, wanted = ways[name](nets[name], *(x[members] for x in model.starts)), targets[members]
        (loss := (found - wanted).square().sum() / wanted.square().sum()).backward()
        optimizers[name].step()
        losses[name] = loss.item()

    batches = [torch.randperm(_POOL)[:batch] for _ in range(_UPDATES)]
    times = [{name: seconds(functools.partial(update, name, members)) for name in nets} for members in batches]
    gap = abs(losses["ours"] / losses["by hand"] - 1)
    return {name: statistics.median(x[name] for x in times) for name in nets} | {"first": times[0]["ours"], "gap": gap}


def run(report: Report, options: Namespace) -> None:
    rows = []
    for batch in 8, 1:
        rounds = [_train(batch, options) for _ in range(options.rounds)]
        rows.append(
            {
                "batch": batch,
                "ms/update": spread(1e3 * x["ours"] for x in rounds),
                "the first, ms": spread(1e3 * x["first"] for x in rounds),
                "by hand / ours": spread(x["by hand"] / x["ours"] for x in rounds),
                "dense / ours": spread(x["dense"] / x["ours"] for x in rounds),
                "gap of the losses": rounds[0]["gap"],
            }
        )
    report.table(f"An optimizer step on {_NX} × {_NV} at rank {_RANK}", rows)
