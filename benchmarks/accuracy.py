"""Error against time taken on 6D Landau damping, beside Ensign."""

import itertools
import statistics
from argparse import Namespace
from typing import Any

import numpy as np
import torch

import torch_sdlra as sd
from sdlra_problems import LandauDamping

from . import ensign
from .measure import spread
from .report import Report

TIMES = 0.4 * np.arange(6)
TARGETS = (4e-4, 2.5e-5)


def energies(problem: Any, y0: Any, dt: float, integrator: sd.Integrator) -> tuple[np.ndarray, float]:
    """The electric energy at TIMES, and the seconds that `solve` took."""
    solution = sd.solve(problem.field, y0, TIMES, dt, integrator)
    return np.array([problem.observables(y)["electric_energy"].item() for y in solution.states]), solution.stats[
        "seconds"
    ]


def run(report: Report, options: Namespace) -> None:
    n = 6 if options.quick else 32
    problem, rows = LandauDamping((n,) * 3, (n,) * 3).to(options.device), []
    y0 = problem.initial_state(10)
    truth, _ = energies(problem, y0, 0.2 if options.quick else 0.025, sd.KSL(2))

    def note(code: str, dt: float, rtol: Any, runs: list[tuple[np.ndarray, float]]) -> None:
        error, times = float(np.abs(runs[0][0] - truth).max() / truth[0]), [seconds for _, seconds in runs]
        row = {"seconds": statistics.median(times), "range": spread(times), "error": error}
        rows.append({"code": code, "dt": dt, "rtol": rtol, **row})

    with torch.no_grad():
        for dt, rtol in [(0.4, 1e-3), (0.2, 1e-3), (0.4, 1e-4), (0.4, 1e-5), (0.4, 1e-6), (0.2, 1e-8)]:
            runs = [energies(problem, y0, dt, sd.KSL(substeps=sd.RungeKutta(rtol))) for _ in range(options.rounds)]
            note("torch-sdlra, KSL", dt, rtol, runs)
    for binary in options.ensign_second_order:
        results = [ensign.run_second_order(binary, n, TIMES[-1], options.threads) for _ in range(options.rounds)]
        places = np.rint(TIMES / results[0]["dt"]).astype(int)
        runs = [(x["energies"][places], places[-1] * x["s/step"]) for x in results]
        note("Ensign, second order", results[0]["dt"], "", runs)
    report.table(f"Electric energy to t = 2 on {n}³ × {n}³ at rank 10, against KSL(2) at a small step", rows)
    curves = {x["code"]: [(y["seconds"], y["error"]) for y in rows if y["code"] == x["code"]] for x in rows}
    report.plot("accuracy", {f"Landau damping on {n}³ × {n}³": curves}, "seconds", "error of the electric energy")
    for target, (code, points) in itertools.product(TARGETS, curves.items()):
        if reached := [seconds for seconds, error in points if error <= target]:
            report.text(f"{code}: the quickest run within {target} took a median of {min(reached):.3g} s.")
