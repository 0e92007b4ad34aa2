import math

import pytest
import torch

import torch_sdlra as sd
from tests.helpers import F64, INTEGRATORS, error, randn, random_state

SOLVERS = [
    sd.RungeKutta(),
    sd.Exponential(4),
    *map(sd.Odeint, ("rk4", "dopri5", "dopri8", "explicit_adams", "scipy_solver")),
]
SHAPE = random_state(6, 5, 1)


@pytest.mark.sampled
@pytest.mark.parametrize("solver", SOLVERS[:5], ids=repr)
@pytest.mark.parametrize("dt", [0.25, sd.AdaptiveStep(1e-6)])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_declared_pulse_is_seen_from_its_own_side(solver, dt, dtype):
    edges = torch.tensor([0.41, 0.42], dtype=dtype)
    field = (lambda t: 100.0 * ((t >= edges).sum() == 1)) * sd.Source(SHAPE) - sd.Linear()
    solution = sd.solve(
        field, SHAPE * 0.0, [0, 1], dt, sd.BUG(substeps=solver), jumps=[*edges.flip(0), torch.tensor(7, dtype=dtype)]
    )
    on, off = edges.tolist()
    assert solution.t.tolist() == [0, 1]
    assert error(solution.states[-1], SHAPE * (100 * (math.exp(off - 1) - math.exp(on - 1)))) < 1e-4


def test_a_jump_a_rounding_away_from_an_output_time_is_that_time():
    field = (lambda t: float(t > 0.3)) * sd.Source(SHAPE)
    solution = sd.solve(field, SHAPE * 0.0, [0, 0.1 + 0.2, 1], 1.0, sd.KSL(substeps=sd.Odeint("rk4")), jumps=[0.3])
    assert (
        solution.stats["steps"] == 2
        and solution.states[1].norm() == 0
        and error(solution.states[2], SHAPE * 0.7) < 1e-14
    )


def test_an_undeclared_jump_from_rest_is_resolved_by_the_default_solver():
    y = sd.solve((lambda t: float(t > 0.9)) * sd.Source(SHAPE), SHAPE * 0.0, [0, 1], 1.0).states[-1]
    assert error(y, SHAPE * 0.1) < 1e-5


@pytest.mark.sampled
@pytest.mark.parametrize("name", INTEGRATORS)
@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_no_solver_leaves_the_interval(name, solver):
    seen, y0 = [], random_state(6, 5, 1, dtype=torch.float32).truncate(2)
    field = (lambda t: seen.append(t.item()) or -1.0) * (sd.Linear() + sd.Source(y0))
    sd.solve(field, y0, [0.3, 0.9], 0.3, INTEGRATORS[name](substeps=solver))
    assert min(seen) > 0.3 and max(seen) < 0.9


@pytest.mark.sampled
@pytest.mark.parametrize("name", INTEGRATORS)
@pytest.mark.parametrize("recompute", [False, True])
def test_output_times_have_the_gradients_of_the_closed_form(name, recompute):
    a, target, y0 = randn(6, 6) / 3, randn(6, 5, seed=1), random_state(6, 5, 2)
    t = torch.tensor([0.2, 0.3, 0.5], dtype=F64, requires_grad=True)
    solution = sd.solve((lambda s: math.cos(s)) * sd.Linear(a), y0, t, 0.02, INTEGRATORS[name](), recompute=recompute)
    exact = [torch.matrix_exp((end.sin() - t[0].sin()) * a) @ y0.dense() for end in t]
    found, expected = (
        torch.autograd.grad(sum((x * target).sum() for x in xs), t)[0]
        for xs in ([y.dense() for y in solution.states], exact)
    )
    assert error(found, expected) < (1e-5 if name in ("lie", "strang", "midpoint") else 2e-2)


def test_the_start_time_has_a_gradient_from_rest():
    t = torch.tensor([0.0, 1.0], dtype=F64, requires_grad=True)
    sd.solve(sd.Source(SHAPE), SHAPE * 0.0, t, 0.5).states[-1].norm().backward()
    assert error(t.grad, SHAPE.norm() * torch.tensor([-1, 1], dtype=F64)) < 1e-9


def test_a_step_size_with_a_gradient_is_reported():
    with pytest.warns(UserWarning, match="dt .* no gradient"):
        sd.KSL().step(-sd.Linear(), 0, SHAPE, torch.tensor(0.1, requires_grad=True))


@pytest.mark.parametrize("jumps", [[[0.1]], [math.nan], torch.tensor([0.5], requires_grad=True)])
def test_bad_jumps_are_refused(jumps):
    with pytest.raises(ValueError, match="jumps"):
        sd.solve(-sd.Linear(), SHAPE, [0, 1], 0.5, jumps=jumps)
