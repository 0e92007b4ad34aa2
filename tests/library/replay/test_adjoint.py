"""The backward pass of replayed steps gives the gradients of eager ones."""

import math
from unittest import mock

import pytest
import torch

import torch_sdlra as sd
from sdlra_problems import TwoStream, Weibel
from tests import simulated_cuda
from tests.helpers import C128, F64, INTEGRATORS, nonlinear_field, randn, random_state
from tests.simulated_cuda import graphs_on_the_cpu
from tests.trees import coupling, random_tree

pytestmark = pytest.mark.filterwarnings("error:a replayed step")


def trained(*shape, value=None, dtype=F64):
    return (randn(*shape, seed=3, dtype=dtype) if value is None else torch.tensor(value, dtype=dtype)).requires_grad_()


def loss_of(solution):
    parts = [x for y in solution.states[1:] for x in (y.values() if isinstance(y, dict) else [y])]
    arrays = [x if isinstance(x, torch.Tensor) else x.dense() for x in parts]
    return sum((x * randn(*x.shape, seed=k, dtype=x.dtype)).real.sum() for k, x in enumerate(arrays))


@pytest.fixture
def agree(monkeypatch):
    def check(run, parameters, least=3, tolerance=1e-8):
        solution = run()
        found = torch.autograd.grad(loss_of(solution), parameters)
        monkeypatch.setenv("SDLRA_REPLAY", "0")
        expected = torch.autograd.grad(loss_of(run()), parameters)
        assert solution.stats["replayed_steps"] >= least
        for x, y in zip(found, expected, strict=True):
            assert y.norm() > 0 and (x - y).norm() <= tolerance * y.norm()

    return check


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("name", INTEGRATORS)
def test_each_integrator(name, dtype, agree):
    rate, matrix, core = trained(value=0.7), trained(12, 12, dtype=dtype), trained(3, 3, dtype=dtype)
    y0 = random_state(12, 10, 3, dtype=dtype)

    def run():
        field = rate * nonlinear_field(12, 10, dtype) + sd.Linear(matrix / 4, None)
        return sd.solve(field, sd.LowRank(y0.left, core, y0.right), [0, 0.02, 0.03], 0.01, INTEGRATORS[name]())

    agree(run, [rate, matrix, core], tolerance=1e-6)


@pytest.mark.sampled
@pytest.mark.parametrize("solver", [sd.RungeKutta(1e-11), sd.Odeint("rk4"), sd.Exponential()], ids=repr)
@pytest.mark.parametrize("shape", ["train", "tucker", "ensemble"])
def test_each_inner_solver_and_format(solver, shape, agree):
    rate, ensemble = trained(value=0.7), shape == "ensemble"
    field = nonlinear_field(12, 10) if ensemble else coupling()
    y0 = random_state(12, 10, 3, batch=(2,)) if ensemble else random_tree(shape, 2)
    agree(lambda: sd.solve(rate * field, y0, [0, 0.03], 0.01, sd.KSL(substeps=solver)), [rate])


@pytest.mark.sampled
@pytest.mark.parametrize("problem", [TwoStream(16, 16), Weibel(16, 8)], ids=type)
def test_a_padded_start_and_a_system(problem, agree):
    size, y0 = trained(value=1.1), problem.initial_state(4)

    def run():
        start = {name: x * size for name, x in y0.items()} if isinstance(y0, dict) else y0 * size
        return sd.solve(problem.field, start, [0, 4 * problem.dt], problem.dt, sd.KSL())

    agree(run, [size], tolerance=1e-5)


@pytest.mark.parametrize("mark", [sd.pure, lambda f: f], ids=["pure", "called"])
def test_parameters_hidden_in_functions_of_time_and_of_the_state(mark, agree):
    a, b, c, y0 = trained(value=2.0), trained(value=0.5), trained(9), random_state(9, 8, 3)

    def run():
        response = mark(lambda t, moment, rows: (c * moment.sin())[..., None, :])
        field = mark(lambda t: torch.cos(a * t)) * sd.Linear(randn(9, 9)) + sd.Pointwise(mark(lambda x: (b * x).sin()))
        return sd.solve(field + sd.SelfConsistent(response, randn(8), [randn(8, 8)]), y0, [0, 0.08], 0.01, sd.KSL())

    agree(run, [a, b, c])


def test_a_tensor_and_one_computed_from_it_count_once_and_run_their_hooks_once():
    rate, y0, seen = trained(value=0.3), random_state(9, 8, 3), []
    twice = 2 * rate
    twice.register_hook(seen.append)
    solution = sd.solve(rate * sd.Linear() + twice * sd.Linear(), y0, [0, 1], 0.1, sd.KSL())
    (solution.states[-1].norm() / y0.norm()).backward()
    assert solution.stats["replayed_steps"] == 10 and len(seen) == 1
    assert rate.grad.item() == pytest.approx(3 * math.exp(0.9), rel=1e-6)


def test_data_that_changes_during_or_after_the_run_leaves_the_gradient_right():
    rate, y0, values = trained(value=0.5), random_state(9, 8, 3), sd.Diagonal(torch.ones(9, dtype=F64))

    def change(t, y):
        values.values.data.fill_(1 if t < 0.5 else 3)

    solution = sd.solve(rate * sd.Linear(values), y0, [0, 0.5], 0.05, sd.KSL(), [change])
    (solution.states[-1].norm() / y0.norm()).backward()
    assert solution.stats["replayed_steps"] == 10 and values.values[0] == 3
    assert rate.grad.item() == pytest.approx(0.5 * math.exp(0.25), rel=1e-6)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_custom_function_of_a_parameter_keeps_its_gradient(agree):
    class Double(torch.autograd.Function):
        forward = staticmethod(lambda _, x: 2 * x)
        backward = staticmethod(lambda _, gradient: 2 * gradient)

    rate, y0 = trained(value=0.3), random_state(9, 8, 3)
    field = sd.pure(lambda t: Double.apply(rate) * t) * sd.Linear()
    agree(lambda: sd.solve(field, y0, [0, 0.5], 0.1, sd.KSL()), [rate], least=0)


def test_the_graph_serves_twice_and_refuses_a_second_derivative():
    rate = trained(value=0.3)
    loss = loss_of(sd.solve(rate * nonlinear_field(9, 8), random_state(9, 8, 3), [0, 0.06], 0.01, sd.KSL()))
    (first,), (again,) = (torch.autograd.grad(loss, rate, create_graph=True) for _ in range(2))
    assert torch.equal(first, again)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        torch.autograd.grad(first, rate)


@pytest.mark.filterwarnings("always:a replayed step")
@pytest.mark.parametrize("faulty", [False, True])
def test_a_captured_backward_pass_is_proven_first(faulty, agree, recwarn):
    rate, y0 = trained(value=0.7), random_state(12, 10, 3)

    def replay_graph(self, plain=simulated_cuda.Graph.replay):
        plain(self)
        for x in (x for *_, outputs in self.nodes for x in outputs if faulty and x.shape == (3, 3) and x.dtype == F64):
            x.mul_(1.001)

    with graphs_on_the_cpu(), mock.patch.object(simulated_cuda.Graph, "replay", replay_graph):
        agree(lambda: sd.solve(rate * nonlinear_field(12, 10), y0, [0, 0.07], 0.01, sd.BUG()), [rate], 4 * (not faulty))
    assert any("another result or gradient" in str(x.message) for x in recwarn) == faulty
