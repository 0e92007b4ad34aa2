"""The accuracy of the exponential solver on grids that are too large for the tests."""

import math
from argparse import Namespace

import torch

import torch_sdlra as sd
from sdlra_problems import AllenCahn, Lyapunov, Problem

from .measure import isolated
from .report import Report

# From a dense spectral solution at n = 512.
CONVERGED_RMS = {1: 0.0502027}


def _end(problem: Problem, y0: sd.LowRank, t_end: float, dt: float) -> sd.LowRank:
    return sd.solve(problem.field, y0, [0, t_end], dt, sd.BUG(substeps=sd.Exponential())).states[-1]


def allen_cahn(n: int, t_end: int, device: torch.device) -> dict[str, float | str]:
    problem = AllenCahn(n).to(device)
    rms = problem.observables(_end(problem, problem.initial_state(8), t_end, problem.dt))["rms"].item()
    return {"rms": f"{rms:.7g}", "relative gap": abs(rms / CONVERGED_RMS[t_end] - 1)}


def run(report: Report, options: Namespace) -> None:
    rows = []
    for kind, t_end, rank in ((AllenCahn, 0.8, 8), (Lyapunov, 0.002, 6)):
        for n in (32,) if options.quick else (256, 65536):
            problem = kind(n).to(options.device)
            y0 = problem.initial_state(rank)
            ends = [_end(problem, y0, t_end, t_end / k) for k in (4, 8, 16, 32)]
            truths = [problem.exact_state(t_end)] * 3 if isinstance(problem, Lyapunov) else ends[1:]
            errors = [(y.distance(truth) / truth.norm()).item() for y, truth in zip(ends, truths, strict=False)]
            columns = {f"{k} steps": error for k, error in zip((4, 8, 16), errors, strict=True)}
            order = math.log2(errors[1] / errors[2])
            rows.append({"problem": kind.__name__, "t": t_end, "rank": rank, "n": n, **columns, "order": order})
    report.table("Relative error of BUG, against the closed form or a run at half the step", rows)
    sizes = [(32, 1)] if options.quick else [(2**16, 1)]
    report.table(
        "Allen–Cahn at rank 8 and Δt = 1/60",
        [{"n": n, "t": t, **isolated(allen_cahn, n, t, options.device)} for n, t in sizes],
    )
