"""Memory over a long run, and in the backward pass."""

import itertools
from argparse import Namespace

import numpy as np
import psutil
import torch

import torch_sdlra as sd
from sdlra_problems import AllenCahn

from .measure import isolated, seconds, spread
from .report import Report


def long_run(steps: int, device: torch.device) -> dict[str, float]:
    problem, resident = AllenCahn(32).to(device), {}

    def record(t: float, _: sd.LowRank) -> None:
        resident[f"MB at step {round(t / 1e-4)}"] = f"{psutil.Process().memory_info().rss / 1e6:.1f}"

    integrator = sd.BUG(resample=True, substeps=sd.Odeint("euler"))
    sd.solve(
        problem.field,
        problem.initial_state(4),
        np.array([0, 0.01, 0.1, 0.5, 1]) * steps * 1e-4,
        1e-4,
        integrator,
        [record],
    )
    return resident


def backward(steps: int, recompute: bool, device: torch.device) -> dict[str, float]:
    problem, rate = AllenCahn(512).to(device), torch.ones((), dtype=torch.float64, requires_grad=True)
    y0, integrator = problem.initial_state(4), sd.BUG(substeps=sd.Odeint("heun2"))

    def both_passes() -> None:
        sd.solve(rate * problem.field, y0, [0, 1e-3 * steps], 1e-3, integrator, recompute=recompute).states[
            -1
        ].norm().backward()

    return {"seconds": seconds(both_passes)}


def run(report: Report, options: Namespace) -> None:
    report.table(
        "Resident memory of a long run",
        [isolated(long_run, 100 if options.quick else 100_000, options.device)],
    )
    counts = (4,) if options.quick else (100, 400)
    rows = []
    for steps, recompute in itertools.product(counts, (False, True)):
        rounds = [isolated(backward, steps, recompute, options.device) for _ in range(options.rounds)]
        rows.append({"steps": steps, "recompute": recompute} | {k: spread(x[k] for x in rounds) for k in rounds[0]})
    report.table("Forward and backward pass on Allen–Cahn, n = 512, rank 4", rows)
