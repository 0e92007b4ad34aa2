"""Error against time taken, for each integrator."""

import warnings
from argparse import Namespace
from functools import partial

import torch_sdlra as sd
from sdlra_problems import AllenCahn, Schrodinger

from .report import Report

RANK = 16
_ADAPTIVE = {"tol": 1e-10, "max_rank": RANK}
INTEGRATORS = {
    "KSL": sd.KSL,
    "KSL(order=2)": partial(sd.KSL, 2),
    "BUG": sd.BUG,
    **{kind.__name__: partial(kind, **_ADAPTIVE) for kind in (sd.AugmentedBUG, sd.ParallelBUG, sd.MidpointBUG)},
}


def run(report: Report, options: Namespace) -> None:
    warnings.simplefilter("ignore", sd.RankWarning)
    n, panels = 20 if options.quick else 64, {}
    for title, problem, t_end in (
        ("Allen–Cahn to t = 4", AllenCahn(n), 4.0),
        ("Schrödinger to t = 1", Schrodinger(n), 1.0),
    ):
        problem, t_end = problem.to(options.device), t_end / 50 if options.quick else t_end
        truth, y0, rows = problem.full_solution([0, t_end])[-1], problem.initial_state(RANK), []
        for name, make in INTEGRATORS.items():
            for steps in (2,) if options.quick else (16, 32, 64, 128, 256):
                solution = sd.solve(problem.field, y0, [0, t_end], t_end / steps, make())
                error = (solution.states[-1].distance(truth) / truth.norm()).item()
                rows.append({"integrator": name, "steps": steps, "seconds": solution.stats["seconds"], "error": error})
        report.table(f"{title}, n = {n}, rank at most {RANK}", rows)
        panels[title] = {
            name: [(x["seconds"], x["error"]) for x in rows if x["integrator"] == name] for name in INTEGRATORS
        }
    report.plot("integrators", panels, "seconds", "relative error")
