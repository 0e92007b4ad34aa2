"""Steps at fixed rank as the grid grows, beside plain NumPy and a dense solve."""

import functools
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

import sdlra_problems
import torch_sdlra as sd

from . import plain
from .measure import seconds, side_by_side, spread
from .report import Report


class Case(NamedTuple):
    """The steps from ``start`` to ``end`` of a run that begins at t = 0."""

    problem: str
    integrator: str
    n: int
    rank: int
    dt: float
    start: float
    end: float

    @property
    def steps(self) -> int:
        return round((self.end - self.start) / self.dt)

    @property
    def title(self) -> str:
        return f"{self.problem}, {self.integrator}(), n = {self.n}, t = {self.start:g} to {self.end:g}"


CASES = [
    Case("TwoStream", "KSL", 64, 10, 0.025, 2, 12),
    Case("TwoStream", "KSL", 64, 10, 0.025, 40, 50),
    Case("TwoStream", "KSL", 256, 20, 0.025, 2, 12),
    Case("TwoStream", "KSL", 256, 20, 0.025, 30, 35),
    Case("TwoStream", "KSL", 1024, 20, 0.005, 1, 2),
    Case("TwoStream", "KSL", 4096, 20, 0.001, 0.1, 0.2),
    Case("AllenCahn", "BUG", 64, 8, 1 / 60, 2, 10),
    Case("FokkerPlanck", "BUG", 64, 8, 1 / 600, 0.2, 1),
]
_TURNS = 5  # A round compares the medians of so many calls.


def _prepare(case: Case, device: torch.device) -> Callable[[], sd.Solution]:
    """The call that takes the case's steps."""
    problem = getattr(sdlra_problems, case.problem)(*[case.n] * (2 if case.problem == "TwoStream" else 1)).to(device)
    integrator = getattr(sd, case.integrator)()
    y = sd.solve(problem.field, problem.initial_state(case.rank), [0, case.start], case.dt, integrator).states[-1]
    return lambda: sd.solve(problem.field, y, [case.start, case.end], case.dt, integrator)


def _one_round(case: Case, device: torch.device) -> dict[str, float]:
    """NumPy takes the same steps from the same state, on as many threads as suit it better."""
    call, peer, pools = _prepare(case, device), getattr(plain, case.problem)(case.n), ThreadpoolController()
    start, end = ([x.numpy(force=True) for x in y.factors()] for y in call().states)
    (left, upper), (right, other) = np.linalg.qr(start[0]), np.linalg.qr(start[2])

    def by_numpy(threads: int) -> plain.Factors:
        with pools.limit(limits=threads, user_api="blas"):
            y = left, upper @ start[1] @ other.T, right
            for _ in range(case.steps):
                y = peer.step(*y, case.dt)
        return y

    counts = sorted({1, torch.get_num_threads()}, reverse=True)
    times = side_by_side({str(k): functools.partial(by_numpy, k) for k in counts} | {"ours": call}, _TURNS)
    found, expected = (U @ S @ V.T for U, S, V in (by_numpy(1), end))
    dense = []
    for threads in counts if hasattr(peer, "slope") else ():
        with pools.limit(limits=threads, user_api="blas"):
            step = functools.partial(plain.dense_step, peer.slope, found, case.dt)
            dense.append(np.median([seconds(step) for _ in range(max(2, 4096 // case.n))]))
    calls = {"ours": times.pop("ours"), "NumPy": min(times.values())}
    gap = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    return {name: x / case.steps for name, x in calls.items()} | {"dense": min(dense, default=np.nan), "gap": gap}


def _beside_numpy(case: Case, options: Namespace) -> dict[str, Any]:
    rounds = [_one_round(case, options.device) for _ in range(options.rounds)]
    return {
        "case": case.title,
        "rank": case.rank,
        "ms/step": spread(1e3 * x["ours"] for x in rounds),
        "NumPy ms": spread(1e3 * x["NumPy"] for x in rounds),
        "NumPy / ours": spread(x["NumPy"] / x["ours"] for x in rounds),
        "dense / ours": spread(x["dense"] / x["ours"] for x in rounds),
        "distance of the states": rounds[0]["gap"],
    }


def run(report: Report, options: Namespace) -> None:
    cases = [case._replace(n=16, rank=4, start=case.dt, end=3 * case.dt) for case in CASES] if options.quick else CASES
    report.table("Beside NumPy on the CPU", [_beside_numpy(case, options) for case in cases])
