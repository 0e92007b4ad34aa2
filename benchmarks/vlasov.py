"""6D Landau damping: sketched, classical, and Ensign's."""

import math
from argparse import Namespace
from typing import Any

import torch

import torch_sdlra as sd
from sdlra_problems import LandauDamping

from . import ensign
from .measure import isolated, spread, timed_call
from .report import Report

METHODS: dict[str, dict[str, Any]] = {
    "KSL()": {},
    'Odeint("rk4")': {"substeps": sd.Odeint("rk4")},
    "classical, CholeskyQR2": {"sketch": None},
    "classical, Householder": {"sketch": None, "orthogonalizer": "householder"},
}


def steps(n: int, rank: int, method: str, count: int, device: torch.device) -> dict[str, float]:
    problem = LandauDamping((n,) * 3, (n,) * 3).to(device)
    return timed_call(problem, problem.initial_state(rank), sd.KSL(**METHODS[method]), count)


def _compare(n: int, rank: int, count: int, options: Namespace) -> list[dict[str, Any]]:
    """The codes take turns, and a ratio compares the times of one round."""
    rounds: dict[str, list[dict[str, Any]]] = {}
    for _ in range(1 if options.quick else options.rounds):
        for method in METHODS if rank == 10 and n == 64 or options.quick else ["KSL()"]:
            arguments = steps, n, rank, method, count, options.device
            rounds.setdefault(method, []).append(isolated(*arguments))
            if method == "KSL()" and options.ensign:
                result = ensign.run(options.ensign, n, n, rank, count // 3 + 2, LandauDamping.dt, options.threads)
                rounds.setdefault("Ensign", []).append({k: result[k] for k in ("s/step", "MB")})
            if method == "KSL()" and options.baseline:
                rounds.setdefault("KSL() of the baseline", []).append(isolated(*arguments, release=options.baseline))
    return [
        {"grid": n, "rank": rank, "code": name}
        | {"time / KSL()": spread(a["s/step"] / b["s/step"] for a, b in zip(results, rounds["KSL()"], strict=True))}
        | {key: spread(x.get(key, math.nan) for x in results) for key in results[0]}
        for name, results in rounds.items()
    ]


def run(report: Report, options: Namespace) -> None:
    n = 6 if options.quick else 64
    cases = [(n, 10, 1)] if options.quick else [(16, 10, 400), (32, 10, 100), (n, 10, 25), (n, 32, 10)]
    for case in cases:
        report.table("Seconds per step on n³ × n³, ours from a whole call, and peak memory", _compare(*case, options))
    # The smaller grid runs again, since the machine's speed drifts over the minutes that have passed.
    small, large = (isolated(steps, *case, options.device) for case in ((n, 10, "KSL()", 4), (2 * n, 10, "KSL()", 4)))
    report.table(
        f"{2 * n}³ × {2 * n}³ at rank 10",
        [large | {f"{name} ratio": large[name] / small[name] for name in ("s/step", "MB")}],
    )
