"""A second-order one-site step on the Heisenberg chain: beside TeNPy and PyTeNet, and as the chain grows."""

import importlib.util
import statistics
from argparse import Namespace
from typing import Any

import torch
from threadpoolctl import threadpool_limits

import torch_sdlra as sd
from sdlra_problems import Heisenberg

from . import pytenet_chain, tenpy_chain
from .measure import seconds, spread, timed_call
from .report import Report

SOLVERS = {"Exponential()": sd.Exponential(), "RungeKutta()": sd.RungeKutta()}


def _entangled(problem: Heisenberg, rank: int, t: float) -> sd.TensorTrain:
    integrator = sd.KSL(2, substeps=sd.Exponential())
    return sd.solve(problem.field, problem.initial_state(rank), [0, t], 0.1, integrator).states[-1]


def _ours(problem: Heisenberg, y: sd.TensorTrain, solver: str, count: int) -> float:
    return timed_call(problem, y, sd.KSL(2, substeps=SOLVERS[solver]), count)["s/step"]


def _peers(problem: Heisenberg, y: sd.TensorTrain, count: int) -> tuple[dict[str, float], dict[str, float]]:
    """The time of a step in each peer that is installed, and the distance of its state from ours."""
    times, gaps, start = {}, {}, y.map(torch.Tensor.cpu)
    integrator = sd.KSL(2, substeps=sd.Exponential())
    end = sd.solve(problem.field, y, [0, (count + 1) * problem.dt], problem.dt, integrator).states[-1]
    if importlib.util.find_spec("tenpy"):
        step, present = tenpy_chain.stepper(start, problem.dt)
        times["TeNPy"] = statistics.median([seconds(step) for _ in range(count + 1)][1:])
        gaps["TeNPy"] = end.map(torch.Tensor.cpu).distance(present()).item()
    if importlib.util.find_spec("pytenet"):
        steps, present = pytenet_chain.stepper(start, problem.dt)
        times["PyTeNet"] = seconds(lambda: steps(count + 1)) / (count + 1)  # One call shares its set-up.
        gaps["PyTeNet"] = end.map(torch.Tensor.cpu).distance(present()).item()
    return times, gaps


def _compare(sites: int, rank: int, count: int, options: Namespace) -> dict[str, Any]:
    problem = Heisenberg(sites).to(options.device)
    y, rounds = _entangled(problem, rank, 0.2 if options.quick else 3.0), []
    for _ in range(1 if options.quick else options.rounds):
        own = {solver: _ours(problem, y, solver, count) for solver in list(SOLVERS)[: 2 if rank <= 16 else 1]}
        with threadpool_limits(1, "blas"):
            peers, gaps = _peers(problem, y, count)
        rounds.append(own | peers | {f"{name} / Exponential()": x / own["Exponential()"] for name, x in peers.items()})
    ranges = {name: spread(x[name] for x in rounds) for name in rounds[0]}
    return {"rank": rank, **ranges, **{f"distance from {name}": gap for name, gap in gaps.items()}}


def _growth(sites: int, options: Namespace) -> dict[str, Any]:
    chains = {n: Heisenberg(n).to(options.device) for n in (sites, 10 * sites)}
    states = {n: _entangled(problem, 16, 0.1 if options.quick else 1.5) for n, problem in chains.items()}
    rounds = [[_ours(chains[n], y, "Exponential()", 10) for n, y in states.items()] for _ in range(options.rounds)]
    ratio = spread(long / short for short, long in rounds)
    return {"sites": sites, "s/step": spread(short for short, _ in rounds), "factor at ten times the sites": ratio}


def _correlations(sites: int, options: Namespace) -> dict[str, Any]:
    y, z = _entangled(Heisenberg(sites), 16, 0.1), torch.tensor([1.0, -1.0], dtype=torch.float64)
    fields = [sd.Kronecker({i: z, j: z}) for i in range(sites) for j in range(i)]
    ways = [lambda: y.correlations(z), lambda: [sd.expectation(field, y) for field in fields]]
    rounds = [list(map(seconds, ways)) for _ in range(options.rounds)]
    ratio = spread(each / together for together, each in rounds)
    return {"pairs": len(fields), "seconds": spread(x[0] for x in rounds), "expectation / correlations": ratio}


@torch.no_grad()
def run(report: Report, options: Namespace) -> None:
    sites, cases = (4, [(2, 1)]) if options.quick else (32, [(16, 50), (64, 10)])
    torch.set_num_threads(1)
    report.table(f"Seconds per step on {sites} spins, on one thread", [_compare(sites, *x, options) for x in cases])
    torch.set_num_threads(options.threads)
    report.table("All pair correlations at rank 16", [_correlations(4 if options.quick else 24, options)])
    report.table("At rank 16", [_growth(4 if options.quick else 16, options)])
