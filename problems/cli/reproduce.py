"""``sdlra reproduce``."""

import argparse
import csv
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

import torch_sdlra as sd

from .. import AllenCahn, FokkerPlanck, Problem, TwoStream
from .experiments import Experiment, run_experiment, sweep_sketch_size

# The grids of the sweep over the sketch size, each with its sizes.
SWEEP = {64: (16, 24, 32, 48), 256: (16, 32, 64, 128)}


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        default=Path("runs/paper"),
        help="folder for the figures and numbers (default runs/paper)",
    )
    add(
        "--paper-solver",
        action="store_true",
        help="solve the substeps with adaptive RK45 at 1e-12, as the paper does",
    )
    add("--draws", type=int, help="sketch draws (default 20, and 5 for Vlasov–Poisson)")
    add("--fraction", type=float, default=1.0, help="the share of each time interval to run, for a quick look")


def main(out: Path, paper_solver: bool, draws: int | None, fraction: float) -> int:
    from . import figures  # Matplotlib takes a second to import.

    if (draws is not None and draws < 1) or not 0 < fraction <= 1:
        raise ValueError("--draws must be at least 1, and --fraction must lie in (0, 1]")
    out = out.expanduser()
    out.mkdir(parents=True, exist_ok=True)
    # Three RK4 steps reach the 1e-10 that KSL attains early in the two-stream run, at less cost than adapting.
    plans: dict[str, tuple[Problem, int, sd.RungeKutta | sd.Odeint]] = {
        "vlasov_poisson": (TwoStream(), 5, sd.Odeint("rk4", steps=3)),
        "fokker_planck": (FokkerPlanck(), 20, sd.RungeKutta()),
        "allen_cahn": (AllenCahn(), 20, sd.RungeKutta()),
    }
    adaptive = sd.Odeint("dopri5", rtol=1e-12, atol=1e-12, max_steps=300)
    with ProcessPoolExecutor(min(len(plans), torch.get_num_threads()), multiprocessing.get_context("spawn")) as pool:
        futures = {
            name: pool.submit(
                run_experiment,
                problem,
                draws or count,
                fraction * problem.t_end,
                adaptive if paper_solver else solver,
            )
            for name, (problem, count, solver) in plans.items()
        }
        _, count, solver = plans["vlasov_poisson"]
        settings = draws or count, fraction * TwoStream.t_end, adaptive if paper_solver else solver
        sweeps = [pool.submit(sweep_sketch_size, TwoStream(n, n), sizes, *settings) for n, sizes in SWEEP.items()]
        results = {}
        for name, future in futures.items():
            results[name] = future.result()
            _write_numbers(out, name, results[name])
        sweep = [row for future in sweeps for row in future.result()]
    with open(out / "sketch_sizes.csv", "w", newline="") as file:
        table = csv.DictWriter(file, list(sweep[0]))
        table.writeheader()
        table.writerows(sweep)
    plasma = results["vlasov_poisson"]
    drawn = {
        "motivation": figures.motivation(plasma),
        "allen_cahn": figures.errors(results["allen_cahn"], "Allen–Cahn"),
        "fokker_planck": figures.errors(results["fokker_planck"], "Fokker–Planck"),
        "vlasov_poisson": figures.vlasov_poisson(plasma),
        "conservation": figures.conservation(plasma),
        "sketch_sizes": figures.sketch_sizes(sweep),
    }
    for name, figure in drawn.items():
        figure.savefig(out / f"{name}.png", dpi=150)
        figure.savefig(out / f"{name}.pdf")
    (out / "failures.json").write_text(json.dumps({name: x.failures for name, x in results.items()}, indent=1))
    print(f"wrote {len(drawn)} figures and their numbers to {out}")
    return 0


def _write_numbers(out: Path, name: str, experiment: Experiment) -> None:
    """The plotted quartiles as a table, and every draw as arrays."""
    curves = {(method, key): x for method, quantities in experiment.curves.items() for key, x in quantities.items()}
    with open(out / f"{name}.csv", "w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["method", "quantity", "t", "lower_quartile", "median", "upper_quartile", "running_draws"])
        for (method, key), values in curves.items():
            columns = zip(
                experiment.times.round(12),
                *experiment.quartiles(method, key),
                np.isfinite(values).sum(1),
                strict=True,
            )
            table.writerows([method, key, *row] for row in columns)
    arrays = {"t": experiment.times} | {f"{method}/{key}": x for (method, key), x in curves.items()}
    np.savez_compressed(out / f"{name}.npz", allow_pickle=False, **arrays)
