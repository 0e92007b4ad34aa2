"""The numerical experiments of Carrel and Grigori's paper."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_sdlra as sd

from .. import Problem

RANK, SKETCH_SIZE = 8, 16
FULL, BEST, CLASSICAL = "full solution", "best rank 8", "classical BUG"


@dataclass
class Experiment:
    """``curves[method][quantity]`` has a row for each time and a column for each draw; NaN after a failure."""

    times: np.ndarray
    curves: dict[str, dict[str, np.ndarray]]
    failures: dict[str, list[float]]

    def quartiles(self, method: str, quantity: str) -> np.ndarray:
        """The lower quartile, median and upper quartile of the draws that still run, while most do."""
        values = self.curves[method][quantity]
        result = np.full((3, len(values)), np.nan)
        alive = 2 * np.isfinite(values).sum(1) > values.shape[1]
        result[:, alive] = np.nanpercentile(values[alive], [25, 50, 75], axis=1)
        return result


def _measure(problem: Problem, y: sd.LowRank, truth: Tensor) -> dict[str, Tensor]:
    return {"error": y.distance(truth) / truth.norm(), **problem.observables(y)}


def _stacked(rows: list[dict[str, Tensor]], length: int) -> dict[str, np.ndarray]:
    curves = {name: torch.stack([row[name].reshape(-1) for row in rows]).numpy() for name in rows[0]}
    curves = {name: np.pad(x, ((0, length - len(x)), (0, 0)), constant_values=np.nan) for name, x in curves.items()}
    if "total_energy" in curves:
        curves |= {f"{name}_drift": np.abs(curves[name] / curves[name][0] - 1) for name in ("total_energy", "mass")}
    return curves


def _attempt(problem: Problem, y0: sd.LowRank, times: np.ndarray, integrator: sd.Integrator) -> sd.Solution:
    """The solution as far as it gets. Failures are results here."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "members .* are frozen")
        warnings.simplefilter("ignore", sd.StabilityWarning)
        try:
            return sd.solve(problem.field, y0, times, problem.dt, integrator)
        except sd.IntegrationError as error:
            assert error.solution is not None
            return error.solution


@torch.no_grad()
def run_experiment(problem: Problem, draws: int, t_end: float, solver: sd.RungeKutta | sd.Odeint) -> Experiment:
    """Classical BUG once, and each sketched method as an ensemble, with a snapshot every ten steps."""
    torch.set_num_threads(1)  # The blocks are too small to share, and the problems run side by side.
    times = np.arange(max(1, round(t_end / problem.dt / 10)) + 1) * 10 * problem.dt
    truths, y0 = problem.full_solution(times), problem.initial_state(RANK)
    exact, best = (
        _stacked([_measure(problem, sd.LowRank.from_dense(truth, rank), truth) for truth in truths], len(times))
        for rank in (min(problem.shape), RANK)
    )
    experiment = Experiment(times, {FULL: exact, BEST: {"error": best["error"]}}, {})
    methods: dict[str, sd.Integrator] = {CLASSICAL: sd.BUG(sketch=None, substeps=solver)}
    for projection in ("orthogonal", "oblique"):
        for kind in (sd.KSL, sd.BUG):
            methods[f"{projection} {kind.__name__}"] = kind(
                sketch="gaussian",
                sketch_size=SKETCH_SIZE,
                orthogonalizer="rgs",
                projection=projection,
                substeps=solver,
            )
    for name, integrator in methods.items():
        solution = _attempt(problem, y0 if name == CLASSICAL else y0.expand(draws), times, integrator)
        reached = int((times <= solution.t[-1].item()).sum())
        curves = _stacked([_measure(problem, solution.states[k], truths[k]) for k in range(reached)], len(times))
        for failure in solution.stats["failures"]:
            for values in curves.values():
                values[times > failure["t"], failure["member"]] = np.nan
        experiment.curves[name] = curves
        experiment.failures[name] = [round(failure["t"], 6) for failure in solution.stats["failures"]]
        failed = f"; draws failed at t = {experiment.failures[name]}" if experiment.failures[name] else ""
        print(f"{type(problem).__name__}, {name}: {solution.stats['seconds']:.0f} s{failed}", flush=True)
    return experiment


@torch.no_grad()
def sweep_sketch_size(
    problem: Problem, sizes: tuple[int, ...], draws: int, t_end: float, solver: sd.RungeKutta | sd.Odeint
) -> list[dict[str, Any]]:
    """Oblique BUG at each sketch size, and classical BUG as size 0: each draw's largest drifts, and when it failed."""
    torch.set_num_threads(1)
    times = np.arange(max(1, round(t_end / problem.dt / 10)) + 1) * 10 * problem.dt
    y0, rows = problem.initial_state(RANK), []
    for size in (0, *sizes):
        oblique = {"sketch": "gaussian", "sketch_size": size, "projection": "oblique"}
        integrator = sd.BUG(substeps=solver, **(oblique if size else {"sketch": None}))
        solution = _attempt(problem, y0.expand(draws if size else 1), times, integrator)
        curves = _stacked([problem.observables(y) for y in solution.states], len(solution.states))
        failed = {failure["member"]: round(failure["t"], 6) for failure in solution.stats["failures"]}
        for draw in range(draws if size else 1):
            drifts = {name: float(curves[name][:, draw].max()) for name in ("total_energy_drift", "mass_drift")}
            rows.append(
                {"n": problem.shape[0], "sketch_size": size, "draw": draw, **drifts, "failed_at": failed.get(draw)}
            )
        print(f"sketch size {size or 'none'} at n = {problem.shape[0]}: {solution.stats['seconds']:.0f} s", flush=True)
    return rows
