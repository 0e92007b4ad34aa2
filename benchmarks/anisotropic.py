"""Anisotropic diffusion by IMEX, beside the same implicit rule on the whole grid with SciPy's sparse LU on the CPU."""

from argparse import Namespace

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

import torch_sdlra as sd

from .measure import isolated, now, spread
from .report import Report

_END, _STEPS, _MIXED, _GAMMA = 0.02, 10, 1.8, 1 - 0.5**0.5


def setup(n: int) -> tuple[sd.Operator, sd.Operator, sd.LowRank]:
    x = torch.arange(1, n + 1, dtype=torch.float64)[:, None] / (n + 1)
    first, second = (sd.Stencil.derivative(n, 1.0, order, boundary="dirichlet") for order in (1, 2))
    return first, second, sd.LowRank(torch.exp(-60 * (x - 0.4) ** 2), [[1.0]], torch.exp(-60 * (x - 0.55) ** 2))


def low_rank(n: int, device: torch.device, steps: int = _STEPS, tol: float = 0.05) -> dict[str, object]:
    first, second, y0 = setup(n)
    field = sd.Linear(second, None) + sd.Linear(None, second) + _MIXED * sd.Linear(first, first)
    field, y0 = field.to(device), y0.to(device)
    sd.orthogonalize(torch.randn(2**15, 8).to(y0.core))  # It loads the kernels, which no suite counts.
    start = now()
    y = sd.solve(field, y0, [0, _END], _END / steps, sd.IMEX(2, tol)).states[-1]
    return {"s": now() - start, "rank": y.rank, "u": y.dense().numpy(force=True)}


def full_grid(n: int) -> dict[str, object]:
    """One factorization serves all stages. Its ordering is the fastest of SuperLU's for this symmetric pattern."""
    first, second, y0 = setup(n)
    d, laplacian, u, start = first.sparse(), second.sparse(), y0.dense().numpy().ravel(), now()
    matrix = scipy.sparse.kronsum(laplacian, laplacian) + _MIXED * scipy.sparse.kron(d, d)
    shifted = scipy.sparse.csc_array(scipy.sparse.eye_array(n * n) - _GAMMA * _END / _STEPS * matrix)
    factors = scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    for _ in range(_STEPS):
        u = factors.solve(u + (1 - _GAMMA) / _GAMMA * (factors.solve(u) - u))
    return {"s": now() - start, "u": u.reshape(n, n)}


def run(report: Report, options: Namespace) -> None:
    rows = []
    for n in (24,) if options.quick else (256, 1024):
        reference = isolated(low_rank, n, options.device, 8 * _STEPS, 1e-4)["u"]
        rounds = [
            (isolated(low_rank, n, options.device), isolated(full_grid, n)) for _ in range(1 if options.quick else 3)
        ]
        errors = [float(np.linalg.norm(x["u"] - reference) / np.linalg.norm(reference)) for x in rounds[0]]
        rows.append(
            {
                "n": n,
                "rank": rounds[0][0]["rank"],
                "IMEX s": spread(ours["s"] for ours, _ in rounds),
                "SciPy s": spread(theirs["s"] for _, theirs in rounds),
                "ratio": spread(theirs["s"] / ours["s"] for ours, theirs in rounds),
                "IMEX error": errors[0],
                "SciPy error": errors[1],
            }
        )
    report.table(f"uₜ = Δu + {_MIXED} uₓᵧ in {_STEPS} steps; the errors are against a run of {8 * _STEPS} steps", rows)
