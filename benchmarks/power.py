"""What power iterations gain and cost where the singular values decay slowly."""

from argparse import Namespace
from functools import partial

import scipy.sparse
import torch

import torch_sdlra as sd

from .measure import spread
from .report import Report

RANK = 16
METHODS = {"BUG": sd.BUG} | {f"{q} power iterations": partial(sd.DynamicalRandomized, q) for q in (0, 1, 2)}


def _heat(n: int, diffusion: float, device: torch.device) -> tuple[sd.Field, sd.LowRank, torch.Tensor]:
    """Ẋ = A X + X A + C from a smooth start, where C has the singular values 1/k; and its closed form at t = 1."""
    generator = torch.Generator().manual_seed(0)
    left, right = torch.linalg.qr(torch.randn(2, n, n // 4, dtype=torch.float64, generator=generator)).Q
    source = sd.LowRank(left, (1 / torch.arange(1.0, n // 4 + 1, dtype=left.dtype)).diag(), right)
    matrix = diffusion * scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    values, modes = torch.linalg.eigh(torch.from_numpy(matrix.toarray()))
    y0 = sd.LowRank(modes[:, -RANK:], 0.01 * torch.eye(RANK, dtype=left.dtype), modes[:, -RANK:])
    rates = values[:, None] + values
    start, forcing = (modes.mT @ x.dense() @ modes for x in (y0, source))
    truth = modes @ (start * rates.exp() + forcing * rates.expm1() / rates) @ modes.mT
    field = sd.Linear(sd.Sparse(matrix), None) + sd.Linear(None, sd.Sparse(matrix)) + sd.Source(source)
    return field.to(device), y0.to(device), truth.to(device)


@torch.no_grad()
def run(report: Report, options: Namespace) -> None:
    n, seeds = (80, 1) if options.quick else (800, 5)
    for diffusion in (0.1, 100.0):
        (field, y0, truth), rows = _heat(n, diffusion, options.device), []
        best = (torch.linalg.svdvals(truth)[RANK:].norm() / truth.norm()).item()
        for name, make in METHODS.items():
            row = {"method": name}
            for steps in (1,) if options.quick else (1, 10):
                integrators = (make(substeps=sd.Exponential(), seed=seed) for seed in range(seeds))
                runs = [sd.solve(field, y0, [0, 1], 1 / steps, integrator) for integrator in integrators]
                errors = torch.stack([x.states[-1].distance(truth) / truth.norm() for x in runs])
                row[f"error / best, {steps} steps"] = f"{errors.median().item() / best:.4f}"
                row[f"seconds, {steps} steps"] = spread(x.stats["seconds"] for x in runs)
            rows.append(row)
        title = (
            f"n = {n}, diffusion {diffusion:g}, rank {RANK}, whose best error is {best:.3g}: medians of {seeds} seeds"
        )
        report.table(title, rows)
