"""At full rank every method solves the equation itself, whatever it is made of."""

import random
from contextlib import ExitStack, nullcontext
from unittest import mock

import numpy as np
import pytest
import scipy.integrate
import torch

import torch_sdlra as sd
from tests.catalog import TERMS, Maker
from tests.helpers import INTEGRATORS, error, everything_large, without_kernels
from torch_sdlra.equations.exponential import splitting
from torch_sdlra.formats.matrix import pointwise, polynomial
from torch_sdlra.operators import base, fourier, stencil
from torch_sdlra.support.checks import DTYPES

SOLVERS = {
    "default": (sd.RungeKutta(), 1e-7),
    "dopri5": (sd.Odeint("dopri5"), 1e-7),
    "rk4": (sd.Odeint("rk4"), 1e-6),
    "exponential": (sd.Exponential(4), 1e-4),
}
THRESHOLDS = [
    (pointwise, "_TILE_ENTRIES", 7),
    (polynomial, "_TILE_ENTRIES", 7),
    (base, "LONGEST_MATRIX", 2),
    (fourier, "LONGEST_MATRIX", 2),
    (stencil, "_MATRIX_SIZE", 2),
    (splitting, "_LARGEST_SPARSE", 2),
    (splitting, "_LARGEST_DENSE", 2),
]


def drawn(case):
    """Not by Hypothesis, whose seeded draws change with the constants of the modules that a worker has imported."""
    rng = random.Random(case)
    return {
        "names": rng.choices(list(TERMS), k=rng.randint(1, 3)),
        "integrator": rng.choice(list(INTEGRATORS)),
        "solver": rng.choice(list(SOLVERS)),
        "dtype": rng.choice(DTYPES),
        "form": rng.choice(["tensor", "array", "list", "odd"]),
        "lowered": [k for k in range(len(THRESHOLDS)) if rng.random() < 0.5],
        "path": rng.choice(["small", "buffers", "kernels"]),
        "n": rng.choice([6, 8, 9]),
        "seed": rng.randrange(1000),
    }


def agrees_with_a_dense_solve(names, integrator, solver, dtype, form, lowered, path, n, seed):
    make = Maker(seed, dtype, form)
    terms = [TERMS[name](make, n, n) for name in ["one-sided", *names]]
    start, (substeps, tolerance) = make.array(n, n), SOLVERS[solver]

    def slope(t, x):
        return sum(formula(t, x.reshape(n, n)) for _, formula in terms).ravel()

    # A product of many terms may blow up before t = 0.24. The interval then ends while the solution is still smooth.
    dense = scipy.integrate.RK45(slope, 0.2, start.astype(complex).ravel(), 0.24, rtol=1e-11, atol=1e-13)
    for _ in range(20):
        if dense.status == "running":
            dense.step()
    end, exact = dense.t, dense.y
    with ExitStack() as stack:
        for k in lowered:
            stack.enter_context(mock.patch.object(*THRESHOLDS[k]))
        if path != "small":
            stack.enter_context(everything_large(path == "kernels"))
        y0, method = sd.LowRank.from_dense(make.given(start), n), INTEGRATORS[integrator](substeps=substeps)
        # KSL's S substep undoes its K substep exactly only if the field does not depend on time.
        dt = (end - 0.2) / (8 if integrator in ("lie", "strang") else 4)
        try:
            y = sd.solve(sum(field for field, _ in terms), y0, np.array([0.2, end]), dt, method).states[-1]
        except ValueError as refusal:  # Some operators have no sparse form to go to once they count as large.
            if "diagonalizable matrix of at most 2 rows" in str(refusal):
                pytest.skip("Exponential refuses this operator by name")
            raise
    floor = 1e-4 if dtype.to_real() == torch.float32 else 5e-6 if integrator in ("lie", "strang") else 0
    assert y.dtype == dtype and error(y.dense().to(torch.complex128), torch.tensor(exact).view(n, n)) < max(
        tolerance, floor
    )


@pytest.mark.sampled
@pytest.mark.parametrize("case", [pytest.param(k, marks=[pytest.mark.slow] * (k >= 30)) for k in range(120)])
def test_a_random_field_agrees_with_a_dense_solve(case):
    agrees_with_a_dense_solve(**drawn(case))


@pytest.mark.sampled
@pytest.mark.parametrize("case", [pytest.param(k, marks=[pytest.mark.slow] * (k >= 6)) for k in range(40)])
def test_a_random_field_below_full_rank_runs_in_the_kernels_as_in_pytorch(case):
    given = drawn(case)
    make = Maker(given["seed"], torch.complex128 if given["dtype"].is_complex else torch.float64, given["form"])
    field = sum(TERMS[name](make, 8, 8)[0] for name in ["one-sided", *given["names"]])
    y0 = sd.LowRank.from_dense(make.given(make.array(8, 8)), 3)
    ends = []
    for way in (nullcontext, without_kernels):
        with way():
            ends.append(sd.solve(field, y0, [0.2, 0.204], 0.001, INTEGRATORS[given["integrator"]]()).states[-1])
    assert error(ends[0] - y0, ends[1] - y0) < 1e-7
