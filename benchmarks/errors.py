"""What it costs a run to know its error."""

import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import sdlra_problems as sp
import torch_sdlra as sd
from torch_sdlra.diagnostics.rank import RankMonitor

from .measure import isolated, seconds, spread
from .report import Report


def _runs(quick: bool) -> Iterator[tuple[str, sp.Problem, int, sd.Integrator, float, int]]:
    """The title, the problem, the rank, the integrator, the step and the number of steps."""
    yield "two-stream 64², 20 steps", sp.TwoStream(64, 64), 10, sd.KSL(), 0.025, 2 if quick else 20
    if not quick:
        yield "two-stream 256², 300 steps", sp.TwoStream(256, 256), 16, sd.KSL(), 0.05, 300
        yield "Allen–Cahn 64², adaptive, 200 steps", sp.AllenCahn(64), 8, sd.AugmentedBUG(1e-4), 1 / 60, 200
        yield "Landau 16³ × 16³, 48 steps", sp.LandauDamping((16,) * 3, (16,) * 3), 10, sd.KSL(), 0.02, 48
        for rank in 8, 24:
            yield (
                f"12 spins, rank {rank}, 64 steps",
                sp.Heisenberg(12),
                rank,
                sd.KSL(2, substeps=sd.Exponential()),
                0.02,
                64,
            )


def _share_of_signs(call: Callable[[], Any]) -> float:
    """Timed within the run, since the difference of two runs is below the noise."""
    observe, spent = RankMonitor.observe, []

    def timed(*arguments: Any) -> None:
        began = time.perf_counter()
        observe(*arguments)
        spent.append(time.perf_counter() - began)

    with mock.patch.object(RankMonitor, "observe", timed):
        whole = seconds(call)
    return 100 * sum(spent) / (whole - sum(spent))


def _compare_estimates(options: Namespace) -> Iterator[dict[str, Any]]:
    for title, problem, rank, integrator, dt, steps in _runs(options.quick):
        problem = problem.to(options.device)
        call = partial(sd.solve, problem.field, problem.initial_state(rank), [0, steps * dt], dt, integrator)
        estimated = partial(call, estimate_error=True)
        for _ in range(2):
            estimated()
        rounds = [(seconds(call), seconds(estimated), _share_of_signs(call)) for _ in range(options.rounds)]
        yield {
            "run": title,
            "seconds": spread(x[0] for x in rounds),
            "the signs, %": spread(x[2] for x in rounds),
            "with `estimate_error`, in runs": spread(x[1] / x[0] for x in rounds),
        }


def _compare_searches(options: Namespace) -> Iterator[dict[str, Any]]:
    cases = [("two-stream 64²", sp.TwoStream(64, 64), 20, 1e-3), ("Allen–Cahn 64²", sp.AllenCahn(64), 5, 1e-5)]
    cases += [("Lyapunov 64²", sp.Lyapunov(64), 0.1, 1e-4), ("Vlasov–BGK 32 × 48", sp.VlasovBGK(), 1, 1e-3)]
    for title, problem, end, tol in [("two-stream 8²", sp.TwoStream(8, 8), 0.1, 0.1)] if options.quick else cases:
        problem = problem.to(options.device)
        arguments, y0 = [0, end / 2, end], problem.initial_state(1)
        search = partial(sd.solve, problem.field, y0, arguments, tol=tol)
        first, chosen = seconds(search), search().stats["chosen"]
        dt, integrator = (eval(chosen[name], vars(sd)) for name in ("dt", "integrator"))
        settled = partial(sd.solve, problem.field, y0.truncate(chosen["rank"]), arguments, dt, integrator)
        settled()
        rounds = [(seconds(search), seconds(settled)) for _ in range(options.rounds)]
        yield {
            "problem": f"{title}, `tol={tol:g}`",
            "chosen": type(integrator).__name__,
            "first call, s": f"{first:.2g}",
            "later calls, s": spread(x[0] for x in rounds),
            "in runs of the choice": spread(x[0] / x[1] for x in rounds),
        }


def _hold_memory(steps: int) -> dict[str, Any]:
    problem = sp.LandauDamping(32, 32)
    sd.solve(problem.field, problem.initial_state(6), [0, steps * 1e-3], 1e-3, sd.KSL(), estimate_error=True)
    return {"steps": steps}


def run(report: Report, options: Namespace) -> None:
    with warnings.catch_warnings(action="ignore", category=sd.RankWarning):
        report.table("The signs and the estimate", list(_compare_estimates(options)))
        report.table("The search of `tol=`", list(_compare_searches(options)))
    if not options.quick:
        report.table("Memory with `estimate_error`", [isolated(_hold_memory, steps) for steps in (500, 5000)])
