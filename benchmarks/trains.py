"""6D Landau damping as a tensor train: beside Ensign, on a huge grid, and for a wave that suits it badly."""

from argparse import Namespace
from typing import Any

import numpy as np
import torch

import torch_sdlra as sd
from sdlra_problems import LandauDamping

from . import ensign
from .accuracy import energies
from .measure import isolated, spread, timed_call
from .report import Report

CASES = [("matrix", 3, 0.4), ("matrix", 5, 0.4), ("train", 6, 0.05), ("train", 10, 0.05), ("train", 10, 0.01)]


class ObliqueWave(LandauDamping):
    """One wave along the diagonal of space, which couples all six modes."""

    def density_profile(self, x: torch.Tensor) -> torch.Tensor:
        return 1 + 0.01 * torch.cos(0.5 * x.sum(-1))


def steps(n: int, count: int, device: torch.device) -> dict[str, float]:
    problem = LandauDamping((n,) * 3, (n,) * 3, format="train").to(device)
    return timed_call(problem, problem.initial_state(10), sd.KSL(), count, dt=0.02)


def _speed(options: Namespace) -> list[dict[str, Any]]:
    (n, count), rounds = (6, 1) if options.quick else (64, 100), {}
    for _ in range(1 if options.quick else options.rounds):
        rounds.setdefault(("train", n), []).append(isolated(steps, n, count, options.device))
        if options.baseline:
            result = isolated(steps, n, count, options.device, release=options.baseline)
            rounds.setdefault(("the baseline's train", n), []).append(result)
        if options.ensign:
            result = ensign.run(options.ensign, n, n, 10, 9, 0.02, options.threads)
            rounds.setdefault(("Ensign", n), []).append({name: result[name] for name in ("s/step", "MB")})
    rounds["train", 4 * n] = [isolated(steps, 4 * n, min(count, 20), options.device)]
    own = rounds["train", n]
    return [
        {
            "code": code,
            "n": size,
            "time / train": spread(x["s/step"] / y["s/step"] for x, y in zip(results, own, strict=False)),
            **{name: spread(x[name] for x in results) for name in ("s/step", "MB")},
        }
        for (code, size), results in rounds.items()
    ]


def _hard(options: Namespace) -> list[dict[str, Any]]:
    n, finest = (6, 0.2) if options.quick else (32, 0.025)
    problems = {name: ObliqueWave((n,) * 3, (n,) * 3, format=name).to(options.device) for name in ("matrix", "train")}
    truth, _ = energies(problems["matrix"], problems["matrix"].initial_state(12), finest, sd.KSL(2))
    cases = [("matrix", 3, 0.4), ("train", 4, 0.4)] if options.quick else CASES
    rows = []
    for name, rank, dt in cases:
        y0 = problems[name].initial_state(rank)
        runs = [energies(problems[name], y0, dt, sd.KSL(2)) for _ in range(options.rounds)]
        values, seconds = runs[0][0], spread(x for _, x in runs)
        error, size = float(np.abs(values - truth).max() / truth[0]), sum(x.numel() for x in y0.parts())
        rows.append({"format": name, "rank": rank, "dt": dt, "error": error, "seconds": seconds, "numbers": size})
    return rows


def run(report: Report, options: Namespace) -> None:
    report.table("Landau damping on n⁶ at rank 10 with KSL()", _speed(options))
    with torch.no_grad():
        report.table("An oblique wave with KSL(2): the electric energy to t = 2, against rank 12", _hard(options))
