"""Parareal beside the sequential run: in one process, in two, and along its critical path."""

import json
import sys
from argparse import Namespace
from typing import Any

import torch

import torch_sdlra as sd
from sdlra_problems import Lyapunov

from .measure import spread, torchrun
from .report import Report


def measured(slices: int, fine: int, batch: bool, device: torch.device) -> dict[str, Any]:
    problem, integrator = Lyapunov(200).to(device), sd.BUG(substeps=sd.Exponential())
    t, dt = torch.linspace(0, 0.2, slices + 1, dtype=torch.float64), 0.2 / slices / fine
    arguments = problem.field, problem.initial_state(16), t, dt, integrator
    sd.solve(*arguments[:2], t[:2], dt, integrator)
    stats = (solution := sd.parareal(*arguments, coarse_rank=4, tol=1e-6, batch=batch)).stats
    result = {"iterations": stats["iterations"], "seconds": stats["seconds"]}
    if not batch:  # Only then is each slice timed on its own.
        sequential = sd.solve(*arguments)
        pairs = zip(solution.states, sequential.states, strict=True)
        result |= {"solve": sequential.stats["seconds"], "critical path": stats["critical_path_seconds"]}
        result |= {"distance": max((a.distance(b) / b.norm()).item() for a, b in pairs)}
    return result


def run(report: Report, options: Namespace) -> None:
    slices, fine = (3, 2) if options.quick else (32, 32)
    cases = [(1, False), (1, True), (2, True)]
    if options.device.type == "cuda" and torch.cuda.device_count() < 2:
        report.text(f"Skipped: the run on {cases.pop()[0]} processes, which needs as many GPUs.")
    rounds = [
        [torchrun(count, __name__, slices, fine, int(batch), options.device.type) for count, batch in cases]
        for _ in range(options.rounds)
    ]
    rows = [
        {"processes": count, "batch": batch, "iterations": rounds[0][k]["iterations"]}
        | {"speed-up": spread(x[0]["solve"] / x[k]["seconds"] for x in rounds)}
        for k, (count, batch) in enumerate(cases)
    ]
    report.table(f"Lyapunov(200) at rank 16, {slices} slices of {fine} steps, one thread a process", rows)
    report.text(
        f"solve takes {spread(x[0]['solve'] for x in rounds)} s, and ends {rounds[0][0]['distance']:.0e} away. The "
        f"measured critical path is {spread(x[0]['solve'] / x[0]['critical path'] for x in rounds)} times shorter; "
        "as a speed-up that is a PROJECTION."
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    with sd.process_group(sys.argv[4]) as device, torch.no_grad():
        result = measured(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3] == "1", device)
        if torch.distributed.get_rank() == 0:
            print(json.dumps(result))
