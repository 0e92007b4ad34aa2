import math
import warnings

import pytest
import torch
import torchdiffeq
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sdlra as sd
from tests.helpers import (
    ADAPTIVE,
    C128,
    F64,
    FIXED_RANK,
    INTEGRATORS,
    PROJECTIONS,
    error,
    final,
    graded_state,
    nonlinear_field,
    orders,
    randn,
    random_state,
    rotating,
)

pytestmark = pytest.mark.filterwarnings("ignore::torch_sdlra.RankWarning")
each_projection = pytest.mark.parametrize("projection", PROJECTIONS)


def at_rank(name, rank, **settings):
    return INTEGRATORS[name](**({"tol": 0, "max_rank": rank} if name in ADAPTIVE else {}), **settings)


@pytest.mark.sampled
@pytest.mark.parametrize("name", [*FIXED_RANK, "augmented"])
@each_projection
@pytest.mark.parametrize("dtype", [F64, C128])
def test_exact_on_a_trajectory_of_rank_r(name, projection, dtype):
    y0, field, path = rotating(24, 17, [1, 0.1, 1e-3], dtype)
    integrator = at_rank(name, 3, substeps=sd.Odeint("dopri8", 1e-12), **PROJECTIONS[projection])
    assert error(final(field, y0, 0.2, 0.1, integrator), path(0.2)) < 1e-10


@pytest.mark.sampled
@pytest.mark.parametrize("name", INTEGRATORS)
def test_the_error_does_not_grow_as_the_smallest_singular_value_falls(name):
    errors = []
    for smallest in (2, 8, 14):
        y0, drift, path = rotating(20, 16, torch.logspace(0, -smallest, 4, dtype=F64))

        def field(t, x, drift=drift, path=path):
            return drift(t, x) + (path(float(t)) - x).flip(-1)

        errors.append(error(final(field, y0, 0.2, 0.025, at_rank(name, 4)), path(0.2)))
    assert max(errors) < 2 * errors[0] < 0.02


@pytest.mark.parametrize(
    ("name", "order"),
    [("lie", 1), ("strang", 2), ("bug", 1), ("augmented", 1), ("parallel", 1), ("midpoint", 2)],
)
@pytest.mark.parametrize("smallest", [1e-1, 1e-14])
def test_order_against_a_closed_form(name, order, smallest):
    y0, drift, path = rotating(20, 16, torch.logspace(0, math.log10(smallest), 3, dtype=F64))

    def field(t, x):
        return drift(t, x) + 2 * (path(float(t)) - x).flip(-1, -2)

    steps = [0.4 / count for count in (4, 8, 16)]
    errors = [error(final(field, y0, 0.4, dt, at_rank(name, 3, substeps=sd.Odeint("rk4"))), path(0.4)) for dt in steps]
    assert orders(errors)[-1] > order - 0.2
    # With an exact solution of this rank, the Galerkin step in augmented bases does better than its order.
    if smallest == 1e-1 and name not in ("augmented", "midpoint"):
        assert orders(errors)[-1] < order + 0.3


@pytest.mark.sampled
@pytest.mark.parametrize("name", INTEGRATORS)
@pytest.mark.parametrize(
    "settings",
    [
        {"sketch": "srht", "resample": True},
        {"sketch": ("sparse_sign", None), "orthogonalizer": "rgs"},
        {
            "sketch": (sd.IdentitySketch(40, dtype=F64), sd.IdentitySketch(30, dtype=F64)),
            "projection": "oblique",
        },
        {"sketch": (sd.MultiSketch(40, 6, dtype=F64), "gaussian"), "sketch_size": 6},
        {"sketch": None, "orthogonalizer": "cgs"},
    ],
)
def test_sketched_variants_agree_with_classical(name, settings):
    field, y0, solver = nonlinear_field(40, 30), random_state(40, 30, 3), sd.Odeint("rk4")
    sketched, classical = (
        final(field, y0, 0.15, 0.05, at_rank(name, 5, substeps=solver, **x)) for x in (settings, {"sketch": None})
    )
    assert error(sketched, classical) < 1e-9


def dense_step(name, field, y, h, theta, omega):
    """One step straight from the paper's table of substeps, with the oblique formulas."""

    def flow(f, start):
        return torchdiffeq.odeint(f, start, torch.tensor([0, h], dtype=F64), method="rk4")[-1]

    def basis(block, sketch):
        vectors = block @ torch.linalg.inv(torch.linalg.qr(sketch @ block).R)
        return vectors, (sketch @ vectors).mT @ sketch

    (p, p_inv), (w, w_inv) = basis(y.left, theta), basis(y.right, omega)
    s = p_inv @ y.dense() @ w_inv.mT
    k = flow(lambda t, k: field(t, k @ w.mT) @ w_inv.mT, p @ s)
    p1, p1_inv = basis(k, theta)
    if name == "lie":
        s = flow(lambda t, s: -p1_inv @ field(t, p1 @ s @ w.mT) @ w_inv.mT, p1_inv @ k)
        return p1 @ flow(lambda t, x: field(t, p1 @ x.mT).mT @ p1_inv.mT, w @ s.mT).mT
    w1, w1_inv = basis(flow(lambda t, x: field(t, p @ x.mT).mT @ p_inv.mT, w @ s.mT), omega)
    return p1 @ flow(lambda t, s: p1_inv @ field(t, p1 @ s @ w1.mT) @ w1_inv.mT, p1_inv @ y.dense() @ w1_inv.mT) @ w1.mT


@pytest.mark.parametrize("name", ["lie", "bug"])
def test_an_oblique_step_is_that_of_the_paper(name):
    field, y, sketches = (
        nonlinear_field(20, 15),
        random_state(20, 15, 3),
        [sd.GaussianSketch(k, 6, dtype=F64) for k in (20, 15)],
    )
    result = FIXED_RANK[name](sketch=sketches, projection="oblique", substeps=sd.Odeint("rk4")).step(field, 0, y, 0.1)
    assert error(result, dense_step(name, field, y, 0.1, *(sketch.dense() for sketch in sketches))) < 1e-11


def test_resampling_changes_the_oblique_result_and_is_reproducible():
    field, y0 = nonlinear_field(40, 30), random_state(40, 30, 3)
    fixed, first, again = (
        final(field, y0, 0.2, 0.05, sd.BUG(projection="oblique", resample=x)) for x in (False, True, True)
    )
    assert error(first, again) == 0 and error(first, fixed) > 1e-4


@pytest.mark.parametrize("name", INTEGRATORS)
def test_a_loop_of_steps_is_solve(name):
    field, y = nonlinear_field(40, 30), random_state(40, 30, 3)
    expected, integrator = (
        final(field, y, 0.25, 0.0625, at_rank(name, 4, resample=True)),
        at_rank(name, 4, resample=True),
    )
    for k in range(4):
        y = integrator.step(field, k * 0.0625, y, 0.0625)
    assert error(y, expected) == 0


@pytest.mark.parametrize("name", FIXED_RANK)
def test_the_large_block_path_against_a_closed_form(name):
    rates, y0, right = -torch.linspace(0, 1, 40000, dtype=F64), random_state(40000, 50, 4), randn(50, 50) / 7
    solution = sd.solve(
        sd.Linear(rates, None) + 0.5 * sd.Linear(None, right), y0, [0, 0.006], 0.002, FIXED_RANK[name]()
    )
    exact = sd.LowRank((0.006 * rates).exp()[:, None] * y0.left, y0.core, torch.matrix_exp(0.003 * right) @ y0.right)
    # KSL is exact on such an equation; BUG loses O(dt²) a step when it changes bases.
    assert error(solution.states[-1], exact) < (1e-6 if name == "bug" else 1e-10)
    assert solution.stats["evaluations"] == 3 * 3 * (5 if name == "strang" else 3)


@pytest.mark.thorough
@settings(max_examples=120)
@given(
    st.sampled_from(list(INTEGRATORS)),
    st.sampled_from(list(PROJECTIONS)),
    st.integers(1, 9),
    st.integers(1, 9),
    st.integers(1, 9),
    st.sampled_from([F64, C128, torch.float32, torch.complex64]),
    st.integers(-150, 150),
    st.sampled_from([sd.RungeKutta(), sd.Odeint("dopri5"), sd.Exponential()]),
)
def test_any_shape_rank_dtype_and_scale(name, projection, m, n, r, dtype, exponent, solver):
    single = dtype.to_real() == torch.float32
    scale, y = 10.0 ** (exponent // 5 if single else exponent), random_state(m, n, min(m, n, r), dtype=dtype)
    left, right = randn(m, m, seed=1, dtype=dtype) / 3, randn(n, n, seed=2, dtype=dtype) / 3
    integrator = INTEGRATORS[name](substeps=solver, **PROJECTIONS[projection])
    result = final(sd.Linear(left, None) + sd.Linear(None, right), y * scale, 0.02, 0.01, integrator)
    exact = torch.matrix_exp(0.02 * left) @ y.dense() @ torch.matrix_exp(0.02 * right).mT
    assert result.dtype == dtype
    assert error(result.dense() / scale, exact) < (
        2e-3 if name in ("bug", "parallel") else 2e-4 if single else 1e-5 if name in ADAPTIVE else 1e-7
    )


@pytest.mark.sampled
@pytest.mark.parametrize("name", INTEGRATORS)
@pytest.mark.parametrize("solver", [sd.RungeKutta(), sd.Odeint("dopri5"), sd.Exponential()])
def test_from_zero(name, solver):
    source, zero = (
        random_state(12, 9, 2),
        sd.LowRank(torch.zeros(12, 2, dtype=F64), torch.zeros(2, 2, dtype=F64), torch.zeros(9, 2, dtype=F64)),
    )
    result = final(sd.Source(source) - sd.Linear(), zero, 0.3, 0.02, INTEGRATORS[name](substeps=solver))
    assert error(result, source * (1 - math.exp(-0.3))) < 2e-2
    assert final(sd.Linear(), zero, 0.1, 0.05, INTEGRATORS[name](substeps=solver)).norm() == 0


@pytest.mark.sampled
@pytest.mark.parametrize("name", ADAPTIVE)
@each_projection
def test_the_rank_rises_and_falls_with_the_solution(name, projection):
    y0, extra = random_state(50, 40, 1), random_state(50, 40, 3, 1)
    field = (lambda t: math.pi * torch.cos(math.pi * t)) * sd.Source(extra)
    solution = sd.solve(field, y0, [0, 0.5], 0.02, ADAPTIVE[name](tol=1e-6, **PROJECTIONS[projection]))
    assert solution.states[1].rank >= 4 and error(solution.states[1], y0 + extra) < 0.1
    decayed = final(
        -sd.Linear(torch.arange(50.0, dtype=F64), None),
        solution.states[1],
        8,
        0.4,
        ADAPTIVE[name](tol=1e-2, substeps=sd.Exponential(), **PROJECTIONS[projection]),
    )
    assert decayed.rank == 1


def test_the_parallel_integrator_repeats_a_step_that_cannot_raise_the_rank_enough():
    y0, source = random_state(50, 40, 1), graded_state(50, 40, [1.0] * 7)
    solution = sd.solve(sd.Source(source), y0, [0, 0.1], 0.1, sd.ParallelBUG(tol=1e-8))
    assert solution.stats["repeated_steps"] > 0
    assert error(solution.states[-1], y0 + 0.1 * source) < 1e-8


def test_reaching_max_rank_warns_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        y = final(nonlinear_field(20, 15), random_state(20, 15, 2), 0.3, 0.05, sd.AugmentedBUG(1e-9, max_rank=3))
    assert y.rank == 3 and [item.category for item in caught] == [sd.RankWarning]
    assert caught[0].filename.endswith("helpers.py")


@pytest.mark.sampled
@pytest.mark.parametrize("name", ADAPTIVE)
@each_projection
@pytest.mark.parametrize("dtype", [F64, C128])
def test_conserves_what_the_field_conserves(name, projection, dtype):
    u, v = randn(40, 1, seed=11, dtype=dtype), randn(30, 1, seed=12, dtype=dtype)
    remove = torch.eye(40, dtype=dtype) - u @ torch.linalg.pinv(u)
    field, y0 = sd.Linear(remove, None) @ nonlinear_field(40, 30, dtype), random_state(40, 30, 3, dtype=dtype)
    drifts = []
    for conserve in (None, (u[:, 0], v[:, 0])):
        y = final(
            field,
            y0,
            0.3,
            0.05,
            ADAPTIVE[name](1e-2, max_rank=4, conserve=conserve, **PROJECTIONS[projection]),
        )
        drifts.append((u.mH @ (y - y0).dense() @ v).abs().item())
    assert drifts[1] < 1e-12 < 1e-5 < drifts[0]


def test_autocast_reaches_the_field_but_not_the_bases():
    seen, y0 = set(), random_state(20, 15, 2, dtype=torch.float32)

    def field(t, x):
        seen.add(torch.is_autocast_enabled("cpu"))
        return -x

    with torch.autocast("cpu", torch.bfloat16):
        y = final(field, y0, 0.2, 0.1, sd.BUG(devices=("cpu", "cpu")))
    assert seen == {True} and error(y, y0 * math.exp(-0.2)) < 1e-5


@pytest.mark.parametrize("part", ["left", "core", "right"])
@pytest.mark.parametrize("how", ["in place", "through data", "replaced"])
def test_step_sees_a_change_to_the_state_that_it_has_returned(part, how):
    x = torch.linspace(0, 1, 12, dtype=torch.float64)
    field, integrator = sd.Linear(x, x.cos()), sd.KSL()
    y = integrator.step(field, 0.0, sd.LowRank.from_dense((x[:, None] * x).exp(), rank=3), 0.1)
    factor = getattr(y, part)
    if how == "replaced":
        setattr(y, part, factor * 2)
    else:
        (factor if how == "in place" else factor.data)[0].mul_(2)
    expected = sd.KSL().step(field, 0.1, y.map(torch.clone), 0.1)
    assert integrator.step(field, 0.1, y, 0.1).distance(expected) < 1e-12 * expected.norm()


def test_mps_is_refused_by_name():
    integrator = sd.BUG()
    integrator._devices = (torch.device("mps"),) * 2  # No state can be made on a device that is absent.
    with pytest.raises(ValueError, match="mps.*use cpu or cuda"):
        sd.solve(sd.Linear(), sd.LowRank.from_dense(torch.ones(4, 4), rank=1), [0, 1], 0.5, integrator)
