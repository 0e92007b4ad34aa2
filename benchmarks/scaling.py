"""The cost of a stiff step as the rows grow tenfold."""

from argparse import Namespace

import torch

import torch_sdlra as sd
from sdlra_problems import AllenCahn, Riccati

from .measure import isolated, timed_steps
from .report import Report


def steps(kind: type, rank: int, n: int, device: torch.device) -> dict[str, float]:
    problem, count = kind(n).to(device), max(1, min(20 if kind is AllenCahn else 6, 3 * 10**6 // n))
    result = timed_steps(problem, problem.initial_state(rank), sd.BUG(substeps=sd.Exponential()), count, skipped=1)
    return {name: result[name] for name in ("s/step", "first step")}


def run(report: Report, options: Namespace) -> None:
    panels: dict[str, dict[str, list[tuple[float, float]]]] = {"s/step": {}, "MB": {}}
    for kind, rank, powers in ((AllenCahn, 8, (4, 5, 6, 7)), (Riccati, 12, (4, 5, 6))):
        rows: list[dict[str, float]] = []
        for n in (30, 300) if options.quick else (10**power for power in powers):
            result = isolated(steps, kind, rank, n, options.device)
            ratios = {f"{name} ratio": result[name] / rows[-1][name] for name in panels} if rows else {}
            rows.append({"n": n, **result, **ratios})
        report.table(f"{kind.__name__} at rank {rank} with BUG(substeps=Exponential())", rows)
        for name, curves in panels.items():
            curves[kind.__name__] = [(row["n"], row[name]) for row in rows]
    report.plot("scaling", panels, "rows", "")
