"""The kinetic parts, and radiation with matter."""

import math

import pytest
import torch
import torchdiffeq

import torch_sdlra as sd
from sdlra_problems import Radiation
from sdlra_problems.kinetic import Maxwellian
from tests.helpers import F64, error, final, orders, randn, random_state


def profiles(m, d):
    x = torch.linspace(0, 2 * math.pi, m, dtype=F64)
    return 1 + 0.5 * x.sin(), 0.3 * torch.stack([(k * x).cos() for k in range(1, d + 1)], -1), 1 + 0.2 * (2 * x).sin()


@pytest.mark.parametrize(("d", "n", "m"), [(1, 12, 9), (1, 128, 500), (2, 32, 300), (3, 20, 200)])
def test_the_maxwellian_has_its_closed_form_exact_moments_and_a_low_rank(d, n, m):
    axis = torch.linspace(-8, 8, n, dtype=F64)
    v, (density, velocity, heat) = torch.cartesian_prod(*[axis] * d).reshape(-1, d), profiles(m, d)
    maxwellian = Maxwellian(v, (16 / (n - 1)) ** d)
    moments = maxwellian.moments(density, velocity, heat)
    value = maxwellian(0.0, moments, sd.Rows.whole(m))
    assert error(value @ maxwellian.weights, moments) < 1e-13
    if n > 12:  # A coarser grid changes the moments, which their correction shows.
        bells = torch.exp(-torch.cdist(velocity, v).square() / (2 * heat[:, None]))
        assert error(value, (density * (2 * math.pi * heat) ** (-d / 2))[:, None] * bells) < 1e-7
        assert value.rank < min(m, n**d) / 2


def test_the_maxwellian_has_the_gradient_of_differences_and_takes_a_vacuum():
    maxwellian, (density, velocity, heat) = Maxwellian(torch.linspace(-8, 8, 96, dtype=F64), 16 / 95), profiles(200, 1)
    moments, change = maxwellian.moments(density, velocity[:, 0], heat), 0.01 * randn(200, 3)

    def corner(s):
        return (maxwellian(0.0, moments + s * change, sd.Rows.whole(200)).dense() * randn(200, 96)).sum()

    (found,) = torch.autograd.grad(corner(s := torch.zeros((), dtype=F64, requires_grad=True)), s)
    assert found == pytest.approx(float(corner(1e-3) - corner(-1e-3)) / 2e-3, rel=1e-4)
    assert maxwellian.state(density * (density > 1)).dense()[density <= 1].abs().max() < 1e-13


@pytest.mark.parametrize("shape", [(5, 9), (9, 5)])
def test_a_closure_may_return_a_dense_tensor(shape):
    weights, profile, y0 = randn(shape[1]), randn(shape[1], seed=1), random_state(*shape, 3)
    dense = sd.Closure(lambda t, m, rows: m.sin()[..., None] * profile, weights)
    factors = sd.Closure(lambda t, m, rows: sd.LowRank(m.sin()[..., None], [[1.0]], profile[:, None]), weights)
    assert error(final(dense, y0, 0.1, 0.05), final(factors, y0, 0.1, 0.05)) < 1e-10


def test_sods_shock_tube_is_that_of_a_dense_solve():
    x, v = (torch.arange(150, dtype=F64) + 0.5) / 150, torch.linspace(-7, 7, 64, dtype=F64)
    maxwellian = Maxwellian(v, v[1] - v[0])
    back, ahead = (sd.Stencil.derivative(150, 1, boundary="neumann", bias=k, accuracy=3) for k in (-1, 1))
    field = sd.Linear(back, -v.clamp(min=0)) + sd.Linear(ahead, -v.clamp(max=0))
    field = field + sd.Relaxation(maxwellian, maxwellian.weights, 1e3)
    f0 = maxwellian.state(1 - 0.875 * (x > 0.5).double(), 0.0, 1 - 0.2 * (x > 0.5).double())
    dense = torchdiffeq.odeint(field, f0.dense(), torch.linspace(0, 0.02, 41, dtype=F64), method="rk4")[-1]
    assert error(final(field, f0, 0.02, 5e-4, sd.IMEX(2, 1e-2)), dense) < 0.01


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann"])
@pytest.mark.parametrize(
    ("order", "bias", "accuracy"), [(1, 0, 4), (1, 0, 6), (2, 0, 4), (2, 0, 6), (1, -1, 3), (1, 1, 5), (1, 1, 3)]
)
def test_a_stencil_has_its_accuracy(order, bias, accuracy, boundary):
    def solve(n):
        """The error of a centred first derivative, or else that of the solution of u ± u′ = f or u − u″ = f."""
        shift, count = {"periodic": (0, n), "dirichlet": (1, n + 1), "neumann": (0.5, n)}[boundary]
        x = ((torch.arange(n, dtype=F64) + shift) / count).requires_grad_()
        u = {"periodic": (2 * math.pi * x).sin().exp(), "dirichlet": x * (1 - x) * (2 * x).exp()}.get(boundary)
        u = (x**2 * (1 - x) ** 2 * (2 * x).exp()) if u is None else u
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        matrix = sd.Stencil.derivative(n, 1, order, boundary=boundary, bias=bias, accuracy=accuracy).dense(F64, "cpu")
        if order == 1 and not bias:
            return error((matrix @ u).detach(), slope.detach())
        sign, derivative = (bias, slope) if bias else (1, torch.autograd.grad(slope.sum(), x)[0])
        return error(torch.linalg.solve(torch.eye(n) - sign * matrix, u - sign * derivative).detach(), u.detach())

    assert orders([solve(40 + 40 * (accuracy < 6)), solve(80 + 80 * (accuracy < 6))])[0] > accuracy - 0.4


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
@pytest.mark.parametrize(("order", "bias", "accuracy"), [(2, 0, 4), (2, 0, 6), (1, -1, 3), (1, -1, 5)])
def test_no_closure_at_a_wall_makes_a_mode_grow(order, bias, accuracy, boundary):
    matrix = sd.Stencil.derivative(40, 40, order, boundary=boundary, bias=bias, accuracy=accuracy).dense(F64, "cpu")
    assert torch.linalg.eigvals(matrix if order == 2 else -matrix).real.max() < 1e-9


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("knudsen", "end"), [(1e-3, 0.1), *(pytest.param(x, 1.0, marks=pytest.mark.slow) for x in (1, 0.1, 1e-3))]
)
def test_radiation_from_rank_one_meets_the_dense_solution(knudsen, end):
    problem = Radiation(64 if end == 1 else 24, 8, knudsen)
    found = final(problem.field, y0 := problem.initial_state(1), end, 0.05, sd.IMEX(2))
    assert (found["T"] - problem.full_solution([0, end])[-1]["T"]).abs().max() < 1e-3
    assert problem.observables(found)["total_energy"] == pytest.approx(float(problem.observables(y0)["total_energy"]))


@pytest.mark.slow
@pytest.mark.parametrize("knudsen", [1, 1e-3])
def test_imex_is_of_second_order_on_radiation(knudsen):
    problem = Radiation(24, 8, knudsen)
    exact, y0 = problem.full_solution([0, 0.4])[-1]["T"], problem.initial_state(1)
    errors = [error(final(problem.field, y0, 0.4, dt, sd.IMEX(2, 1e-8))["T"], exact) for dt in (0.1, 0.05)]
    assert orders(errors) == pytest.approx([2], abs=0.25)


def test_the_sweeps_of_a_stage_do_not_grow_with_the_grid():
    problem = Radiation(600, 8, 1e-3)
    assert sd.solve(problem.field, problem.initial_state(1), [0, 0.05], 0.05, sd.IMEX(1)).stats["sweeps"] < 20
