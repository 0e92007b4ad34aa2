"""At full rank every method solves the equation itself, whatever it is made of."""

from contextlib import ExitStack
from unittest import mock

import numpy as np
import pytest
import scipy.integrate
import torch
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import torch_sdlra as sd
from tests.catalog import TERMS, Maker
from tests.helpers import INTEGRATORS, error, everything_large
from torch_sdlra.fields import pointwise, polynomial
from torch_sdlra.operators import base, fourier, stencil
from torch_sdlra.substeps import splitting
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
    (splitting, "_SMALLEST_SPARSE", 2),
    (splitting, "_LARGEST_DENSE", 2),
]


each_field = given(
    names=st.lists(st.sampled_from(list(TERMS)), min_size=1, max_size=3),
    integrator=st.sampled_from(list(INTEGRATORS)),
    solver=st.sampled_from(list(SOLVERS)),
    dtype=st.sampled_from(DTYPES),
    form=st.sampled_from(["tensor", "array", "list", "odd"]),
    lowered=st.sets(st.sampled_from(range(len(THRESHOLDS)))),
    path=st.sampled_from(["small", "buffers", "kernels"]),
    n=st.sampled_from([6, 8, 9]),
    seed=st.integers(0, 999),
)


def agrees_with_a_dense_solve(names, integrator, solver, dtype, form, lowered, path, n, seed):
    make = Maker(seed, dtype, form)
    terms = [TERMS[name](make, n, n) for name in ["one-sided", *names]]
    start, (substeps, tolerance) = make.array(n, n), SOLVERS[solver]

    def slope(t, x):
        return sum(formula(t, x.reshape(n, n)) for _, formula in terms).ravel()

    exact = scipy.integrate.solve_ivp(slope, [0.2, 0.24], start.astype(complex).ravel(), rtol=1e-11, atol=1e-13).y[
        :, -1
    ]
    with ExitStack() as stack:
        for k in lowered:
            stack.enter_context(mock.patch.object(*THRESHOLDS[k]))
        if path != "small":
            stack.enter_context(everything_large(path == "kernels"))
        y0, method = sd.LowRank.from_dense(make.given(start), n), INTEGRATORS[integrator](substeps=substeps)
        # KSL's S substep undoes its K substep exactly only if the field does not depend on time.
        dt = 0.005 if integrator in ("lie", "strang") else 0.02
        try:
            y = sd.solve(sum(field for field, _ in terms), y0, np.array([0.2, 0.24]), dt, method).states[-1]
        except ValueError as refusal:  # Some operators have no sparse form to go to once they count as large.
            assume("diagonalizable matrix of at most 2 rows" not in str(refusal))
            raise
    floor = 1e-4 if dtype.to_real() == torch.float32 else 5e-6 if integrator in ("lie", "strang") else 0
    assert y.dtype == dtype and error(y.dense().to(torch.complex128), torch.tensor(exact).view(n, n)) < max(
        tolerance, floor
    )


@pytest.mark.parametrize("count", [20, pytest.param(80, marks=pytest.mark.slow)])
def test_a_random_field_agrees_with_a_dense_solve(count):
    settings(max_examples=count, phases=[Phase.generate])(each_field(agrees_with_a_dense_solve))()
