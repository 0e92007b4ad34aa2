"""The cost of a stiff step as the rows grow tenfold."""

from argparse import Namespace

import torch

import torch_sdlra as sd
from sdlra_problems import AllenCahn

from .measure import isolated, timed_steps
from .report import Report


def steps(n: int, device: torch.device) -> dict[str, float]:
    problem, count = AllenCahn(n).to(device), max(1, min(20, 3 * 10**6 // n))
    return timed_steps(problem, problem.initial_state(8), sd.BUG(substeps=sd.Exponential()), count, skipped=1)


def run(report: Report, options: Namespace) -> None:
    rows: list[dict[str, float]] = []
    for n in (30, 300) if options.quick else (10**4, 10**5, 10**6, 10**7):
        result = isolated(steps, n, options.device)
        ratios = {f"{name} ratio": result[name] / rows[-1][name] for name in ("s/step", "MB")} if rows else {}
        rows.append({"n": n, **result, **ratios})
    report.table("Allen–Cahn at rank 8 with BUG(substeps=Exponential())", rows)
    panels = {
        title: {"BUG": [(row["n"], row[name]) for row in rows]}
        for title, name in (("seconds per step", "s/step"), ("MB", "MB"))
    }
    report.plot("scaling", panels, "rows", "")
