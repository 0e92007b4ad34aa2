"""Sketched and Householder bases in a step of a Tucker tensor with long modes."""

from argparse import Namespace
from types import SimpleNamespace
from typing import Any

import torch

import torch_sdlra as sd

from .measure import isolated, spread, timed_steps
from .report import Report

METHODS: dict[str, dict[str, Any]] = {
    "sketched": {},
    "CholeskyQR2": {"sketch": None},
    "Householder": {"sketch": None, "orthogonalizer": "householder"},
}


def steps(n: int, rank: int, method: str, device: torch.device) -> dict[str, float]:
    """Diffusion on a lattice of three dimensions in a potential that couples them, from random factors."""
    torch.manual_seed(0)
    wave = sd.Diagonal(torch.linspace(0, 20, n, dtype=torch.float64).cos())
    field = sum(sd.Kronecker({k: sd.Stencil(n, [1.0, -2.0, 1.0])}) for k in range(3))
    field = (field + sd.Kronecker(dict.fromkeys(range(3), wave))).to(device)
    factors = [torch.randn(n, rank, dtype=torch.float64) / n**0.5 for _ in range(3)]
    y0 = sd.Tucker(torch.randn(rank, rank, rank, dtype=torch.float64), factors).to(device)
    integrator = sd.KSL(substeps=sd.Odeint("rk4"), **METHODS[method])
    result = timed_steps(SimpleNamespace(field=field, dt=0.05), y0, integrator, 4, skipped=2)
    return {name: result[name] for name in ("s/step", "basis update")}


def run(report: Report, options: Namespace) -> None:
    rows = []
    for n, rank in [(50, 3)] if options.quick else [(10**5, 16), (10**5, 32)]:
        count = 1 if options.quick else options.rounds
        rounds = [{name: isolated(steps, n, rank, name, options.device) for name in METHODS} for _ in range(count)]
        for name in METHODS:
            own = {key: spread(x[name][key] for x in rounds) for key in ("s/step", "basis update")}
            ratios = {f"{key} / sketched": spread(x[name][key] / x["sketched"][key] for x in rounds) for key in own}
            rows.append({"n": n, "rank": rank, "bases": name, **own, **ratios})
    report.table('Seconds per step of KSL(substeps=Odeint("rk4")) on n × n × n', rows)
