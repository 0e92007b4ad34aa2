"""A field that is no plasma, on an awkward grid: with the kernels, without them, and in another release."""

import math
import os
import statistics
import subprocess
import sys
import time
from argparse import Namespace
from typing import Any

import torch

import torch_sdlra as sd


def step_seconds(grid: tuple[int, ...], rank: int, dtype: torch.dtype) -> float:
    """Advection, diffusion and absorption in a box, against a parameter grid of the same shape."""
    torch.manual_seed(0)
    size, real = math.prod(grid), dtype.to_real()
    axes = torch.meshgrid(*(torch.arange(n, dtype=real) * 2 * math.pi / n for n in grid), indexing="ij")
    points = torch.stack(axes, -1).view(size, -1)

    def smooth(count: int) -> torch.Tensor:
        return torch.cos(points @ torch.randint(-2, 3, (len(grid), count)).to(real) + 6 * torch.rand(count, dtype=real))

    field = -sd.Hadamard(sd.LowRank(smooth(2), torch.eye(2, dtype=real), smooth(2)))
    for k, n in enumerate(grid):
        mixing = torch.randn(n, n, dtype=real) / n
        field += sd.Linear(sd.Axis(sd.Fourier.derivative(n, 2 * math.pi), grid, k), smooth(1)[:, 0])
        field += sd.Linear(sd.Axis(0.01 * sd.Stencil.derivative(n, 2 * math.pi, 2), grid, k), sd.Axis(mixing, grid, k))
    y0 = sd.LowRank(smooth(rank), torch.logspace(0, -3, rank, dtype=real).diag(), smooth(rank)).to(dtype)
    stamps: list[float] = []
    sd.solve(
        field, y0, 1e-3 * torch.arange(9), 1e-3, sd.KSL(), [lambda *_: stamps.append(time.perf_counter())], store=False
    )
    return statistics.median(b - a for a, b in zip(stamps[2:], stamps[3:], strict=False))


def run(report: Any, options: Namespace) -> None:
    from .measure import spread  # As a script, this file stands alone, so that it runs under any release.

    if options.device.type != "cpu":
        return report.text("Skipped: this suite measures the kernels of the CPU.")
    codes = {"kernels": {}, "PyTorch alone": {"SDLRA_KERNELS": "0"}}
    codes |= {"baseline": {"PYTHONPATH": str(options.baseline)}} if options.baseline else {}
    rows = []
    for dtype in ("float64", "float32", "complex128"):
        grid = "5,6,7" if options.quick else "45,54,60"
        command = [sys.executable, "-P", __file__, grid, "11", dtype, str(options.threads)]
        rounds = [
            {name: float(subprocess.check_output(command, env=os.environ | more)) for name, more in codes.items()}
            for _ in range(options.rounds)
        ]
        ratios = {f"{name} / kernels": spread(x[name] / x["kernels"] for x in rounds) for name in list(codes)[1:]}
        rows.append({"dtype": dtype, "kernels": spread(x["kernels"] for x in rounds), **ratios})
    report.table(f"Seconds a KSL step on two grids of {grid} points at rank 11", rows)


if __name__ == "__main__":
    torch.set_num_threads(int(sys.argv[4]))
    print(step_seconds(tuple(map(int, sys.argv[1].split(","))), int(sys.argv[2]), getattr(torch, sys.argv[3])))
