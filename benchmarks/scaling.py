"""The cost of a stiff step as the rows grow tenfold."""

import statistics
from argparse import Namespace

import torch

import torch_sdlra as sd
from sdlra_problems import AllenCahn, Riccati

from .measure import isolated, seconds, spread
from .report import Report

# The problem, the rank and the powers of ten of the rows.
CASES = {
    "Allen–Cahn, BUG with Exponential": (AllenCahn, 8, (4, 5, 6)),
    "Riccati, BUG with Exponential": (Riccati, 12, (4, 5, 6)),
    "Allen–Cahn, IMEX(2)": (AllenCahn, 8, (4, 5, 6)),
}


def steps(case: str, n: int, device: torch.device) -> dict[str, float]:
    """A whole call of one step. Another problem, of at most 10⁵ rows, has warmed the process."""
    kind, rank, _ = CASES[case]
    integrator = sd.IMEX(2, 1e-3) if "IMEX" in case else sd.BUG(substeps=sd.Exponential())

    def time_call(rows: int) -> float:
        problem = kind(rows).to(device)
        y0 = problem.initial_state(rank)
        return seconds(lambda: sd.solve(problem.field, y0, [0, problem.dt], problem.dt, integrator))

    time_call(min(n, 10**5))
    return {"s/step": time_call(n)}


def run(report: Report, options: Namespace) -> None:
    panels: dict[str, dict[str, list[tuple[float, float]]]] = {"s/step": {}, "MB": {}}
    for case, (_, _, powers) in CASES.items():
        sizes = (30, 300) if options.quick else [10**power for power in powers]
        rounds = [[isolated(steps, case, n, options.device) for n in sizes] for _ in range(1 if options.quick else 3)]
        rows = []
        for k, n in enumerate(sizes):
            values = {name: spread(x[k][name] for x in rounds) for name in panels}
            ratios = {f"{name} ratio": spread(x[k][name] / x[k - 1][name] for x in rounds if k) for name in panels}
            rows.append({"n": n, **values, **ratios})
        report.table(case, rows)
        for name, curves in panels.items():
            curves[case] = [(n, statistics.median(x[k][name] for x in rounds)) for k, n in enumerate(sizes)]
    report.plot("scaling", panels, "rows", "")
