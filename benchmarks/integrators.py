"""Error against time taken, for each integrator."""

import warnings
from argparse import Namespace
from functools import partial
from typing import Any

import torch

import torch_sdlra as sd
from sdlra_problems import AllenCahn

from .report import Report

RANK = 16
_ADAPTIVE = {"tol": 1e-10, "max_rank": RANK}
_SPLITTING = {
    "KSL()": sd.KSL,
    "KSL(2)": partial(sd.KSL, 2),
    "BUG": sd.BUG,
    **{kind.__name__: partial(kind, **_ADAPTIVE) for kind in (sd.AugmentedBUG, sd.ParallelBUG, sd.MidpointBUG)},
    "DynamicalRandomized": sd.DynamicalRandomized,
}
INTEGRATORS = {name: partial(make, substeps=sd.Odeint("rk4")) for name, make in _SPLITTING.items()} | {
    "ProjectedRungeKutta(2)": partial(sd.ProjectedRungeKutta, 2),
    "ProjectedRungeKutta(3)": partial(sd.ProjectedRungeKutta, 3),
    "RandomizedRungeKutta(4)": partial(sd.RandomizedRungeKutta, 4),
}


def _turning(n: int, device: torch.device) -> tuple[Any, sd.LowRank, Any]:
    """A field with the known solution (A + tB) D (A + tB)ᵀ, whose bases turn fast and whose rank is exact."""
    a, b = torch.randn(2, n, RANK, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).to(device)
    core = torch.logspace(0, -3, RANK, dtype=a.dtype, device=device).diag()

    def exact(t: float) -> torch.Tensor:
        return (a + t * b) @ core @ (a + t * b).mT

    def field(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        half = b @ core @ (a + t * b).mT
        return half + half.mT + (exact(float(t)) - x).flip(-1, -2)

    return field, sd.LowRank(a, core, a), exact


def run(report: Report, options: Namespace) -> None:
    warnings.simplefilter("ignore", sd.RankWarning)
    n, panels = 20 if options.quick else 64, {}
    problem, (field, y0, exact) = AllenCahn(n).to(options.device), _turning(n, options.device)
    cases = {
        "Allen–Cahn to t = 4": (problem.field, problem.initial_state(RANK), 4, problem.full_solution([0, 4])[-1]),
        "A solution of exact rank, to t = 1": (field, y0, 1, exact(1.0)),
    }
    for title, (field, y0, t_end, truth) in cases.items():
        rows = []
        for name, make in INTEGRATORS.items():
            for steps in (16,) if options.quick else (16, 32, 64, 128, 256):
                for _ in range(1 if options.quick else 2):  # The first call loads the kernels.
                    solution = sd.solve(field, y0, [0, t_end], t_end / steps, make())
                error = (solution.states[-1].distance(truth) / truth.norm()).item()
                rows.append({"integrator": name, "steps": steps, "seconds": solution.stats["seconds"], "error": error})
        report.table(f"{title}, n = {n}, rank at most {RANK}", rows)
        panels[title] = {
            name: [(x["seconds"], x["error"]) for x in rows if x["integrator"] == name] for name in INTEGRATORS
        }
    report.plot("integrators", panels, "seconds", "relative error")
