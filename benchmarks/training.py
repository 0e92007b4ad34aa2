"""The cost of a gradient: beside a forward run, and beside another release."""

from argparse import Namespace
from typing import Any

import torch

import torch_sdlra as sd
from sdlra_problems import LandauDamping, TwoStream

from .measure import isolated, seconds, spread, used_megabytes
from .report import Report


def passes(n: int, dimensions: int, steps: int, skipped: int, device: torch.device) -> dict[str, float]:
    """Seconds and megabytes for each step, from the state that the ``skipped`` steps of a plain run have reached."""
    problem = (LandauDamping((n,) * 3, (n,) * 3) if dimensions == 3 else TwoStream(n, n)).to(device)
    weight = torch.ones((), dtype=torch.float64, device=device, requires_grad=True)
    dt = problem.dt / (1 if dimensions == 3 else 2)

    def run(y: sd.LowRank, count: int = steps) -> sd.LowRank:
        return sd.solve(weight * problem.field, y, [0, count * dt], dt, sd.KSL()).states[-1]

    with torch.no_grad():
        y0 = problem.initial_state(min(n, 10))
        later = run(y0, skipped or 20)  # This also loads the compiled code.
        y = later if skipped else y0
        forward = seconds(lambda: run(y))
    before = used_megabytes(device)
    both = seconds(lambda: problem.observables(run(y))["electric_energy"].backward())
    return {"forward": forward / steps, "both": both / steps, "MB a step": (used_megabytes(device) - before) / steps}


def _compare(case: tuple[int, int, int, int], options: Namespace) -> dict[str, Any]:
    releases, count = [None, *([options.baseline] if options.baseline else [])], 1 if options.quick else options.rounds
    rounds = [[isolated(passes, *case, options.device, release=x) for x in releases] for _ in range(count)]
    return {
        "points": case[0],
        "dimensions": 2 * case[1],
        "steps": f"{case[3]} to {case[3] + case[2]}",
        "s a step": spread(x[0]["both"] for x in rounds),
        "/ forward": spread(x[0]["both"] / x[0]["forward"] for x in rounds),
        "MB a step": spread(x[0]["MB a step"] for x in rounds),
        "baseline's time / ours": spread(old["both"] / x[0]["both"] for x in rounds for old in x[1:]),
        "baseline's MB a step": spread(old["MB a step"] for x in rounds for old in x[1:]),
    }


def run(report: Report, options: Namespace) -> None:
    cases = [(8, 1, 1, 1)] if options.quick else [(64, 1, 200, 1000), (64, 1, 1200, 0), (32, 3, 10, 50)]
    report.table("Forward and backward with KSL() at rank 10", [_compare(case, options) for case in cases])
