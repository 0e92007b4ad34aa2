"""Memory over a long run, and in the backward pass."""

import itertools
from argparse import Namespace

import numpy as np
import psutil
import torch

import torch_sdlra as sd
from sdlra_problems import AllenCahn

from .measure import isolated, seconds, spread
from .report import Report


def long_run(steps: int, device: torch.device) -> dict[str, float]:
    problem, resident = AllenCahn(32).to(device), {}

    def record(t: float, _: sd.LowRank) -> None:
        resident[f"MB at step {round(t / 1e-4)}"] = _resident()

    integrator = sd.BUG(resample=True, substeps=sd.Odeint("euler"))
    sd.solve(
        problem.field,
        problem.initial_state(4),
        np.array([0, 0.01, 0.1, 0.5, 1]) * steps * 1e-4,
        1e-4,
        integrator,
        [record],
    )
    return resident


def _resident() -> str:
    return f"{psutil.Process().memory_info().rss / 1e6:.1f}"


def many_calls(count: int, device: torch.device) -> dict[str, str]:
    """Each call builds its field and its integrator anew. Every fiftieth field has a structure of its own."""
    y0, resident = AllenCahn(32).to(device).initial_state(4), {}
    for call in range(1, count + 1):
        diffusion = sd.Stencil.derivative(32, 6.0 + (call if call % 50 == 0 else 0), order=2)
        field = (0.01 + 1e-6 * call) * sd.Linear(diffusion, None) + (lambda t: 1.0) * sd.Linear(torch.rand(32).double())
        sd.solve(field.to(device), y0, [0, 2e-3], 1e-3, sd.KSL())
        if call in (count // 10, count // 2, count):
            resident[f"MB after call {call}"] = _resident()
    return resident


def changing_rank(steps: int, device: torch.device) -> dict[str, str]:
    """A source of rank 12 comes and goes, and the rank follows it."""
    problem, resident, ranks = AllenCahn(32).to(device), {}, []
    source = sd.LowRank.from_dense(torch.rand(32, 32, dtype=torch.float64).cumsum(0).cumsum(1) / 256, 12).to(device)
    field = sd.Source(problem.initial_state(1)) - 10 * sd.Linear() + (lambda t: t.sin() ** 20) * sd.Source(source)

    class Watch(sd.Callback):
        def on_step(self, run: sd.Run) -> None:
            ranks.append(run.state.rank)
            if run.steps in (steps // 10, steps // 2, steps):
                resident[f"MB at step {run.steps}"] = _resident()

    sd.solve(field, problem.initial_state(1), [0, 0.01 * steps], 0.01, sd.AugmentedBUG(1e-3), [Watch()])
    return resident | {"changes of rank": str(np.count_nonzero(np.diff(ranks)))}


def backward(steps: int, recompute: bool, device: torch.device) -> dict[str, float]:
    problem, rate = AllenCahn(512).to(device), torch.ones((), dtype=torch.float64, requires_grad=True)
    y0, integrator = problem.initial_state(4), sd.BUG(substeps=sd.Odeint("heun2"))

    def both_passes() -> None:
        sd.solve(rate * problem.field, y0, [0, 1e-3 * steps], 1e-3, integrator, recompute=recompute).states[
            -1
        ].norm().backward()

    return {"seconds": seconds(both_passes)}


def run(report: Report, options: Namespace) -> None:
    report.table(
        "Resident memory of a long run",
        [isolated(long_run, 100 if options.quick else 100_000, options.device)],
    )
    count = 10 if options.quick else 10_000
    report.table("Resident memory over many calls", [isolated(many_calls, count, options.device)])
    report.table("Resident memory under a changing rank", [isolated(changing_rank, count, options.device)])
    counts = (4,) if options.quick else (100, 400)
    rows = []
    for steps, recompute in itertools.product(counts, (False, True)):
        rounds = [isolated(backward, steps, recompute, options.device) for _ in range(options.rounds)]
        rows.append({"steps": steps, "recompute": recompute} | {k: spread(x[k] for x in rounds) for k in rounds[0]})
    report.table("Forward and backward pass on Allen–Cahn, n = 512, rank 4", rows)
