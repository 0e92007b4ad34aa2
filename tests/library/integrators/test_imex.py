"""The implicit–explicit integrator, against dense solves and closed forms."""

import math
import warnings

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sdlra as sd
from tests.helpers import C128, F64, error, final, orders, randn, random_state
from torch_sdlra.equations.linear import implicit


def grid(n):
    return torch.arange(1, n + 1, dtype=F64) / (n + 1)


def derivative(n, order=1, **keywords):
    return sd.Stencil.derivative(n, 1.0, order, boundary="dirichlet", **keywords)


def outer(u, v, **keywords):
    return sd.LowRank(u[:, None], torch.ones(1, 1, dtype=u.dtype), v[:, None], **keywords)


def bump(n):
    return outer(torch.exp(-60 * (grid(n) - 0.4) ** 2), torch.exp(-60 * (grid(n) - 0.55) ** 2))


def anisotropic(n, c=1.8):
    return sd.Linear(derivative(n, 2)) + sd.Linear(None, derivative(n, 2)) + c * sd.Linear(derivative(n), derivative(n))


def dense_solution(field, y0, end, method="Radau"):
    def slope(t, x):
        return field(torch.tensor(t, dtype=F64), torch.from_numpy(x).view(y0.shape)).flatten().numpy()

    found = scipy.integrate.solve_ivp(slope, (0, end), y0.dense().flatten().numpy(), method, rtol=1e-9, atol=1e-11)
    assert found.success
    return torch.from_numpy(found.y[:, -1]).view(y0.shape)


@pytest.mark.thorough
def test_anisotropic_diffusion_from_rank_one():
    y = final(anisotropic(128), bump(128), 0.02, 0.002, sd.IMEX(2, 1e-3))
    assert float(y.norm()) / 128 == pytest.approx(0.080697, rel=5e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(("eps", "density"), [(1, 5.998174), (1e-2, 4.944064), (1e-4, 4.943955)])
def test_slab_transport_in_the_diffusive_scaling(eps, density):
    mu, w = np.polynomial.legendre.leggauss(32)
    collisions = sd.Linear(None, np.outer(np.ones(32), w / 2) - np.eye(32)) / eps**2
    field = collisions - sd.Linear(sd.Fourier.derivative(64, 2 * math.pi), mu) / eps
    y0 = outer(torch.exp(2 * torch.cos(torch.arange(64, dtype=F64) * math.pi / 32)), torch.ones(32, dtype=F64))
    assert float((final(field, y0, 1, 0.04, sd.IMEX(2)) @ (w / 2))[0]) == pytest.approx(density, abs=2e-4)


def manufactured(n, variable):
    """A field with diffusion, advection and a square, and the solution that its source forces on it."""
    x, shapes = grid(n), [torch.sin(k * math.pi * grid(n)) for k in (1, 2)]
    stiff = anisotropic(n, 1.0)
    if variable:
        stiff = sd.Hadamard(outer(x * 0 + 1, x * 0 + 1) + outer(x, 1 - x / 2)) @ stiff.terms[0] + stiff.terms[1]
    rest = sd.Linear(derivative(n), x) * 0.1 + sd.Polynomial([0, 0, 0.5]) if n < 60 else sd.Polynomial([0, 0, 0.5])

    def exact(t, turn=0.0):
        first, second = math.cos(3 * t + turn) * outer(shapes[0], shapes[0]), outer(shapes[1], shapes[0] * x)
        return first + math.sin(3 * t + turn) * second

    def source(t):
        return 3 * exact(t, math.pi / 2) - (stiff + rest)(t, exact(t))

    return sd.Implicit(stiff + sd.Source(source)) + rest, exact


@pytest.mark.sampled
@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_order(order):
    field = sd.Implicit(0.05 * anisotropic(12)) + sd.Polynomial([0, 1, 0, -1]) + (lambda t: math.cos(t)) * sd.Linear()
    exact = dense_solution(field, bump(12), 0.2)
    errors = [error(final(field, bump(12), 0.2, 0.2 / k, sd.IMEX(order, 1e-8)), exact) for k in (6, 12)]
    assert orders(errors)[0] == pytest.approx(order, abs=0.25)


@pytest.mark.thorough
@pytest.mark.parametrize("variable", [False, True])
def test_the_error_does_not_grow_with_the_grid(variable):
    errors = []
    for n in (64, 5000):
        field, exact = manufactured(n, variable)
        errors.append(error(final(field, exact(0).truncate(1), 0.2, 0.05, sd.IMEX(2, 1e-4)), exact(0.2)))
    assert errors[1] < 1.1 * errors[0] < 2e-3


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [sd.TensorTrain, sd.Tucker, sd.TreeTensor])
@pytest.mark.parametrize("order", [1, 2])
def test_trees_with_a_mixed_derivative_and_a_coefficient(kind, order):
    x, first, second = grid(6), derivative(6), derivative(6, 2)
    stiff = sum(sd.Kronecker({k: second}) for k in range(3)) + 1.5 * sd.Kronecker({0: first, 2: first})
    field = sd.Implicit(stiff - 30 * sd.Hadamard(kind.product([x, x, 1 - x]))) + sd.Kronecker({1: first})
    y0 = kind.product([x * (1 - x)] * 3)
    found = final(field, y0, 0.02, 0.004, sd.IMEX(order))
    assert error(found, dense_solution(field, y0, 0.02)) < (0.05, 1e-3)[order - 1]


@pytest.mark.thorough
def test_a_mass_matrix_weights_and_two_streams():
    n, x = 20, grid(20)
    mass = scipy.sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(n, n))
    operator = sd.Inverse(mass) @ derivative(n, 2)
    field = sd.Linear(operator) + sd.Linear(None, operator) + sd.Linear(derivative(n), derivative(n))
    y0 = outer(x * (1 - x), torch.sin(math.pi * x), weights=(mass, 1 + x))
    one, two = (final(field, y0, 0.02, 0.004, sd.IMEX(2, devices=devices)) for devices in (None, "cpu"))
    assert error(one.dense(), dense_solution(field, y0, 0.02)) < 5e-4 and error(one, two) < 1e-12


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, C128])
def test_each_dtype(dtype):
    field, y0 = anisotropic(10), bump(10).to(dtype)
    found = final(field, y0 * (1j if dtype.is_complex else 1), 0.01, 0.002, sd.IMEX(2)) * (
        -1j if dtype.is_complex else 1
    )
    assert found.dtype == dtype and error(found.dense().to(C128), dense_solution(field, bump(10), 0.01).to(C128)) < 3e-3


def test_mass_is_conserved_at_a_coarse_tolerance():
    ones, laplacian = torch.ones(24, dtype=F64), sd.Stencil.derivative(24, 1.0, 2, boundary="neumann")
    drift = sd.Linear(sd.Stencil.derivative(24, 1.0), grid(24))
    field = sd.Implicit(sd.Linear(laplacian, 1 + grid(24)) + sd.Linear(None, laplacian)) + drift
    y = final(field, bump(24), 0.02, 0.005, sd.IMEX(3, 1.0, conserve=(ones, ones)))
    assert float(y.dense().sum() / bump(24).dense().sum()) == pytest.approx(1, abs=1e-13)


def relaxation(rate, factor=1.0):
    ones = torch.ones(8, dtype=F64)
    return sd.Relaxation(lambda t, mean, rows: outer(factor * mean, ones), ones / 8, rate)


@pytest.mark.thorough
@pytest.mark.parametrize("rate", [1.0, 1e9, lambda t: 1e9 * (1 + t)])
def test_a_relaxation_beside_an_implicit_diffusion(rate):
    y0, a = random_state(10, 8, 2), 0.01 * derivative(10, 2)
    mean = y0.dense().mean(1, keepdim=True)
    exact = torch.matrix_exp(0.2 * a.dense()) @ (mean + (math.exp(-0.2) if rate == 1 else 0) * (y0.dense() - mean))
    assert error(final(sd.Implicit(sd.Linear(a)) + relaxation(rate), y0, 0.2, 0.02, sd.IMEX(2)), exact) < 2e-4


def test_a_relaxation_whose_rate_varies_in_space():
    y0, rates = random_state(10, 8, 2), torch.logspace(-1, 7, 10, dtype=F64)
    mean = y0.dense().mean(1, keepdim=True)
    found = final(sd.Linear(rates) @ relaxation(1), y0, 1, 0.05, sd.IMEX(2))
    assert error(found, mean + torch.exp(-rates)[:, None] * (y0.dense() - mean)) < 1e-4


@pytest.mark.parametrize(
    ("field", "words"),
    [
        (sd.Implicit(sd.Polynomial([0, 0, 1])), "Implicit holds Polynomial"),
        (relaxation(1e3) + sd.Implicit(sd.Linear(None, derivative(8))), "changes? its moments"),
        (relaxation(1e3, 1.1), "changes the moments"),
    ],
)
def test_what_it_cannot_solve_is_refused(field, words):
    with pytest.raises(ValueError, match=words):
        final(field, random_state(10, 8, 2), 0.1, 0.1, sd.IMEX())


@pytest.mark.parametrize(
    ("field", "words"),
    [
        (sd.Implicit(sd.Linear(derivative(10, 2))) - 300 * sd.Linear(None, 1 + grid(8)), "too stiff"),
        (sd.Implicit(sd.Linear(None, derivative(8, 2))) + sd.Linear(derivative(10, 2)), "too stiff"),
        (sd.Linear(derivative(10, 2)) + 500 * sd.Linear(), "grows"),
        (1e3 * sd.Linear(None, torch.tensor([[0.0, 1], [-1, 0]], dtype=F64).kron(torch.eye(4))), "turns"),
    ],
)
def test_a_step_that_does_not_resolve_the_field_is_reported(field, words):
    with pytest.warns(sd.StabilityWarning, match=words):
        final(field, random_state(10, 8, 8), 0.15, 0.05, sd.IMEX())


def test_a_solve_that_does_not_converge_keeps_the_last_good_state(monkeypatch):
    class Break(sd.Callback):
        def on_step(self, run):
            monkeypatch.setattr(implicit, "gmres", lambda *given, cycles: (given[3], torch.tensor(False)))

    with pytest.raises(sd.IntegrationError, match="does not converge") as caught:
        sd.solve(anisotropic(10), bump(10), [0, 0.01], 0.002, sd.IMEX(), [Break()])
    assert error(caught.value.solution.states[-1], dense_solution(anisotropic(10), bump(10), 0.002)) < 6e-3


@pytest.mark.thorough
def test_an_ensemble_goes_on_without_a_member_that_fails():
    def rates(t):
        return torch.tensor([1.0, math.nan if t > 0.005 else 2.0, 3.0], dtype=F64)[:, None, None]

    with pytest.warns(RuntimeWarning, match="frozen"):
        found = sd.solve(rates * anisotropic(10), bump(10).expand(3), [0, 0.01], 0.001, sd.IMEX())
    assert [x["member"] for x in found.stats["failures"]] == [1]
    assert error(found.states[-1][2], dense_solution(3 * anisotropic(10), bump(10), 0.01)) < 2e-3


@pytest.mark.thorough
def test_step_control_a_system_and_a_resume(tmp_path):
    system = sd.System(u=lambda t, y: y["speed"] * anisotropic(10), speed=lambda t, y: 100 + 0 * y["speed"])
    y0, path, control = {"u": bump(10), "speed": torch.ones((), dtype=F64)}, tmp_path / "run", sd.AdaptiveStep(1e-3)
    whole = sd.solve(system, y0, [0, 0.005, 0.01], control, sd.IMEX(2, 1e-3)).states[-1]["u"]
    assert error(whole, dense_solution(anisotropic(10), bump(10), 0.015)) < 3e-3
    runs = [sd.solve(system, y0, [0, 0.005, 0.01][:k], 0.005, sd.IMEX(), [sd.Checkpoint(path)]) for k in (3, 2)]
    resumed = sd.solve(system, y0, [0, 0.005, 0.01], 0.005, sd.IMEX(), resume=path)
    assert torch.equal(resumed.states[-1]["u"].dense(), runs[0].states[-1]["u"].dense())


@pytest.mark.sampled
@pytest.mark.parametrize("n", [6, 40])
def test_the_gradient_is_that_of_differences(n):
    def loss(p):
        stiff = sd.Linear(derivative(n, 2), 1 + p[0] * grid(n)) + p[1] * sd.Linear(None, derivative(n, 2))
        field = sd.Implicit(stiff) + p[2] * sd.Polynomial([0, 0, 5])
        return (final(field, bump(n), 0.01, 0.005, sd.IMEX(2, 1e-7)).dense() * grid(n)).square().sum()

    p = torch.tensor([0.5, 1.0, 2.0], dtype=F64, requires_grad=True)
    (found,) = torch.autograd.grad(loss(p), p)
    with torch.no_grad():
        expected = torch.stack([(loss(p + h) - loss(p - h)) / 2e-3 for h in 1e-3 * torch.eye(3, dtype=F64)])
    assert torch.allclose(found, expected, rtol=1e-4)


@pytest.mark.slow
@settings(max_examples=16)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_a_stiff_random_field_is_right_or_reported(seed, train, implicitly):
    rng, shape = np.random.default_rng(seed), (4, 3, 4) if train else (8, 6)
    scale, last = 10 ** rng.uniform(0, 3), len(shape) - 1
    symmetric = [(x + x.mT) / 4 for x in (randn(n, n, seed=seed + n) for n in shape)]
    field = scale * sum(sd.Kronecker({k: derivative(n, 2)}) * 0.05 for k, n in enumerate(shape))
    field = field + scale * rng.uniform(-0.09, 0.09) * sd.Kronecker(
        {0: derivative(shape[0]), last: derivative(shape[-1])}
    )
    field = field + rng.uniform(0, 3) * sd.Kronecker({0: symmetric[0], 1: symmetric[1]})
    field = field + sd.Polynomial([1, 0, 0, -(10 ** rng.uniform(-1, 3))])
    start = randn(*shape, seed=seed)
    y0 = sd.TensorTrain.from_dense(start) if train else sd.LowRank.from_dense(start, 6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = final(field, y0, 0.1, 0.01, sd.IMEX(2) if implicitly else sd.BUG(substeps=sd.Exponential()))
        except sd.IntegrationError:
            return
    assert caught or error(found, dense_solution(field, y0, 0.1)) < 0.05
