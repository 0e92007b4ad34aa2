"""The CPU time of many features, beside NumPy, SciPy, PyTeNet or teneva on the same job.

Each case runs in a fresh process on one thread. Unless its docstring says otherwise, the baseline is the same method at
the same tolerance. The baseline's time is the better of two calls, and our warm time is that of the third call.
"""

import os
import statistics
from argparse import Namespace
from functools import partial
from typing import Any
from unittest import mock

import torch

import torch_sdlra as sd

from ..measure import isolated, spread
from ..report import Report
from .cases import timed
from .matrices import flow, lattice, plane_source, reaction, schrodinger, tolerance, two_stream
from .peers import Equation
from .stiff import exponential, imex_bgk, imex_heat, imex_system
from .tools import importing, matrix_tool, orthogonalize
from .trees import spins, train_tool, tucker

SIZES = "small", "large", "odd"
# The function that makes a case, its sizes, and the gap between the two results that counts as agreement.
CASES = {
    "augmented": (partial(plane_source, Equation.augmented, sd.AugmentedBUG), (256, 1024, 601), 1e-3),
    "parallel": (partial(plane_source, Equation.parallel, sd.ParallelBUG), (256, 1024, 601), 1e-2),
    "midpoint": (partial(flow, "midpoint"), (64, 1024, 301), 1e-4),
    "projected": (partial(flow, "projected"), (64, 1024, 301), 1e-6),
    "step-control": (partial(flow, "control"), (64, 512, 201), 1e-2),
    "tolerance": (tolerance, (64, 256, 101), 3e-4),
    "ensemble": (partial(flow, "ensemble"), (64, 256, 101), 1e-6),
    "logger": (partial(flow, "logger"), (64, 1024, 301), 1e-12),
    "lyapunov": (partial(exponential, False), (200, 2000, 777), 1e-3),
    "riccati": (partial(exponential, True), (100, 1000, 401), 1e-3),
    "imex-system": (imex_system, (64, 256, 101), 1e-5),
    "dopri5": (partial(two_stream, "dopri5"), (64, 1024, 301), 1e-6),
    "rk4": (partial(two_stream, "rk4"), (64, 1024, 301), 1e-6),
    "schrodinger": (schrodinger, (64, 512, 201), 1e-6),
    "orthogonalize": (orthogonalize, (2000, 100_000, 20_001), 1e-9),
    "import": (importing, ("torch_sdlra", "sdlra_problems", "sdlra_problems.cli.run"), 0),
    "lattice": (lattice, (14, 42, 25), 1e-3),
    "imex-heat": (imex_heat, (64, 1024, 301), 1e-4),
    "imex-bgk": (imex_bgk, (32, 512, 101), 1e-5),
    "function": (partial(reaction, False), (64, 256, 151), 1e-6),
    "pointwise": (partial(reaction, True), (128, 1024, 501), 1e-3),
    "spins": (spins, ((12, 16), (24, 32), (17, 21)), 1e-4),
    "tucker": (tucker, (64, 2048, 301), 1e-6),
    "sum": (partial(matrix_tool, "sum"), (200, 4000, 1001), 1e-9),
    "from-dense": (partial(matrix_tool, "from_dense"), (200, 2000, 501), 1e-6),
    "from-function": (partial(matrix_tool, "from_function"), (200, 4000, 1001), 1e-4),
    "save-load": (partial(matrix_tool, "file"), (200, 4000, 1001), 1e-12),
    "train-sum": (partial(train_tool, "sum"), ((10, 16, 8), (20, 64, 32), (13, 31, 17)), 1e-4),
    "train-cross": (partial(train_tool, "from_function"), ((6, 16, 6), (12, 64, 10), (9, 31, 7)), 1e-5),
}


def _measure(name: str, size: int) -> dict[str, float]:
    torch.set_num_threads(1)
    make, sizes, allowed = CASES[name]
    ours, baseline, check = make(sizes[size])
    (first, _), _, (peer, _), (warm, y), (again, z) = map(timed, (ours, ours, baseline, ours, baseline))
    if not (found := check(y, z)) <= allowed:
        raise RuntimeError(f"the case {name} differs from its baseline by {found:.0e}, and {allowed:.0e} is allowed")
    return {"first": first, "warm": warm, "baseline": min(peer, again)}


def _tabulate(names: list[str], size: int, count: int) -> list[dict[str, Any]]:
    rounds = [{name: isolated(_measure, name, size) for name in names} for _ in range(count)]
    rows = [
        {
            "case": name,
            "size": CASES[name][1][size],
            "warm, s": spread(x[name]["warm"] for x in rounds),
            "the first call adds, s": spread(x[name]["first"] - x[name]["warm"] for x in rounds),
            "baseline / ours": spread(x[name]["baseline"] / x[name]["warm"] for x in rounds),
        }
        for name in names
    ]
    means = (statistics.geometric_mean(x["baseline"] / x["warm"] for x in found.values()) for found in rounds)
    return [*rows, {"case": "geometric mean", "baseline / ours": spread(means)}]


def run(report: Report, options: Namespace) -> None:
    if options.device.type != "cpu":
        return report.text("Skipped: this suite compares with codes that run on a CPU.")
    names = options.cases or (["sum"] if options.quick else list(CASES))
    if unknown := set(names) - set(CASES):
        raise SystemExit(f"--cases names the unknown {sorted(unknown)}; choose from {', '.join(CASES)}")
    with mock.patch.dict(os.environ, {f"{x}_NUM_THREADS": "1" for x in ("OMP", "MKL", "OPENBLAS", "NUMBA")}):
        for size, title in enumerate(SIZES[:1] if options.quick else SIZES):
            report.table(f"The {title} sizes, on one thread", _tabulate(names, size, options.rounds))
