"""Row-distributed steps: one process against two, and the collectives."""

import json
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import torch

import torch_sdlra as sd
from sdlra_problems import FokkerPlanck, LandauDamping
from torch_sdlra.orthogonalize import METHODS

from .measure import peak_megabytes, spread, timed_call, torchrun
from .report import Report

_KINDS = dict.fromkeys(("sum", "max", "stack"), "reductions") | {"halos": "halos"}
_KINDS |= dict.fromkeys(("to_columns", "from_columns", "gather"), "block exchanges")


def collectives(function: Callable[[], Any]) -> Counter[str]:
    """The calls to the methods of `Rows` that communicate, by kind, and the bytes that block exchanges take in."""
    counts: Counter[str] = Counter()
    inside = []

    def counted(kind: str, original: Callable[..., Any]) -> Callable[..., Any]:
        def method(rows: sd.Rows, block: torch.Tensor, *arguments: Any) -> Any:
            if rows.distributed and not inside:
                counts.update({kind: 1, "bytes": block.nbytes if kind == "block exchanges" else 0})
            inside.append(kind)
            try:
                return original(rows, block, *arguments)
            finally:
                inside.pop()

        return method

    with ExitStack() as stack:
        for name, kind in _KINDS.items():
            stack.enter_context(mock.patch.object(sd.Rows, name, counted(kind, getattr(sd.Rows, name))))
        function()
    return counts


def _one_step(problem: Any, integrator: sd.Integrator) -> dict[str, int]:
    y0 = problem.initial_state(10, distributed=True)
    third, fourth = (
        collectives(partial(sd.solve, problem.field, y0, [0, k * problem.dt], problem.dt, integrator)) for k in (3, 4)
    )
    return dict(fourth - third)


def worker(n: int, derivative: str, device_name: str) -> None:
    torch.set_num_threads(1)
    baseline = peak_megabytes()
    with sd.process_group(device_name) as device, torch.no_grad():
        landau = LandauDamping((n,) * 3, (n,) * 3, derivative).to(device)
        result: dict[str, Any] = {"times": timed_call(landau, landau.initial_state(10, distributed=True), sd.KSL(), 15)}
        rows = sd.Rows.split(4096)
        used = torch.cuda.max_memory_allocated() / 1e6 if device.type == "cuda" else peak_megabytes() - baseline
        result["times"]["MB a process"] = rows.max(torch.tensor(used, device=device)).item()
        if rows.distributed and derivative == "spectral":
            result["updates"] = [{"rank": rank} for rank in (10, 32)]
            for row in result["updates"]:
                block = torch.randn(rows.count, row["rank"], dtype=torch.float64, device=device)
                sketch = sd.default_sketch(rows.total, row["rank"], dtype=block.dtype, device=device, rows=rows)
                row |= {
                    name: collectives(partial(sd.orthogonalize, block, sketch, name))["reductions"] for name in METHODS
                }
            result["steps"] = {
                "Landau, KSL()": _one_step(landau, sd.KSL()),
                "Landau, Householder KSL": _one_step(landau, sd.KSL(sketch=None, orthogonalizer="householder")),
                "Fokker–Planck, BUG()": _one_step(FokkerPlanck().to(device), sd.BUG()),
            }
        if rows.index == 0:
            print(json.dumps(result))


def run(report: Report, options: Namespace) -> None:
    n = 4 if options.quick else 64
    if options.device.type == "cuda" and torch.cuda.device_count() < 2:
        return report.text("Skipped: this suite needs two GPUs.")
    rows = []
    for derivative in ("centered", "spectral")[options.quick :]:
        arguments = __name__, n, derivative, options.device.type
        rounds = [[torchrun(count, *arguments) for count in (1, 2)] for _ in range(options.rounds)]
        rows += [
            {"derivative": derivative, "processes": k + 1}
            | {"speed-up": spread(x[0]["times"]["s/step"] / x[k]["times"]["s/step"] for x in rounds)}
            | {name: spread(x[k]["times"][name] for x in rounds) for name in ("s/step", "MB a process")}
            for k in (0, 1)
        ]
    two = rounds[0][1]
    report.table(f"Landau damping on {n}³ × {n}³ at rank 10, one thread a process", rows)
    report.table("Collectives in one basis update", two["updates"])
    report.table(
        "Collectives in one step at rank 10",
        [{"step": name, **counts} for name, counts in two["steps"].items()],
    )


if __name__ == "__main__":
    worker(int(sys.argv[1]), *sys.argv[2:])
