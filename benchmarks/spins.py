"""A second-order one-site step on the Heisenberg chain: beside TeNPy if it is installed, and as the chain grows."""

import importlib.util
import statistics
from argparse import Namespace
from typing import Any

import torch
from threadpoolctl import threadpool_limits

import torch_sdlra as sd
from sdlra_problems import Heisenberg

from . import tenpy_chain
from .measure import seconds, timed_steps
from .report import Report

SOLVERS = {"Exponential()": sd.Exponential(), "RungeKutta()": sd.RungeKutta()}


def _entangled(problem: Heisenberg, rank: int, t: float) -> sd.TensorTrain:
    integrator = sd.KSL(2, substeps=sd.Exponential())
    return sd.solve(problem.field, problem.initial_state(rank), [0, t], 0.1, integrator).states[-1]


def _ours(problem: Heisenberg, y: sd.TensorTrain, solver: str, count: int) -> float:
    return timed_steps(problem, y, sd.KSL(2, substeps=SOLVERS[solver]), count, skipped=1)["s/step"]


def _compare(sites: int, rank: int, count: int, options: Namespace) -> dict[str, Any]:
    problem = Heisenberg(sites).to(options.device)
    y, times, gap = _entangled(problem, rank, 0.2 if options.quick else 3.0), {}, ""
    for _ in range(1 if options.quick else options.rounds):
        for solver in SOLVERS:
            times.setdefault(solver, []).append(_ours(problem, y, solver, count))
        for threads in {1, options.threads} if importlib.util.find_spec("tenpy") else ():
            step, present = tenpy_chain.stepper(y.map(torch.Tensor.cpu), problem.dt)
            with threadpool_limits(threads, "blas"):  # It gets whichever suits it better.
                samples = [seconds(step) for _ in range(count + 1)]
            times.setdefault("TeNPy", []).append(statistics.median(samples[1:]))
            end = sd.solve(problem.field, y, [0, (count + 1) * problem.dt], problem.dt, sd.KSL(2)).states[-1]
            gap = end.map(torch.Tensor.cpu).distance(present()).item()
    best = {name: min(values) for name, values in times.items()}
    ratios = {f"TeNPy / {name}": best["TeNPy"] / best[name] for name in SOLVERS if "TeNPy" in best}
    return {"rank": rank, **best, **ratios, "distance of the states": gap}


def _growth(sites: int, options: Namespace) -> dict[str, Any]:
    chains = {n: Heisenberg(n).to(options.device) for n in (sites, 10 * sites)}
    states = {n: _entangled(problem, 16, 0.1 if options.quick else 1.5) for n, problem in chains.items()}
    rounds = [[_ours(chains[n], y, "Exponential()", 3) for n, y in states.items()] for _ in range(options.rounds)]
    short, long = map(min, zip(*rounds, strict=True))
    return {"sites": sites, "s/step": short, "at ten times the sites": long, "ratio": long / short}


@torch.no_grad()
def run(report: Report, options: Namespace) -> None:
    sites, cases = (4, [(2, 1)]) if options.quick else (32, [(16, 5), (64, 3)])
    report.table(f"Seconds per step on {sites} spins", [_compare(sites, *case, options) for case in cases])
    report.table("At rank 16", [_growth(n, options) for n in ((sites,) if options.quick else (sites, 2 * sites))])
