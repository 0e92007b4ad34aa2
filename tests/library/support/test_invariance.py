"""A result does not depend on the unit of time, on a shift of the operator, on the state's scale or on a threshold."""

import math

import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sdlra as sd
from tests.helpers import F64, error, everything_large, final, randn, random_state

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
METHODS = {
    "KSL": sd.KSL(2),
    "BUG": sd.BUG(),
    "exponential": sd.BUG(substeps=sd.Exponential()),
    "torchdiffeq": sd.KSL(substeps=sd.Odeint("dopri5")),
    "augmented": sd.AugmentedBUG(),
    "midpoint": sd.MidpointBUG(),
    "IMEX": sd.IMEX(2),
    "projected": sd.ProjectedRungeKutta(2),
}
seeds = st.integers(0, 10**6)


def linear_problem(seed):
    a, b, c = (randn(k, k, seed=seed + i) / k for i, k in enumerate((9, 7, 7)))
    return sd.Linear(a - torch.eye(9), None) + sd.Linear(None, b) + sd.Linear(a.T, c), random_state(9, 7, 3, seed)


@pytest.mark.sampled
@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=3)
@given(seeds, st.floats(-9, 12), st.floats(-30, 30))
def test_the_unit_of_time_and_the_scale_of_the_state_do_not_matter(method, seed, time_digits, state_digits):
    (field, y0), unit, scale = linear_problem(seed), 10.0**time_digits, 10.0**state_digits
    integrator, source = METHODS[method], random_state(9, 7, 1, seed + 1)
    expected = final(field + sd.Source(source), y0, 0.2, 0.05, integrator)
    assert error(final(field + sd.Source(scale * source), scale * y0, 0.2, 0.05, integrator) / scale, expected) < 1e-7
    # A tolerance for each unit of time is tighter in a large unit, so an adaptive rank agrees only to that tolerance.
    found = final((1 / unit) * (field + sd.Source(source)), y0, 0.2 * unit, 0.05 * unit, integrator)
    assert error(found, expected) < (1e-7 if integrator.widest(1) is None else 1e-4)


@pytest.mark.thorough
@settings(max_examples=4)
@given(seeds, st.floats(-9, 12))
def test_step_control_takes_the_same_steps_in_any_unit_of_time(seed, digits):
    field, y0 = linear_problem(seed)
    first, second = (sd.solve((1 / x) * field, y0, [0, x], sd.AdaptiveStep(1e-4), sd.KSL()) for x in (1, 10.0**digits))
    assert first.stats["steps"] == second.stats["steps"] and error(second[-1], first[-1]) < 1e-7


@pytest.mark.parametrize("kind", [sd.KSL, sd.BUG])
@settings(max_examples=5)
@given(seeds, st.floats(-1000, 200), st.booleans())
def test_a_shift_of_the_operator_only_rescales_the_state(kind, seed, shift, imaginary):
    a, b = (randn(k, k, seed=seed + k) / k for k in (9, 7))
    field, y0 = sd.Linear(a + a.T, None) + sd.Linear(None, b + b.T), random_state(9, 7, 3, seed)
    shift, y0 = (1j * shift, y0 * (1 + 0j)) if imaginary else (shift, y0)
    plain, shifted = (final(field + x * sd.Linear(), y0, 0.2, 0.1, kind(substeps=sd.Exponential())) for x in (0, shift))
    assert error(shifted / torch.tensor(0.2 * shift, dtype=y0.dtype).exp(), plain) < 1e-9


@pytest.mark.sampled
@pytest.mark.parametrize("method", METHODS)
def test_the_kernels_for_large_blocks_give_the_result_of_small_ones(method):
    field, y0 = linear_problem(1)
    expected = final(field, y0, 0.1, 0.05, METHODS[method])
    with everything_large():
        assert error(final(field, y0, 0.1, 0.05, METHODS[method]), expected) < 1e-6


@pytest.mark.parametrize("wall", [1e12, 1e20])
@pytest.mark.parametrize("n", [60, 257, 258, 1025])
def test_a_penalty_wall_holds_on_both_sides_of_the_sizes_that_choose_the_method(n, wall):
    matrix = (scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n - 1) ** 2).tolil()
    matrix[0, 0] = matrix[-1, -1] = -wall * n
    mode = torch.sin(2 * math.pi * torch.linspace(0, 1, n, dtype=F64))[:, None]
    y0, rate = sd.LowRank(mode, [[1.0]], randn(3, 1)), 4 * (n - 1) ** 2 * math.sin(math.pi / (n - 1)) ** 2
    y = final(sd.Linear(matrix.tocsr(), None), y0, 0.02, 0.01, METHODS["exponential"])
    assert error(y, y0 * math.exp(-0.02 * rate)) < 1e-3
