"""A replayed run means what the eager one means."""

import math
import threading
import warnings

import pytest
import torch

import sdlra_problems as problems
import torch_sdlra as sd
from tests.helpers import C128, F64, INTEGRATORS, error, nonlinear_field, randn, random_state
from tests.trees import SHAPES, coupling, random_tree
from torch_sdlra.support.checks import DTYPES

pytestmark = pytest.mark.filterwarnings("error:a replayed step")


@pytest.fixture
def both_ways(monkeypatch):
    """Runs a function with replay and without, and checks that the first run has replayed ``least`` steps."""

    def run(function, least=3, tolerance=1e-10):
        replayed = function()
        with monkeypatch.context() as patch:
            patch.setenv("SDLRA_REPLAY", "0")
            eager = function()
        assert replayed.stats["replayed_steps"] >= least and eager.stats["replayed_steps"] == 0
        for found, expected in zip(replayed.states, eager.states, strict=True):
            assert found.distance(expected).max() <= tolerance * expected.norm().max()
        return replayed, eager

    return run


@pytest.mark.sampled
@pytest.mark.parametrize("name", INTEGRATORS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_each_integrator_replays_in_each_dtype(name, dtype, both_ways):
    field, y0 = nonlinear_field(12, 10, dtype), random_state(12, 10, 3, dtype=dtype)
    tolerance = 1e-10 if dtype in (F64, C128) else 1e-4
    both_ways(lambda: sd.solve(field, y0, [0, 0.02, 0.04], 0.01, INTEGRATORS[name]()), tolerance=tolerance)


@pytest.mark.sampled
@pytest.mark.parametrize(
    "solver", [sd.RungeKutta(), sd.Odeint("rk4"), sd.Odeint("midpoint"), sd.Exponential()], ids=repr
)
@pytest.mark.parametrize("shape", [*SHAPES, "matrix", "ensemble"])
def test_each_inner_solver_replays_on_each_format(solver, shape, both_ways):
    if shape in SHAPES:
        field, y0 = coupling(), random_tree(shape, 2)
    else:
        field, y0 = nonlinear_field(12, 10), random_state(12, 10, 3, batch=(2,) * (shape == "ensemble"))
    replayed, eager = both_ways(lambda: sd.solve(field, y0, [0, 0.04], 0.01, sd.KSL(substeps=solver)))
    assert replayed.stats["evaluations"] == eager.stats["evaluations"]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("problem", "rank", "integrator"),
    [
        (problems.Weibel(), 4, sd.KSL()),
        (problems.AllenCahn(32), 4, sd.BUG(substeps=sd.Exponential())),
        (problems.TwoStream(32, 32), 8, sd.KSL()),  # Its state has directions of zero weight.
    ],
    ids=lambda x: type(x).__name__,
)
def test_ready_problems_replay(problem, rank, integrator, both_ways):
    y0 = problem.initial_state(rank)
    both_ways(lambda: sd.solve(problem.field, y0, [0, 6 * problem.dt], problem.dt, integrator), tolerance=1e-8)


@pytest.mark.parametrize("weight", [lambda t: math.cos(3 * t), sd.pure(lambda t: torch.cos(3 * t))])
def test_time_and_step_size_are_inputs(weight):
    a, y0 = randn(9, 9) / 3, random_state(9, 8, 3)
    solution = sd.solve(weight * sd.Linear(a), y0, [0, 0.5, 0.77, 1], 0.02, sd.KSL())
    assert solution.stats["replayed_steps"] > 30
    assert error(solution.states[-1], torch.matrix_exp(math.sin(3) / 3 * a) @ y0.dense()) < 1e-7


def test_a_users_function_is_called_at_every_evaluation_unless_it_is_pure(both_ways):
    calls = []

    def run(mark):
        calls.append(times := [])
        weight = mark(lambda t: times.append(t) or 1 + t)
        return sd.solve(weight * nonlinear_field(9, 8), random_state(9, 8, 3), [0, 0.2], 0.01, sd.BUG())

    both_ways(lambda: run(lambda f: f))
    both_ways(lambda: run(sd.pure))
    assert torch.allclose(torch.stack(calls[0]), torch.stack(calls[1]), atol=1e-14)
    assert len(calls[2]) < 0.7 * len(calls[3])


@pytest.mark.parametrize("change", ["in place", "data", "assigned", "closure"])
def test_a_parameter_that_a_callback_changes_takes_effect(change):
    def run():
        rate, outside = torch.nn.Parameter(torch.ones((), dtype=F64), requires_grad=False), [1.0]
        field = rate * ((lambda t: outside[0]) * -sd.Linear())

        class Change(sd.Callback):
            def on_step(self, run):
                if abs(run.t - 0.3) < 1e-9:
                    {
                        "in place": lambda: rate.mul_(3),
                        "data": lambda: rate.data.mul_(3),
                        "assigned": lambda: setattr(field, "weight", torch.nn.Parameter(3 * rate, requires_grad=False)),
                        "closure": lambda: outside.insert(0, 3.0),
                    }[change]()

        return sd.solve(field, random_state(9, 8, 3), [0, 0.6], 0.02, sd.BUG(), [Change()])

    solution = run()
    assert solution.stats["replayed_steps"] >= 9
    assert error(solution.states[-1], math.exp(-1.2) * solution.states[0].dense()) < 1e-6


def test_a_jump_is_seen_from_the_side_of_each_step():
    field, y0 = sd.pure(lambda t: torch.where(t < 0.31, -1.0, 2.0)) * sd.Linear(), random_state(9, 8, 3)
    solution = sd.solve(field, y0, [0, 0.5], 0.02, sd.KSL(), jumps=[0.31])
    assert solution.stats["replayed_steps"] > 10
    assert error(solution.states[-1], math.exp(0.38 - 0.31) * y0.dense()) < 1e-7


def test_a_users_error_and_a_blow_up_arrive_as_they_do_eagerly(monkeypatch):
    def failure(weight, kind):
        with pytest.raises(kind) as caught:
            sd.solve(weight * sd.Linear(), random_state(9, 8, 3), [0, 1], 0.02, sd.BUG())
        return str(caught.value)

    cases = [
        (lambda t: 1 / int(t < 0.5), ZeroDivisionError),
        (lambda t: math.nan if t > 0.5 else 1, sd.IntegrationError),
    ]
    replayed = [failure(*case) for case in cases]
    monkeypatch.setenv("SDLRA_REPLAY", "0")
    assert replayed == [failure(*case) for case in cases]


def test_a_member_that_fails_in_a_replayed_run_leaves_the_others_alone():
    def rates(t):
        return torch.tensor([-1.0, math.nan if t > 0.3 else -2.0, -3.0], dtype=F64)[:, None, None]

    y0 = random_state(9, 8, 3).expand(3)
    with warnings.catch_warnings(record=True):
        solution = sd.solve(rates * sd.Linear(), y0, [0, 0.6], 0.02, sd.BUG())
    assert [x["member"] for x in solution.stats["failures"]] == [1] and solution.stats["replayed_steps"] > 12
    for member, rate in ((0, -1), (2, -3)):
        assert error(solution.states[-1].dense()[member], math.exp(0.6 * rate) * y0.dense()[member]) < 1e-6


@pytest.mark.parametrize("integrator", [sd.KSL(), sd.AugmentedBUG(1e-3)], ids=type)
@pytest.mark.parametrize("stop", [4, 17])
def test_a_resumed_run_is_identical(integrator, stop, tmp_path):
    problem, path = problems.TwoStream(16, 16), tmp_path / "run.sdlra"
    y0, times = problem.initial_state(4), [0, stop / 16, 30 / 16]
    whole = sd.solve(problem.field, y0, times, 1 / 16, integrator)
    sd.solve(problem.field, y0, times[:2], 1 / 16, integrator, [sd.Checkpoint(path)])
    resumed = sd.solve(problem.field, y0, times, 1 / 16, integrator, resume=path)
    assert whole.stats["replayed_steps"] > 5 and torch.equal(resumed.states[-1].dense(), whole.states[-1].dense())


def test_threads_that_share_an_integrator_share_no_recording():
    field, integrator, results = nonlinear_field(12, 10), sd.BUG(), {}

    def run(key, seed):
        results[key] = sd.solve(field, random_state(12, 10, 3, seed), [0, 0.3], 0.005, integrator).states[-1].dense()

    threads = [threading.Thread(target=run, args=(seed, seed)) for seed in (0, 1)]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    for seed in (0, 1):
        run("alone", seed)
        assert torch.equal(results[seed], results["alone"])
