"""The projected, randomized and dynamical integrators."""

import warnings
from functools import partial

import numpy as np
import pytest
import torch
import torchdiffeq
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sdlra as sd
from sdlra_problems import AllenCahn, Lyapunov
from tests.catalog import TERMS, Maker
from tests.helpers import (
    C128,
    F64,
    PROJECTIONS,
    LargestTensor,
    error,
    final,
    graded_state,
    nonlinear_field,
    orders,
    randn,
    random_state,
    rotating,
)

RULES = [(sd.ProjectedRungeKutta, order) for order in (1, 2, 3)] + [(sd.RandomizedRungeKutta, k) for k in (1, 2, 4)]
KINDS = [sd.ProjectedRungeKutta, sd.RandomizedRungeKutta, sd.DynamicalRandomized]
each_rule, each_kind = pytest.mark.parametrize(("kind", "order"), RULES), pytest.mark.parametrize("kind", KINDS)


def dense_solve(field, start, t_end):
    times = torch.tensor([0, t_end], dtype=F64)
    return torchdiffeq.odeint(
        field, start, times, rtol=1e-13, atol=1e-15, method="dopri8", options={"step_t": times[1:]}
    )[-1]


@pytest.mark.sampled
@each_rule
@pytest.mark.parametrize(("dtype", "projection"), [(F64, "orthogonal"), (C128, "classical"), (F64, "oblique")])
def test_order_against_a_dense_solve(kind, order, dtype, projection):
    """A nonlinear field that depends on time, whose solution keeps rank 3 in bases that turn."""
    a, b = randn(40, 40, dtype=dtype) / 40**0.5, randn(31, 31, seed=1, dtype=dtype) / 31**0.5
    field = (
        sd.Linear(a, None) * (lambda t: 1 + t) + sd.Linear(None, b) - sd.Quadratic(random_state(31, 40, 9, 2, dtype))
    )
    y0 = graded_state(40, 31, [1, 0.5, 0.2], dtype)
    truth, integrator = dense_solve(field, y0.dense(), 0.4), kind(order, **PROJECTIONS[projection])
    errors = [error(final(field, y0, 0.4, 0.4 / steps, integrator), truth) for steps in (8, 16, 32)]
    assert all(order - 0.2 < found < order + 0.2 for found in orders(errors)), errors


def test_a_projected_step_is_the_textbook_one():
    field, y0, h = nonlinear_field(14, 11, C128), random_state(14, 11, 3, dtype=C128), 0.1

    def best(x):
        u, s, vh = torch.linalg.svd(x, full_matrices=False)
        return u[:, :3] * s[:3] @ vh[:3], u[:, :3] @ u[:, :3].mH, vh[:3].mH @ vh[:3]

    def tangent(x):
        x, left, right = best(x)
        value = field(0.0, x)
        return left @ value + value @ right - left @ value @ right

    start = y0.dense()
    first = tangent(start)
    truth = best(start + h / 2 * (first + tangent(start + h * first)))[0]
    assert error(sd.ProjectedRungeKutta(2).step(field, 0.0, y0, h), truth) < 1e-12


def test_the_randomized_rule_follows_a_field_that_is_perpendicular_to_the_tangent_space():
    e = torch.eye(30, dtype=F64)
    y0 = sd.LowRank(e[:, :2], torch.tensor([1, 1e-6], dtype=F64).diag(), e[:, :2])
    source = sd.LowRank(e[:, 2:3], e[:1, :1], e[:, 2:3])
    truth = y0.dense() + source.dense()
    assert error(final(sd.Source(source), y0, 1, 0.25, sd.RandomizedRungeKutta(1)), truth) < 1e-5
    assert error(final(sd.Source(source), y0, 1, 0.25, sd.ProjectedRungeKutta(1)), truth) > 0.5


@pytest.mark.parametrize("iterations", [0, 1, 2])
@pytest.mark.parametrize("dtype", [F64, C128])
def test_the_dynamical_svd_is_exact_on_a_trajectory_of_rank_r(iterations, dtype):
    y0, field, path = rotating(24, 17, [1, 0.1, 1e-3], dtype)
    integrator = sd.DynamicalRandomized(iterations, substeps=sd.Odeint("dopri8", 1e-12))
    assert error(final(field, y0, 0.2, 0.1, integrator), path(0.2)) < 1e-10


def test_power_iterations_approach_the_best_approximation_of_a_slow_spectrum():
    source = graded_state(90, 80, 1 / torch.arange(1.0, 81) ** 0.7)
    y0, truth = 0 * source.truncate(6), source.dense()
    best = source.singular_values()[6:].norm() / source.norm()
    excess = [error(final(sd.Source(source), y0, 1, 1, sd.DynamicalRandomized(q)), truth) / best - 1 for q in (0, 1, 2)]
    assert 0 < excess[2] < excess[1] < excess[0] / 5 and excess[2] < 1e-3


def test_the_dynamical_svd_serves_a_stiff_field():
    problem = Lyapunov(500)
    y = final(problem.field, problem.initial_state(8), 0.1, 0.05, sd.DynamicalRandomized(substeps=sd.Exponential()))
    assert error(y, problem.exact_state(0.1)) < 1e-7


@pytest.mark.thorough
@settings(max_examples=30)
@given(
    name=st.sampled_from(list(TERMS)),
    kind=st.sampled_from([partial(sd.ProjectedRungeKutta, 3), *KINDS[1:]]),
    shape=st.tuples(st.integers(4, 9), st.integers(4, 9)),
    dtype=st.sampled_from([F64, C128]),
    seed=st.integers(0, 99),
)
def test_at_full_rank_a_step_solves_the_equation_whatever_its_terms(name, kind, shape, dtype, seed):
    field, dense = TERMS[name](Maker(seed, dtype), *shape)
    y0 = random_state(*shape, min(shape), seed, dtype)
    start = y0.dense()
    h = 1e-3 * float(start.norm() / (start.norm() + torch.as_tensor(dense(0.0, start.numpy())).norm()))
    truth = dense_solve(
        lambda t, x: torch.as_tensor(np.real_if_close(dense(float(t), x.numpy()), 1e5)).to(dtype), start, h
    )
    assert (kind().step(field, 0.0, y0, h).dense() - truth).norm() < 1e-4 * (truth - start).norm() + 1e-12


@each_kind
def test_weights_give_the_run_of_the_rescaled_equation(kind):
    w, u = 0.2 + randn(24).abs(), 0.2 + randn(19, seed=1).abs()
    field, y0 = nonlinear_field(24, 19), random_state(24, 19, 3)
    scale = w.sqrt()[:, None] * u.sqrt()
    plain = sd.LowRank(y0.left * w.sqrt()[:, None], y0.core, y0.right * u.sqrt()[:, None])
    truth = final(lambda t, x: scale * field(t, x / scale), plain, 0.1, 0.05, kind()).dense() / scale
    assert error(final(field, sd.LowRank(*y0.factors(), weights=(w, u)), 0.1, 0.05, kind()), truth) < 1e-7


@each_kind
def test_no_full_array_is_formed(kind):
    problem = AllenCahn(700)
    y0, integrator = problem.initial_state(4), kind()
    with LargestTensor() as largest:
        final(problem.field, y0, 2e-5, 1e-5, integrator)
    assert 700 * 4 <= largest.entries < 700 * 700


@each_kind
def test_an_ensemble_solves_each_members_equation(kind):
    rates = torch.tensor([0.5, -1.0, 2.0], dtype=F64)[:, None, None]
    a, y0 = randn(30, 30) / 30**0.5, random_state(30, 25, 3, batch=(3,))
    y = final(sd.Linear(a, None) * rates, y0, 0.1, 0.005, kind())
    assert error(y, torch.linalg.matrix_exp(0.1 * rates * a) @ y0.dense()) < 1e-4


@pytest.mark.parametrize("kind", KINDS[1:])
def test_draws_follow_from_the_seed_and_differ_among_members(kind):
    field, y0 = nonlinear_field(40, 35), random_state(40, 35, 3).expand(2)
    first, again, other = (final(field, y0, 0.2, 0.1, kind(seed=seed)).dense() for seed in (0, 0, 1))
    assert torch.equal(first, again) and 1e-9 < error(first, other) < 0.1 and 1e-9 < error(first[0], first[1]) < 0.1


@each_kind
def test_a_member_that_blows_up_is_frozen(kind):
    y0 = sd.LowRank.stack([graded_state(9, 8, [1, 0.5]), graded_state(9, 8, [1e60, 1e59])])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = sd.solve(sd.Polynomial([0, 0, 0, 1]), y0, [0, 0.3], 0.1, kind())
    assert [failure["member"] for failure in solution.stats["failures"]] == [1]
    assert error(solution.states[-1][0], dense_solve(lambda t, x: x**3, y0[0].dense(), 0.3)) < 2e-2


@pytest.mark.sampled
@each_kind
@pytest.mark.parametrize(("start_rank", "recompute"), [(3, False), (1, True)])
def test_gradcheck(kind, start_rank, recompute):
    y0, integrator = random_state(16, 14, start_rank), kind()

    def run(a, source, left):
        field = sd.Linear(a, None) + sd.Polynomial([0, 0, -1]) + sd.Source(random_state(16, 14, 5, 2) * source)
        start = sd.LowRank(left, y0.core, y0.right).truncate(3)
        return final(field, start, 0.1, 0.05, integrator, recompute=recompute).dense()

    inputs = [x.clone().requires_grad_() for x in (randn(16, 16) / 4, torch.tensor(0.7, dtype=F64), y0.left)]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, atol=1e-7, rtol=1e-5)


@each_kind
def test_a_resumed_run_is_the_whole_one(kind, tmp_path):
    field, y0, path = nonlinear_field(40, 35), random_state(40, 35, 3), tmp_path / "checkpoint"
    whole = sd.solve(field, y0, [0, 0.1, 0.2], 0.05, kind()).states[-1]
    sd.solve(field, y0, [0, 0.1], 0.05, kind(), [sd.Checkpoint(path)])
    resumed = sd.solve(field, y0, [0, 0.1, 0.2], 0.05, kind(), resume=path).states[-1]
    assert all(map(torch.equal, whole.factors(), resumed.factors()))
    with pytest.raises(sd.CheckpointError, match="was . and is now"):
        sd.solve(field, y0, [0, 0.1, 0.2], 0.05, kind(1 + (kind is sd.DynamicalRandomized)), resume=path)


@each_kind
def test_a_step_sees_only_its_side_of_a_jump(kind):
    y0 = random_state(12, 10, 2)
    y = final(sd.Source(y0) * (lambda t: float(t >= 0.5)), y0, 1, 0.5, kind(), jumps=[0.5])
    assert error(y, 1.5 * y0) < 1e-9


@pytest.mark.sampled
@each_kind
def test_step_control_and_systems(kind):
    y0, system = random_state(12, 10, 2), sd.System(x=lambda t, y: sd.Linear() * -y["k"], k=lambda t, y: 1 + 0 * y["k"])
    start = {"x": y0, "k": torch.tensor(0.0, dtype=F64)}
    assert error(final(system, start, 1, sd.AdaptiveStep(1e-5), kind())["x"], y0 * torch.e**-0.5) < 1e-3


@pytest.mark.parametrize("kind", KINDS[:2])
def test_an_explicit_rule_on_a_stiff_field_warns_before_it_is_wrong(kind):
    problem = Lyapunov(200)
    y0 = problem.initial_state(8)
    with pytest.warns(sd.StabilityWarning, match="needs dt below"):
        y = final(problem.field, y0, 4e-4, 1e-4, kind())
    assert error(y, problem.exact_state(4e-4)) < 0.05
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert error(final(problem.field, y0, 1e-4, 5e-6, kind()), problem.exact_state(1e-4)) < 1e-5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sd.ProjectedRungeKutta(4), "orders 1, 2, 3"),
        (lambda: sd.RandomizedRungeKutta(3), "orders 1, 2, 4"),
        (lambda: sd.RandomizedRungeKutta(oversampling=1), "oversampling"),
        (lambda: sd.ProjectedRungeKutta(substeps=sd.Exponential()), "substeps has no effect"),
        (lambda: sd.DynamicalRandomized(-1), "power_iterations"),
        (lambda: sd.DynamicalRandomized().step(sd.Kronecker({}), 0, sd.Tucker.product([randn(3)] * 3), 1), "is a tree"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
