import pytest
import scipy.sparse
import torch

import torch_sdlra as sd
from tests.helpers import ADAPTIVE, C128, F64, INTEGRATORS, PROJECTIONS, error, final, randn, random_state

pytestmark = pytest.mark.filterwarnings("ignore::torch_sdlra.RankWarning")
SOLVERS = {"default": sd.RungeKutta(), "odeint": sd.Odeint("rk4"), "exponential": sd.Exponential()}
LAPLACIAN = sd.Stencil.derivative(12, 12.0, 2)


def make(name, **settings):
    return INTEGRATORS[name](**({"tol": 0, "max_rank": 3} if name in ADAPTIVE else {}), **settings)


def gradcheck(function, *inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    return torch.autograd.gradcheck(function, inputs, fast_mode=True, atol=1e-7, rtol=1e-5)


def field_of(weight, right, source):
    diffusion = weight * sd.Linear(LAPLACIAN, None)
    mixing = sd.Linear(None, right) + sd.Linear(sd.Stencil.derivative(12, 12.0), right.mT)
    return (
        diffusion
        + mixing
        + sd.Polynomial([0, 0, -1])
        + sd.Source(sd.LowRank(source, torch.eye(2, dtype=F64), randn(10, 2)))
    )


@pytest.mark.sampled
@pytest.mark.parametrize("name", INTEGRATORS)
@pytest.mark.parametrize(
    ("solver", "projection", "start_rank"),
    [
        ("default", "orthogonal", 1),
        ("odeint", "classical", 3),
        ("exponential", "oblique", 3),
        ("exponential", "orthogonal", 1),
    ],
)
def test_gradcheck(name, solver, projection, start_rank):
    y0, integrator = (
        random_state(12, 10, start_rank),
        make(name, substeps=SOLVERS[solver], **PROJECTIONS[projection]),
    )

    def run(weight, right, source, left, core):
        start = sd.LowRank(left, core, y0.right).truncate(3)
        return final(field_of(weight, right, source), start, 0.1, 0.05, integrator).dense()

    assert gradcheck(run, torch.tensor(0.5, dtype=F64), randn(10, 10) / 3, randn(12, 2, seed=8), y0.left, y0.core)


@pytest.mark.sampled
@pytest.mark.parametrize("name", INTEGRATORS)
@pytest.mark.parametrize("solver", [sd.RungeKutta(1e-11), sd.Odeint("dopri5", 1e-11), sd.Exponential()])
def test_gradient_of_a_solution_that_stays_rank_deficient(name, solver):
    inputs = [x.requires_grad_() for x in (randn(12, 12) / 3, randn(10, 10, seed=1) / 3, randn(12, 3, seed=2))]
    (a, b, left), target = inputs, randn(12, 10, seed=3)
    y0 = sd.LowRank(left, torch.tensor([1.0, 0, 0], dtype=F64).diag(), randn(10, 3, seed=4))
    y = final(sd.Linear(a, None) + sd.Linear(None, b), y0, 0.1, 0.02, make(name, substeps=solver))
    exact = torch.matrix_exp(0.1 * a) @ y0.dense() @ torch.matrix_exp(0.1 * b).mT
    found, expected = (torch.autograd.grad((x * target).sum(), inputs) for x in (y.dense(), exact))
    # Only KSL is exact on this equation. The others differ from the closed form by their own error.
    assert max(map(error, found, expected)) < {
        "bug": 2e-2,
        "parallel": 2e-2,
        "augmented": 2e-4,
        "midpoint": 2e-4,
    }.get(name, 1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["lie", "bug", "augmented"])
def test_complex_gradcheck(name):
    y0, solver = random_state(9, 8, 3, dtype=C128), sd.Exponential()

    def run(a, right):
        field = sd.Linear(a, None) + 1j * sd.Linear(None, sd.Stencil.derivative(8, 8.0, 2)) + sd.Polynomial([0, 0, 1])
        return make(name, substeps=solver).step(field, 0, sd.LowRank(y0.left, y0.core, right), 0.1).dense()

    assert gradcheck(run, randn(9, 9, dtype=C128) / 3, y0.right)


def test_gradcheck_through_the_sparse_solver():
    matrix, y0 = (
        scipy.sparse.diags_array([1.0, -2.0, 1.5], offsets=[-1, 0, 1], shape=(300, 300)),
        random_state(300, 9, 2),
    )

    def run(weight, right):
        field = weight * sd.Linear(matrix, None) + sd.Linear(None, right) + sd.Linear(matrix, right) + sd.Source(y0)
        return final(field, y0, 0.1, 0.1, sd.BUG(substeps=sd.Exponential())).dense()

    assert gradcheck(run, torch.tensor(3.0, dtype=F64), randn(9, 9) / 3)


def test_gradcheck_of_the_other_terms_with_conservation():
    y0, kept = random_state(12, 10, 2), (randn(12), randn(10))

    def run(coefficients, core, weights):
        field = sd.Polynomial(coefficients) + sd.Linear(LAPLACIAN, None) @ sd.Hadamard(
            sd.LowRank(y0.left, core, y0.right)
        )
        field += sd.Pointwise(torch.sin) + sd.SelfConsistent(
            lambda t, x, rows: x[..., None, :].sin(), weights, [randn(10, 10)]
        )
        return final(field, y0, 0.1, 0.05, make("augmented", conserve=kept, substeps=sd.Odeint("rk4"))).dense()

    assert gradcheck(run, randn(3), randn(2, 2), randn(10))


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["lie", "bug", "midpoint"])
@pytest.mark.parametrize("dt", [0.02, sd.AdaptiveStep(1e-4)])
def test_recomputation_gives_the_same_gradient(name, dt):
    rate, late, left = (
        x.requires_grad_() for x in (torch.tensor(0.3, dtype=F64), torch.tensor(0.2, dtype=F64), randn(12, 2))
    )
    gradients = []
    for recompute in (False, True):
        field = rate.exp() * sd.Linear(LAPLACIAN, None) + (lambda t, x: (late if t > 0.1 else 0.2) * x.sin())
        y0 = sd.LowRank(left, torch.eye(2, dtype=F64), randn(10, 2, seed=1))
        solution = sd.solve(
            field,
            y0,
            [0, 0.06, 0.2],
            dt,
            make(name, resample=True, projection="oblique"),
            recompute=recompute,
        )
        gradients.append(torch.autograd.grad(sum(y.entries(1, 2) for y in solution.states), (rate, late, left)))
    assert max(map(error, *gradients)) < 1e-9


@pytest.mark.thorough
def test_recomputation_keeps_about_the_square_root_of_the_steps():
    def graph_size(steps):
        rate = torch.tensor(0.3, dtype=F64, requires_grad=True)
        y = final(
            rate * sd.Linear(),
            random_state(6, 5, 2),
            1,
            1 / steps,
            sd.BUG(substeps=sd.Odeint("euler")),
            recompute=True,
        )
        pending, seen = [y.core.grad_fn], set()
        while pending:
            if (node := pending.pop()) is not None and node not in seen:
                seen.add(node)
                pending += [following for following, _ in node.next_functions]
        return len(seen)

    assert graph_size(256) <= 4 * graph_size(16) < 40


def norm_at_the_end(weight, name="bug", solver="default", **keywords):
    field = weight * sd.Linear(randn(12, 12) / 3, None) + sd.Polynomial([0, 0, 1])
    return final(field, random_state(12, 10, 2), 0.1, 0.05, make(name, substeps=SOLVERS[solver]), **keywords).norm()


@pytest.mark.parametrize("keywords", [{}, {"name": "augmented"}, {"solver": "exponential"}, {"recompute": True}])
def test_second_derivatives_are_refused_and_the_first_stays_right(keywords):
    weight = torch.tensor(0.5, dtype=F64, requires_grad=True)
    (first,) = torch.autograd.grad(norm_at_the_end(weight, **keywords), weight, create_graph=True)
    above, below = (norm_at_the_end(0.5 + x, **keywords).item() for x in (1e-4, -1e-4))
    assert first.item() == pytest.approx((above - below) / 2e-4, rel=1e-5)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        torch.autograd.grad(first, weight)


def test_torch_func_gives_reverse_mode():
    weight = torch.tensor(0.5, dtype=F64)
    expected = (norm_at_the_end(0.5001) - norm_at_the_end(0.4999)).item() / 2e-4
    assert torch.func.jacrev(norm_at_the_end)(weight).item() == pytest.approx(expected, rel=1e-5)


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(context, x, weight):
        context.save_for_backward(x, weight)
        return 2 * x * weight

    @staticmethod
    def backward(context, gradient):
        x, weight = context.saved_tensors
        return 2 * gradient * weight, 2 * (gradient * x).sum()


@pytest.mark.thorough
@pytest.mark.parametrize("devices", [None, ("cpu", "cpu")])
def test_recomputation_reaches_inner_tensors_and_runs_each_hook_once(devices):
    def gradients(recompute):
        leaf, other = (torch.tensor(x, dtype=F64, requires_grad=True) for x in (0.3, -0.2))
        inner, hidden, calls = leaf.exp(), leaf.sin(), []
        for tensor in (leaf, other, inner, hidden):
            tensor.register_hook(lambda gradient: calls.append(1) or 2 * gradient)
        field = inner * sd.Linear(LAPLACIAN) + (lambda t, x: hidden * x.sin() + Doubled.apply(x, other))
        y = final(field, random_state(12, 10, 2), 0.3, 0.05, sd.BUG(devices=devices), recompute=recompute)
        return torch.stack(torch.autograd.grad(y.norm(), (leaf, other, inner, hidden))), len(calls)

    (found, calls), (expected, _) = gradients(True), gradients(False)
    assert calls == 4 and error(found, expected) < 1e-10


def test_recomputation_replays_random_numbers_and_refuses_a_field_that_has_changed():
    rate, y0, scale = torch.tensor(0.3, dtype=F64, requires_grad=True), random_state(12, 10, 2), [1.0]

    def loss(recompute):
        torch.manual_seed(0)
        field = (lambda t: scale[0] * torch.rand((), dtype=F64)) * (rate * sd.Linear(LAPLACIAN))
        return final(field, y0, 0.3, 0.05, sd.KSL(substeps=sd.Odeint("rk4")), recompute=recompute).norm()

    assert error(*(torch.autograd.grad(loss(recompute), rate)[0] for recompute in (True, False))) < 1e-10
    value, scale[0] = loss(True), 2.0
    with pytest.raises(RuntimeError, match="recompute=True needs"):
        value.backward()


def test_unsupported_transforms_are_refused_by_name():
    weight = torch.tensor(0.5, dtype=F64)
    with pytest.raises(NotImplementedError, match="vmap"):
        torch.func.vmap(norm_at_the_end, randomness="same")(weight.expand(2))
    with pytest.raises(NotImplementedError, match="forward-mode"):
        torch.func.jvp(
            lambda x: final(x * sd.Linear(), random_state(5, 4, 2), 0.1, 0.1, sd.IMEX()).norm(), (weight,), (weight,)
        )
    with pytest.raises(NotImplementedError, match="recompute"):
        torch.func.grad(lambda x: norm_at_the_end(x, recompute=True))(weight)


@pytest.mark.parametrize("name", ["lie", "bug"])
def test_the_gradient_follows_a_choice_among_more_directions_than_there_is_room_for(name):
    y0, target = random_state(12, 10, 1).truncate(3), randn(12, 10, seed=7)

    def run(weight):
        field = sd.Source(random_state(12, 10, 5, 2)) * weight + sd.Source(random_state(12, 10, 5, 3))
        return (final(field, y0, 0.1, 0.1, make(name)).dense() * target).sum()

    assert gradcheck(run, torch.tensor(0.7, dtype=F64))
