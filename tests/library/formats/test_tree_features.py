"""Nonlinear terms, conservation, operators and measurements on trees, against closed forms and dense tensors."""

import functools
import math
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sdlra as sd
from sdlra_problems import Heisenberg, Weibel
from tests.helpers import C128, F64, error, final, randn, random_state
from tests.trees import SHAPES, coupling, random_tree
from torch_sdlra.formats.tree import values
from torch_sdlra.states.trees import isometries

KINDS = [sd.TensorTrain, sd.Tucker, sd.TreeTensor]
X, Z, ONE = (
    torch.tensor([[0, 1], [1, 0]], dtype=F64),
    torch.tensor([[1, 0], [0, -1]], dtype=F64),
    torch.eye(2, dtype=F64),
)


def along(matrix, x, mode):
    return torch.tensordot(matrix.to(x), x, ([1], [mode])).movedim(0, mode)


@pytest.mark.thorough
def test_a_nonlinear_term_on_a_huge_train_meets_its_closed_form():
    x = torch.linspace(0, 1, 32, dtype=F64)
    y0 = sd.TensorTrain.from_function(lambda *i: sum(x[k] for k in i) / 8, [32] * 8, 6)
    y = final(sd.Pointwise(lambda u: torch.exp(-u)), y0, 0.1, 0.02, sd.KSL(2))
    i = torch.randint(32, (8, 500), generator=torch.Generator().manual_seed(0))
    assert (y.entries(*i) - (x[i].mean(0).exp() + 0.1).log()).abs().max() < 1e-5


@pytest.mark.sampled
@pytest.mark.parametrize("integrator", [sd.KSL(2), sd.IMEX(2, 1e-7)], ids=["KSL", "IMEX"])
@pytest.mark.parametrize("kind", KINDS)
def test_held_terms_agree_with_the_dense_ones(monkeypatch, kind, integrator):
    start, shift = randn(3, 4, 3) / 2, sd.Kronecker({1: randn(4, 4, seed=1) / 2})
    field = shift @ sd.Polynomial([1, 0, -1]) + shift * sd.Pointwise(torch.cos)
    field = field + torch.cos * sd.Pointwise(lambda a, b: a / (1 + b * b), of=[shift, sd.Kronecker({})])
    exact = final(field, kind.from_dense(start), 0.04, 0.02, sd.KSL(2))
    monkeypatch.setattr(values, "LARGEST_DENSE", 0)
    assert (
        error(final(field, kind.from_dense(start), 0.04, 0.02, integrator).dense() - start, exact.dense() - start)
        < 1e-3
    )


@pytest.mark.thorough
def test_a_held_term_has_its_gradient_and_refines_a_long_step(monkeypatch):
    monkeypatch.setattr(values, "LARGEST_DENSE", 0)
    rate, ones = (
        torch.tensor(5.0, dtype=F64, requires_grad=True),
        sd.TensorTrain.product([torch.ones(2, dtype=F64)] * 3),
    )
    value = final(rate * sd.Polynomial([0, 0, -1]), ones, 0.4, 0.4).entries(0, 0, 0)
    assert value.item() == pytest.approx(1 / 3, rel=1e-2)
    assert torch.autograd.grad(value, rate)[0].item() == pytest.approx(-0.4 / 9, rel=2e-2)


@pytest.mark.parametrize("integrator", [sd.AugmentedBUG, functools.partial(sd.IMEX, 2)], ids=["BUG", "IMEX"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_tree_keeps_two_functionals_under_a_loose_tolerance(kind, integrator):
    one, sign = torch.ones(6, dtype=F64), torch.tensor([1, -1] * 3, dtype=F64)
    hop = sd.Stencil(6, [1, 0, -2, 0, 1])
    field = sum(sd.Kronecker({k: hop, (k + 1) % 4: randn(6, seed=k).abs()}) for k in range(4))
    weights, y0 = [kind.product([x] * 4) for x in (one, sign)], kind.from_dense(randn(6, 6, 6, 6).exp(), 2)
    y = final(field, y0, 0.1, 0.05, integrator(0.5, conserve=weights))
    assert all(abs(w.inner(y - y0)) < 1e-13 * w.norm() * y0.norm() for w in weights)


def test_each_unknown_keeps_its_own_functionals():
    one, field = torch.ones(9, dtype=F64), sd.Linear(sd.Stencil.derivative(9, 1.0), randn(9))
    y0 = {"f": random_state(9, 9, 2), "g": random_state(9, 9, 3), "x": 0.0}
    system = sd.System(f=field, g=field, x=lambda t, y: 1.0)
    y = final(system, y0, 0.1, 0.02, sd.AugmentedBUG(1.0, conserve={"g": [(one, one)]}))
    assert abs((y["g"] - y0["g"]).dense().sum()) < 1e-13 < 1e-6 < abs((y["f"] - y0["f"]).dense().sum())
    with pytest.raises(ValueError, match="low-rank unknowns"):
        final(system, y0, 0.1, 0.02, sd.AugmentedBUG(conserve=(one, one)))


def test_weibel_keeps_its_mass():
    problem = Weibel(16, (12, 12))
    y0 = problem.initial_state(4)
    ones = tuple(torch.ones(n, dtype=F64) for n in y0["f"].shape)
    y = final(problem.field, y0, 2, 0.1, sd.AugmentedBUG(1e-2, conserve=ones))
    assert abs(y["f"].dense().sum() / y0["f"].dense().sum() - 1) < 1e-12


@pytest.mark.parametrize("kind", [sd.LowRank, *KINDS])
def test_from_function_chooses_the_ranks(kind):
    shape = (60, 50) if kind is sd.LowRank else (9, 8, 7, 9)
    exact = 1 / (1 + sum(torch.meshgrid(*(torch.arange(n, dtype=F64) for n in shape), indexing="ij")))
    loose, tight = (kind.from_function(lambda *i: 1 / (1 + sum(i).double()), shape, tol=x) for x in (1e-3, 1e-8))
    assert loose.rank < tight.rank and error(loose, exact) < 2e-3 and error(tight, exact) < 2e-8
    assert 0.3 < loose.estimated_error / error(loose, exact) < 3
    with pytest.warns(sd.ConvergenceWarning, match="raise tol"):
        kind.from_function(lambda *i: 1 / (1 + sum(i).double()), shape, 2, tol=1e-8)


def test_from_function_finds_a_peak_or_says_that_it_saw_none():
    x = torch.linspace(-1, 1, 32, dtype=F64)
    for profile in ((1 - (x / 0.3) ** 2).clamp_min(0), torch.exp(-50 * (x - 0.1) ** 2)):
        y = sd.TensorTrain.from_function(lambda *i, p=profile: math.prod(p[k] for k in i), [32] * 12, 2)
        exact = sd.TensorTrain.product([profile] * 12)
        assert y.distance(exact) < 1e-10 * exact.norm() and y.estimated_error < 1e-8
    with pytest.warns(sd.ConvergenceWarning, match="zero"):
        sd.TensorTrain.from_function(lambda *i: math.prod(i[k] == k for k in range(9)).double(), [32] * 9, 2)


def ising(sites):
    core = torch.zeros(3, 2, 2, 3, dtype=F64)
    core[0, ..., 0], core[2, ..., 2], core[0, ..., 1], core[1, ..., 2], core[0, ..., 2] = ONE, ONE, -Z, Z, -X
    return sd.TrainOperator([core[:1], *[core] * (sites - 2), core[..., 2:]])


@pytest.mark.parametrize("sites", [2, 4])
def test_a_train_operator_is_its_sum_of_products(sites):
    cores = [randn(1 if k == 0 else 2, 3, 3, 1 if k == sites - 1 else 2, seed=k) / 2 for k in range(sites)]
    matrix = functools.reduce(lambda a, b: torch.einsum("aijb,bklc->aikjlc", a, b).flatten(3, 4).flatten(1, 2), cores)
    start, other = randn(*[3] * sites), randn(3, 3, seed=9)
    field, y0 = sd.TrainOperator(cores) @ sd.Kronecker({0: other}), sd.TensorTrain.from_dense(start)
    matrix = matrix[0, ..., 0] @ torch.kron(other, torch.eye(3 ** (sites - 1), dtype=F64))
    assert error(field(0, y0), (matrix @ start.flatten()).view_as(start)) < 1e-12 > error(field(0, start), field(0, y0))
    exact = (torch.matrix_exp(0.05 * matrix) @ start.flatten()).view_as(start)
    for integrator in (sd.KSL(2), sd.KSL(2, substeps=sd.Exponential()), sd.IMEX(3, 1e-8)):
        assert error(final(field, y0, 0.05, 0.025, integrator), exact) < 1e-5


@pytest.mark.parametrize(
    ("sites", "energy", "end"), [(10, -12.38149, 8), pytest.param(32, -40.3843132, 20, marks=pytest.mark.slow)]
)
def test_imaginary_time_reaches_the_ground_state(sites, energy, end):
    y0 = sd.TensorTrain.product([torch.ones(2, dtype=F64)] * sites).truncate(16)
    solution = sd.solve(-ising(sites), y0, [0, end], 0.2, sd.KSL(2, substeps=sd.Exponential()), normalize=True)
    y = solution.states[-1]
    assert y.norm().item() == pytest.approx(1) and sd.expectation(ising(sites), y).item() == pytest.approx(
        energy, abs=1e-5
    )
    assert sites > 10 or y.entropy()[4].item() == pytest.approx(0.3790524, abs=1e-4)


@pytest.mark.thorough
def test_the_logarithm_of_the_norm_survives_a_resume(tmp_path):
    y0, field = random_state(5, 4, 2).expand(2), 50 * sd.Linear()
    sd.solve(field, y0, [0, 1], 0.1, None, [sd.Checkpoint(tmp_path / "c")], normalize=True)
    solution = sd.solve(field, y0, [0, 1, 20], 0.1, normalize=True, resume=tmp_path / "c")
    assert solution.stats["log_norm"] == pytest.approx((1000 + y0.norm().log()).tolist(), rel=1e-6)
    assert error(solution.states[-1][0], y0[0] / y0[0].norm()) < 1e-10


@settings(max_examples=9)
@given(st.integers(0, 10**6), st.sampled_from(KINDS))
def test_measurements_are_those_of_the_dense_tensor(seed, kind):
    dense = randn(*[3] * 5, seed=seed) + 1j * randn(*[3] * 5, seed=seed + 1)
    y, a, b = kind.from_dense(dense), randn(3, 3, seed=seed + 2), randn(3, 3, seed=seed + 3).to(C128) * 1j

    def mean(image):
        return (dense.conj() * image).sum() / dense.norm() ** 2

    pairs = [[mean(along(a, along(b, dense, j), i)) for j in range(5)] for i in range(5)]
    assert error(y.correlations(a, b), torch.tensor(pairs)) < 1e-12
    assert error(y.local(a), torch.stack([mean(along(a, dense, i)) for i in range(5)])) < 1e-12
    assert error(y.marginal([3, 1]), dense.sum((0, 2, 4))) < 1e-12 > error(y.marginal(2), dense.sum((0, 1, 3, 4)))


@pytest.mark.parametrize("squared", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_draws_have_the_distribution_of_the_entries(kind, squared):
    dense, count = randn(2, 3, 2, 2) if squared else randn(2, 3, 2, 2).exp(), 40000
    drawn = kind.from_dense(dense).draw(count, torch.Generator().manual_seed(0), squared=squared)
    expected = count * dense ** (1 + squared) / (dense ** (1 + squared)).sum()
    found = torch.zeros_like(dense).index_put_(tuple(drawn.mT), dense.new_ones(()), accumulate=True)
    assert ((found - expected) ** 2 / expected).sum() < 55  # χ² with 23 degrees of freedom


def test_many_terms_are_split_into_networks_that_add_up():
    terms = [sd.Kronecker({k: randn(2, 2, seed=4 * j + k) for k in range(4)}) for j in range(300)]
    start = randn(2, 2, 2, 2)
    assert (
        error(sd.expectation(sum(terms), sd.TensorTrain.from_dense(start)), (start * sum(terms)(0, start)).sum())
        < 1e-12
    )


@pytest.mark.parametrize("name", SHAPES)
@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([F64, C128]))
def test_the_value_of_many_product_terms_is_the_dense_one(name, seed, dtype):
    y = random_tree(name, 2, seed, dtype)
    field = coupling(seed, dtype) + torch.cos * coupling(seed + 1, dtype) + sd.Source(y) + 2 * sd.Kronecker({})
    assert error(field(0.3, y, tol=1e-13).dense(), field(0.3, y.dense())) < 1e-11


def test_the_value_of_local_terms_takes_one_truncation():
    problem = Heisenberg(12)
    y = sd.TensorTrain.from_dense(randn(*[2] * 12, dtype=C128), 4)
    with mock.patch.object(isometries, "truncated", side_effect=isometries.truncated) as truncated:
        value = problem.field(0.0, y, tol=1e-12)
    assert truncated.call_count == 1 and error(value.dense(), problem.field(0.0, y.dense())) < 1e-11
