"""Equations in which a floor, an error estimate or a sample could miss what matters."""

import math
import warnings

import pytest
import torch

import torch_sdlra as sd
from tests.helpers import F64, error, final, randn, random_state

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
EXPONENTIAL = sd.Exponential()


def unit(n, k):
    return torch.eye(n, dtype=F64)[k]


@pytest.mark.sampled
@pytest.mark.parametrize("dt", [0.01, 0.1, 10])
@pytest.mark.parametrize("modes", [2, 3])
@pytest.mark.parametrize("integrator", [sd.BUG(substeps=EXPONENTIAL), sd.AugmentedBUG(1e-8, substeps=EXPONENTIAL)])
def test_heat_from_a_point_between_insulated_walls_spreads_and_stays(integrator, modes, dt):
    laplacian, spike = sd.Stencil.derivative(40, 1, 2, boundary="neumann"), unit(40, 13)
    y0 = sd.LowRank(spike[:, None], [[1.0]], spike[:, None]) if modes == 2 else sd.TensorTrain.product([spike] * 3)
    field = sum((sd.Kronecker({k: laplacian}) for k in range(1, modes)), sd.Kronecker({0: laplacian}))
    profile = torch.linalg.matrix_exp(2 * dt * laplacian.dense(F64, "cpu")) @ spike
    # The first step is far too long for the spike, which costs these methods up to a third of the heat.
    assert error(final(field, y0, 2 * dt, dt, integrator), sd.TensorTrain.product([profile] * modes)) < 0.33


@pytest.mark.thorough
@pytest.mark.parametrize("periods", [1, 2])
@pytest.mark.parametrize("phase", [0, 1])
def test_a_drive_whose_period_divides_the_step_is_resolved(periods, phase):
    y0, rate = random_state(6, 5, 2), 2 * math.pi * periods

    def drive(t):
        return math.sin(rate * t + phase) ** 2

    field = drive * -sd.Linear(torch.ones(6, dtype=F64), None)
    for dt, integrator in (1, sd.BUG(substeps=EXPONENTIAL)), (sd.AdaptiveStep(1e-3), sd.IMEX(2)):
        assert error(final(field, y0, 1, dt, integrator), y0 * math.exp(-0.5)) < 0.02


@pytest.mark.sampled
@pytest.mark.parametrize("rate", [1e3, 1e7])
def test_step_control_sees_a_start_that_is_over_within_any_trial_step(rate):
    jumps = rate * torch.tensor([[-2.0, 1, 0], [2, -2, 3], [0, 1, -3]], dtype=F64)
    y0, settled = sd.LowRank(unit(3, 0)[:, None], [[1.0]], unit(3, 2)[:, None]), torch.tensor([3, 6, 2.0]).double() / 11
    y = final(
        sd.Linear(jumps, None) + sd.Linear(None, jumps), y0, 1, sd.AdaptiveStep(1e-4), sd.BUG(substeps=EXPONENTIAL)
    )
    assert error(y, settled.outer(settled)) < 0.02


def test_a_weight_that_turns_to_nan_is_refused_within_a_few_evaluations():
    times = []

    def weight(t):
        times.append(t)
        return math.nan if t > 0.01 else 1.0

    with pytest.raises((sd.IntegrationError, ValueError), match="finite"):
        final(weight * sd.Linear(randn(6, 6), None), random_state(6, 5, 2), 0.05, 0.02, sd.BUG(substeps=EXPONENTIAL))
    assert len(times) < 200


def test_a_stiff_term_that_exponential_takes_explicitly_names_imex_at_once():
    calls = []

    def relax(t, a):
        calls.append(t)
        return 1e5 * (a.mean(1, keepdim=True) - a)

    field = sd.Linear(randn(6, 6), None) + relax
    with pytest.raises((sd.IntegrationError, sd.ConvergenceWarning), match="IMEX"):
        final(field, random_state(6, 5, 2), 1, 0.5, sd.BUG(substeps=EXPONENTIAL))
    assert len(calls) < 5000


def test_cross_approximation_finds_three_separate_peaks():
    x, centres = torch.linspace(-1, 1, 14, dtype=F64), (-0.7, 0.0, 0.7)
    first, *others = (sd.TensorTrain.product([torch.exp(-9 * (x - c) ** 2)] * 10) for c in centres)
    y = sd.TensorTrain.from_function(
        lambda *index: sum(torch.exp(-9 * sum((x[i] - c) ** 2 for i in index)) for c in centres), [14] * 10, tol=1e-7
    )
    assert y.distance(sum(others, first)) < 1e-5 * first.norm()


@pytest.mark.parametrize("kind", [sd.LowRank, sd.Tucker])
def test_a_function_of_time_may_refill_one_buffer(kind):
    values, y0 = torch.empty(5, dtype=F64), kind.from_dense(randn(5, 5), 5)
    source = y0.map(torch.clone)

    def refill(t):
        source.parts()[0].copy_(y0.parts()[0] * math.cos(t))
        return source

    field = sd.Kronecker({0: lambda t: values.fill_(-2 * float(t))})
    assert error(final(field, y0, 1, 0.25, sd.KSL(2)), y0 * math.exp(-1)) < 1e-5
    assert error(final(sd.Source(refill), y0, 1, 0.25, sd.KSL(2)), y0 * (1 + math.sin(1))) < 1e-5


def test_imex_tells_strong_damping_from_growth_that_it_does_not_resolve():
    y0, rates = random_state(6, 5, 2), torch.linspace(5, 30, 6, dtype=F64)
    final(sd.Linear(-100 * rates, None) + sd.Source(y0), y0, 0.5, 0.05, sd.IMEX(2, 1e-6))
    with warnings.catch_warnings(action="default"), pytest.warns(sd.StabilityWarning):
        final(sd.Linear(rates, None), y0, 0.6, 0.06, sd.IMEX(2, 1e-6))
