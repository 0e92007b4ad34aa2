"""Times on a GPU, each beside its floor: its bytes over the measured speed of a copy. No time fails a check."""

import statistics
from functools import partial

import torch

import torch_sdlra as sd
from benchmarks.measure import WARM_STEPS, StepClock, seconds
from sdlra_problems import LandauDamping, TwoStream
from tests.helpers import F64

# How often a tall block is read or written at the least: in a KSL step with nine evaluations, and in a basis update.
STEP_PASSES, UPDATE_PASSES, RANK = 50, 3, 10


def milliseconds(function):
    function()
    return 1e3 * statistics.median(seconds(function) for _ in range(5))


def floor(passes, entries, hardware):
    """In milliseconds. The copied block is far larger than a GPU's cache."""
    source = torch.ones(2**16 if hardware.simulated else 2**26, dtype=F64, device=hardware.device)
    return passes * entries * milliseconds(partial(torch.empty_like(source).copy_, source)) / (2 * len(source))


def time_steps(problem, y0, hardware):
    clock, count = StepClock(WARM_STEPS), WARM_STEPS + (2 if hardware.simulated else 10)
    with hardware.definitions():
        sd.solve(problem.field, y0, [0, count * problem.dt], problem.dt, sd.KSL(), [clock])
    least = floor(STEP_PASSES, y0.left.numel(), hardware)
    return f"{1e3 * clock.results()['s/step']:.3g} ms; the floor is {least:.3g} ms"


def landau(n, hardware):
    grid = (n // 8 if hardware.simulated else n,) * 3
    problem = LandauDamping(grid, grid).to(hardware.device)
    return f"on {grid[0]}³ × {grid[0]}³: {time_steps(problem, problem.initial_state(RANK), hardware)}"


def ensemble(hardware):
    problem, members = TwoStream(64, 64).to(hardware.device), 2 if hardware.simulated else 1024
    return f"{members} members: {time_steps(problem, problem.initial_state(RANK).expand(members), hardware)}"


def basis_update(hardware):
    block = torch.randn(2**10 if hardware.simulated else 2**20, 32, dtype=F64, device=hardware.device)
    sketch = sd.default_sketch(*block.shape, dtype=F64, device=block.device)
    with hardware.definitions():
        ours, cholesky = (milliseconds(partial(sd.orthogonalize, block, *x)) for x in ((sketch,), (None, "cholqr2")))
    others = f"CholeskyQR2 {cholesky:.3g} ms, torch.linalg.qr {milliseconds(partial(torch.linalg.qr, block)):.3g} ms"
    least = floor(UPDATE_PASSES, block.numel(), hardware)
    return f"{len(block)} × 32: {ours:.3g} ms; {others}; the floor is {least:.3g} ms"


CHECKS = {
    "Landau step, small": partial(landau, 32),
    "Landau step": partial(landau, 64),
    "basis update": basis_update,
    "ensemble step": ensemble,
    "Landau step, large": partial(landau, 128),
}
