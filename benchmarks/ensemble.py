"""Small Allen–Cahn runs beside a plain NumPy and SciPy BUG."""

from argparse import Namespace

import numpy as np
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits

import torch_sdlra as sd
from sdlra_problems import AllenCahn

from .measure import side_by_side
from .report import Report

DRAWS = 20


def numpy_bug(problem: AllenCahn, y0: sd.LowRank, steps: int) -> np.ndarray:
    """Classical BUG with RK45 at 1e-12 on the dense field."""
    eye = np.eye(problem.n)
    a = 0.01 * (np.roll(eye, 1, 0) - 2 * eye + np.roll(eye, -1, 0)) / problem.spacing**2

    def field(x: np.ndarray) -> np.ndarray:
        return a @ x + x @ a.T + x - x * x * x

    def flow(slope, start: np.ndarray) -> np.ndarray:
        solution = solve_ivp(
            lambda _, z: slope(z.reshape(start.shape)).ravel(),
            (0, problem.dt),
            start.ravel(),
            rtol=1e-12,
            atol=1e-12,
        )
        return solution.y[:, -1].reshape(start.shape)

    def step(u: np.ndarray, s: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, ...]:
        u1 = np.linalg.qr(flow(lambda k: field(k @ v.T) @ v, u @ s)).Q
        v1 = np.linalg.qr(flow(lambda k: field(u @ k.T).T @ u, v @ s.T)).Q
        return u1, flow(lambda k: u1.T @ field(u1 @ k @ v1.T) @ v1, u1.T @ u @ s @ (v.T @ v1)), v1

    u, s, v = (factor.cpu().numpy() for factor in y0.factors())
    for _ in range(steps):
        u, s, v = step(u, s, v)
    return u @ s @ v.T


def run(report: Report, options: Namespace) -> None:
    problem, steps, ends = AllenCahn().to(options.device), 3 if options.quick else 600, {}
    y0, times = problem.initial_state(8), [0, steps * problem.dt]

    def reference() -> None:
        with threadpool_limits(1):  # Threads only slow NumPy down at this size.
            ends["NumPy"] = numpy_bug(problem, y0, steps)

    def ours(name: str, y: sd.LowRank) -> None:
        solution = sd.solve(problem.field, y, times, problem.dt, sd.BUG(sketch="gaussian", sketch_size=16))
        ends[name] = solution.states[-1].dense().cpu().numpy()

    runs = {
        "NumPy": reference,
        "one run": lambda: ours("one run", y0),
        "20 draws": lambda: ours("20 draws", y0.expand(DRAWS)),
    }
    spent, truth = (
        side_by_side(runs, 1 if options.quick else 3),
        problem.full_solution(times)[-1].cpu().numpy(),
    )
    rows = [
        {
            "code": name,
            "seconds": spent[name],
            "error": float(np.median(np.linalg.norm(ends[name] - truth, axis=(-2, -1))) / np.linalg.norm(truth)),
            "speed-up over NumPy, per run": spent["NumPy"] / spent[name] * (DRAWS if name == "20 draws" else 1),
        }
        for name in runs
    ]
    report.table(f"Allen–Cahn at n = 64 and rank 8, {steps} steps", rows)
