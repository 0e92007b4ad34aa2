"""Systems: how a stiff coupling scales with the grid, and the speed of a split one."""

from argparse import Namespace
from typing import Any

import torch

import sdlra_problems as sp
import torch_sdlra as sd

from .measure import isolated, seconds, spread
from .report import Report


def _radiate(n: int, steps: int, device: torch.device) -> dict[str, Any]:
    small, problem = (sp.Radiation(size, 8, 1e-3).to(device) for size in (8, n))
    sd.solve(small.field, small.initial_state(1), [0, 1e-9], 1e-9, sd.IMEX(1))  # It loads what a run needs.
    y0, runs = problem.initial_state(1), []
    took = seconds(lambda: runs.append(sd.solve(problem.field, y0, [0, 0.05 * steps], 0.05, sd.IMEX(2))))
    return {"s": took, "sweeps a stage": runs[0].stats["sweeps"] / (2 * steps)}


def _weibel(steps: int, device: torch.device) -> dict[str, Any]:
    problem, runs = sp.Weibel().to(device), []
    y0 = problem.initial_state(10)
    took = seconds(lambda: runs.append(sd.solve(problem.field, y0, [0, 0.1 * steps], 0.1, sd.KSL(2))))
    return {"s": took, "energy": float(problem.observables(runs[0][-1])["magnetic_energy"])}


def run(report: Report, options: Namespace) -> None:
    rows = []
    for n in (16,) if options.quick else (1000, 10_000):
        rounds = [isolated(_radiate, n, 1, options.device) for _ in range(options.rounds)]
        rows.append({"points": n} | {name: spread(x[name] for x in rounds) for name in rounds[0]})
    report.table("One step of IMEX(2) on Radiation at ε = 0.001", rows)
    releases = {"this": None} | ({"baseline": options.baseline} if options.baseline else {})
    steps = 2 if options.quick else 200
    rounds = [
        {k: isolated(_weibel, steps, options.device, release=x) for k, x in releases.items()}
        for _ in range(options.rounds)
    ]
    rows = [
        {"release": k, "s": spread(x[k]["s"] for x in rounds), "magnetic energy": f"{rounds[0][k]['energy']:.9e}"}
        for k in releases
    ]
    report.table(f"A first run of {steps} steps of Weibel", rows)
