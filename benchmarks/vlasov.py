"""Whole steps of 6D Landau damping: sketched, classical, and Ensign's."""

from argparse import Namespace
from typing import Any

import numpy as np
import torch

import torch_sdlra as sd
from sdlra_problems import LandauDamping

from . import ensign
from .measure import isolated, timed_steps
from .report import Report

METHODS: dict[str, dict[str, Any]] = {
    "KSL()": {},
    "classical, CholeskyQR2": {"sketch": None},
    "classical, Householder": {"sketch": None, "orthogonalizer": "householder"},
}


def steps(n: int, rank: int, method: str, count: int, device: torch.device) -> dict[str, float]:
    problem = LandauDamping((n,) * 3, (n,) * 3).to(device)
    return timed_steps(problem, problem.initial_state(rank), sd.KSL(**METHODS[method]), count, skipped=2)


def _energies(nx: int, nv: int, count: int, refinement: int, device: torch.device) -> np.ndarray:
    problem, energies = LandauDamping((nx,) * 3, (nv,) * 3).to(device), []

    def observe(t: float, y: sd.LowRank) -> None:
        energies.append(problem.observables(y)["electric_energy"].item())

    sd.solve(
        problem.field,
        problem.initial_state(10),
        problem.dt * np.arange(count),
        problem.dt / refinement,
        sd.KSL(),
        [observe],
        store=False,
    )
    return np.array(energies)


def run(report: Report, options: Namespace) -> None:
    n, rows, dt = 6 if options.quick else 64, [], LandauDamping.dt
    for rank, count in [(10, 1)] if options.quick else [(10, 12), (32, 4)]:
        results = {"KSL()": isolated(steps, n, rank, "KSL()", count, options.device)}
        if options.ensign:
            results["Ensign"] = ensign.run(options.ensign, n, n, rank, count + 1, dt, options.threads)
            del results["Ensign"]["energies"]
        results |= {method: isolated(steps, n, rank, method, count, options.device) for method in list(METHODS)[1:]}
        rows += [
            {
                "grid": n,
                "rank": rank,
                "code": name,
                "time / KSL()": x["s/step"] / results["KSL()"]["s/step"],
                **x,
            }
            for name, x in results.items()
        ]
    report.table("Seconds per step on n³ × n³, and peak memory", rows)
    curves = {name: [(x["rank"], x["s/step"]) for x in rows if x["code"] == name] for name in results}
    report.plot("vlasov", {f"Landau damping on {n}³ × {n}³": curves}, "rank", "seconds per step")
    # The smaller grid runs again, since the machine's speed drifts over the minutes that have passed.
    small, large = (isolated(steps, *case, options.device) for case in ((n, 10, "KSL()", 24), (2 * n, 10, "KSL()", 3)))
    report.table(
        f"{2 * n}³ × {2 * n}³ at rank 10",
        [large | {f"{name} ratio": large[name] / small[name] for name in ("s/step", "MB")}],
    )
    nx, nv, count = (4, 6, 3) if options.quick else (16, 32, 101)
    fine, energies = (
        _energies(nx, nv, count, 5, options.device),
        {"KSL()": _energies(nx, nv, count, 1, options.device)},
    )
    if options.ensign:
        energies["Ensign"] = ensign.run(options.ensign, nx, nv, 10, count, dt, options.threads)["energies"]
    rows = [
        {"code": name, "largest gap / initial energy": float(np.abs(x - fine).max() / fine[0])}
        for name, x in energies.items()
    ]
    report.table(
        f"Electric energy against KSL() at a fifth of the step: {nx}³ × {nv}³, rank 10, {count - 1} steps",
        rows,
    )
