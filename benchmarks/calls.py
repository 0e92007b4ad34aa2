"""Whole calls as users make them, beside NumPy on the factors with the same rule."""

import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import sdlra_problems
import torch_sdlra as sd

from . import plain
from .measure import seconds, spread
from .report import Report


class Case(NamedTuple):
    """``ours()`` takes so many ``steps`` from ``y0``, and ``theirs`` one step of the factors."""

    title: str
    ours: Callable[[], sd.LowRank]
    theirs: plain.Step
    y0: sd.LowRank
    steps: int


def _fixed_rank(calls: int, device: torch.device) -> list[Case]:
    problem, peer, h = sdlra_problems.TwoStream(64, 64).to(device), plain.TwoStream(64), 0.025
    y0 = sd.solve(problem.field, problem.initial_state(10), [0, 3 * calls], h, sd.KSL())[-1]
    integrator = sd.KSL()

    def short_calls() -> sd.LowRank:
        y = y0
        for _ in range(calls):
            y = sd.solve(1.0 * problem.field, y, [0, 20 * h], h, sd.KSL())[-1]
        return y

    def loop_of_steps() -> sd.LowRank:
        y = y0
        for k in range(20 * calls):
            y = integrator.step(problem.field, k * h, y, h)
        return y

    ways = {"two-stream, calls of 20 steps": short_calls, "two-stream, a loop of `step`": loop_of_steps}
    return [Case(title, ours, lambda *y: peer.step(*y, h), y0, 20 * calls) for title, ours in ways.items()]


def _adaptive_rank(steps: int, device: torch.device) -> Case:
    problem, peer, h, tol = sdlra_problems.AllenCahn(64).to(device), plain.AllenCahn(64), 1 / 60, 1e-5
    y0 = problem.initial_state(8)

    def step(U: Any, S: Any, V: Any) -> plain.Factors:
        left = np.linalg.qr(np.hstack([U, plain.substep(peer.factor(V), U @ S, h)]))[0]
        right = np.linalg.qr(np.hstack([V, plain.substep(peer.factor(U), V @ S.T, h)]))[0]
        core = plain.substep(peer.core(left, right), left.T @ U @ S @ (V.T @ right), h)
        return plain.truncate(left, core, right, tol * h)

    def ours() -> sd.LowRank:
        return sd.solve(problem.field, y0, [0, steps * h], h, sd.AugmentedBUG(tol))[-1]

    return Case("Allen–Cahn, `AugmentedBUG`", ours, step, y0, steps)


def _stiff(steps: int, device: torch.device) -> Case:
    h, knudsen, tol = 0.02, 1e-2, 1e-6
    peer = plain.VlasovBGK(knudsen, h, tol)
    shapes, response, weights = (torch.tensor(x, device=device) for x in (peer.shapes, -peer.poisson.T, peer.weights))
    identity = torch.eye(3, dtype=torch.float64, device=device)

    def equilibrium(t: Any, m: Any, rows: Any) -> sd.LowRank:
        return sd.LowRank(torch.stack([m[:, 0], m[:, 1], m[:, 1] ** 2 / m[:, 0]], -1), identity, shapes)

    def electric(t: Any, rho: Any, rows: Any) -> Any:
        return (rho @ response)[None]

    field = sd.Linear(sd.Fourier.derivative(32, 4 * np.pi), -peer.v) + sd.Relaxation(equilibrium, weights, 1 / knudsen)
    field = (field + sd.SelfConsistent(electric, weights[:, 0], [sd.Fourier.derivative(48, 16)])).to(device)
    y0 = sd.LowRank.from_dense(peer.start, 1).to(device)

    def ours() -> sd.LowRank:
        return sd.solve(field, y0, [0, steps * h], h, sd.IMEX(2, tol))[-1]

    return Case("Vlasov–BGK, `IMEX(2)`", ours, peer.step, y0, steps)


def _time_numpy(case: Case) -> tuple[float, Any]:
    """On one thread, which suits these sizes."""
    U, s, Vh = np.linalg.svd(case.y0.dense().numpy(force=True))
    y = U[:, : case.y0.rank].copy(), np.diag(s[: case.y0.rank]), Vh[: case.y0.rank].T.copy()
    with threadpool_limits(1, "blas"):
        began = time.perf_counter()
        for _ in range(case.steps):
            y = case.theirs(*y)
        return time.perf_counter() - began, y[0] @ y[1] @ y[2].T


def _compare(case: Case, rounds: int) -> dict[str, Any]:
    found, times = case.ours().dense().numpy(force=True), []
    for _ in range(rounds):
        times.append((seconds(case.ours), (theirs := _time_numpy(case))[0]))
    return {
        "case": case.title,
        "ms/step": spread(1e3 * later / case.steps for later, _ in times),
        "NumPy ms": spread(1e3 * peer / case.steps for _, peer in times),
        "NumPy / ours": spread(peer / later for later, peer in times),
        "distance": float(np.linalg.norm(found - theirs[1]) / np.linalg.norm(theirs[1])),
    }


def run(report: Report, options: Namespace) -> None:
    calls, adaptive, stiff = (1, 2, 2) if options.quick else (10, 300, 100)
    cases = [
        *_fixed_rank(calls, options.device),
        _adaptive_rank(adaptive, options.device),
        _stiff(stiff, options.device),
    ]
    report.table("Whole calls beside NumPy on the CPU", [_compare(case, options.rounds) for case in cases])
