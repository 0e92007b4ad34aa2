"""Ensembles of trees against their members, and weighted trees against dense arithmetic."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sdlra as sd
from sdlra_problems import LandauDamping
from tests.helpers import C128, F64, error, final, randn
from tests.trees import SHAPE, SHAPES, coupling, dense_solve, from_dense, random_tree

names = st.sampled_from(list(SHAPES))


def weights(seed=0):
    mass = torch.eye(10, dtype=F64) + 0.3 * torch.diag(torch.ones(9, dtype=F64), 1)
    return [randn(5, seed=seed).exp(), None, (mass.mT @ mass).to_sparse(), randn(3, seed=seed + 1).exp(), None]


def scaled(x, given):
    for mode, w in enumerate(given):
        if w is not None:
            root = w.sqrt().diag() if w.ndim == 1 else torch.linalg.cholesky(w.to_dense()).mT
            x = torch.tensordot(root.to(x.dtype), x, ([1], [mode])).movedim(0, mode)
    return x


@settings(max_examples=15)
@given(name=names, seed=st.integers(0, 99), dtype=st.sampled_from([F64, C128]))
def test_a_weighted_tree_measures_as_the_scaled_array(name, seed, dtype):
    a, b, w = randn(*SHAPE, seed=seed, dtype=dtype), randn(*SHAPE, seed=seed + 1, dtype=dtype), weights(seed)
    y, z, plain = from_dense(name, a, weights=w), from_dense(name, b), from_dense(name, scaled(a, w))
    term = sd.Kronecker({0: randn(5, 5, dtype=dtype), 2: randn(10, 10, dtype=dtype)})
    assert error(y.dense(), a) < 1e-12 and error(term(0.0, y).dense(), term(0.0, a)) < 1e-11
    assert torch.allclose(y.norm(), scaled(a, w).norm()) and torch.equal(y.weights[0], w[0])
    assert torch.allclose(z.inner(y), (scaled(b, w).conj() * scaled(a, w)).sum())
    for gap in (y.distance(b), z.distance(y), (2 * (y - z)).norm() / 2):
        assert torch.allclose(gap, scaled(a - b, w).norm())
    assert all(map(torch.allclose, y.singular_values(), plain.singular_values()))
    for cut in (y.truncate(2), from_dense(name, a, 2, weights=w)):
        assert cut.distance(y) <= 1.02 * plain.truncate(2).distance(plain)
    assert torch.allclose(sd.expectation(term, y), (scaled(a, w).conj() * scaled(term(0.0, a), w)).sum())
    assert torch.allclose(y.marginal([0, 2]).norm(), scaled(a.sum((1, 3, 4)), [w[0], w[2]]).norm())


def test_local_values_are_taken_in_the_weights():
    x, w, a = randn(3, 3, 3), [randn(3).exp(), None, randn(3, seed=1).exp()], randn(3, 3, seed=2)
    y = sd.TensorTrain.from_dense(x, weights=w)
    values = [sd.expectation(sd.Kronecker(own), y) / y.norm() ** 2 for own in ({0: a}, {0: a, 2: a})]
    assert torch.allclose(torch.stack([y.local(a)[0], y.correlations(a)[0, 2]]), torch.stack(values))


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [sd.RungeKutta(), sd.Exponential()], ids=repr)
@pytest.mark.parametrize("name", SHAPES)
def test_a_weighted_run_keeps_the_norm_that_the_equation_keeps(name, solver):
    w = weights()
    skew = {k: w[k].to_dense() if k == 2 else w[k].diag() for k in (0, 2)}
    skew = {k: torch.linalg.solve(x, randn(*x.shape) - randn(*x.shape).mT) for k, x in skew.items()}
    field = sd.Kronecker({0: skew[0], 1: randn(4)}) + sd.Kronecker({2: skew[2], 3: randn(3)})
    a = random_tree(name, 2).dense()
    y0, plain = from_dense(name, a, 2, weights=w), from_dense(name, a, 2)
    y, other = (final(field, x, 0.3, 0.1, sd.KSL(substeps=solver)).dense() for x in (y0, plain))
    assert abs(scaled(y, w).norm() / y0.norm() - 1) < 1e-6 < 1e-4 < abs(scaled(other, w).norm() / y0.norm() - 1)


def test_a_relaxation_is_implicit_on_a_weighted_tree():
    ones, x = torch.ones(4, dtype=F64), randn(3, 2, 4)
    field = sd.Relaxation(lambda t, m, rows: sd.LowRank(m[:, None], [[0.25]], ones[:, None]), ones, 1e8)
    y = final(field, sd.TensorTrain.from_dense(x, weights=[randn(n).exp() for n in x.shape]), 1, 0.5, sd.IMEX())
    assert error(y.dense(), x.mean(-1, keepdim=True).expand_as(x)) < 1e-6


@pytest.mark.thorough
@settings(max_examples=10)
@given(name=names, seed=st.integers(0, 99), batch=st.sampled_from([(2,), (1,), (2, 1), (1, 3)]))
def test_each_method_of_an_ensemble_is_that_of_its_members(name, seed, batch):
    members = [random_tree(name, 1 + k % 2, seed + k) for k in range(math.prod(batch))]
    y = type(members[0]).stack(members).map(lambda x: x.view(*batch, *x.shape[1:]))
    other, dense, last = random_tree(name, 2, 200), randn(*SHAPE), members[-1]
    assert (y.batch, y.shape, y.ndim) == (batch, (*batch, *SHAPE), 5)
    for method in (
        lambda x: x.dense(),
        lambda x: x.norm(),
        lambda x: other.inner(x),
        lambda x: x.distance(other) + x.distance(dense) + other.distance(x),
        lambda x: (-x / 2 + other * x).truncate(tol=1e-9).dense(),
        lambda x: x.entries(0, 1, [2, 3], 0, 1),
        lambda x: x.along({1: randn(2, 4)}).marginal([1, 2]).dense(),
        lambda x: x.entropy(),
        lambda x: x.sample(),
        lambda x: sd.expectation(coupling(), x),
        lambda x: coupling()(0.0, x).dense(),
    ):
        assert torch.allclose(method(y)[(-1,) * len(batch)], method(last), atol=1e-10)
    numbers = randn(*batch, 1, 1)
    assert torch.allclose((numbers * y).norm(), numbers.abs()[..., 0, 0])


def test_leading_dimensions_of_the_tensors_make_an_ensemble():
    y = sd.TensorTrain([randn(4, 1, 3, 2), randn(2, 5, 2), randn(2, 3, 1)])
    assert y.shape == (4, 3, 5, 3) and y[1:].batch == (3,) and y.expand(2, 4).batch == (2, 4)
    with pytest.raises(ValueError, match="leading dimensions"):
        sd.Tucker(randn(3, 2, 2), [randn(4, 5, 2), randn(5, 2)])
    torch.testing.assert_close(y[0, 1], y.dense()[0, 1])
    with pytest.raises(ValueError, match="batch dimensions"):
        sd.solve((lambda t: randn(4, 1, 1)) * sd.Kronecker({}), y[0], [0, 1], 0.1)


def field_with(rate, diagonal, matrix, held):
    """Each kind of data that can differ among members."""
    return (
        rate * sd.Kronecker({0: sd.Diagonal(diagonal), 1: sd.Dense(matrix) @ sd.Stencil(2, [1.0, 2, 0])})
        + (lambda t: rate * t) * sd.Source(held)
        + sd.Hadamard(lambda t: held * float(t))
        + sd.Kronecker({1: lambda t: sd.Dense(matrix * t), 0: sd.Inverse(sd.Diagonal(diagonal + 5))})
        + sd.Pointwise(lambda x: (rate * x).sin())
        + sd.Dependent(lambda t, y: sd.Hadamard(y.truncate(4)), lambda y, lag: y)
        + sd.SelfConsistent(lambda t, m, rows: rate * m[..., None, :], randn(2), [sd.Dense(matrix)])
    )


@pytest.mark.thorough
@pytest.mark.parametrize("integrator", [sd.KSL(2), sd.AugmentedBUG(1e-9), sd.IMEX(2, 1e-9)], ids=type)
@pytest.mark.parametrize("shape", [(3, 2, 2), (3, 2)])
def test_each_member_runs_with_its_own_data(shape, integrator):
    def tree(seed):
        return sd.TensorTrain.from_dense(randn(*shape, seed=seed), 4)

    rates, diagonals, matrices, held = randn(3, 1, 1), randn(3, 3), randn(3, 2, 2), [tree(k) for k in range(3)]
    y = final(
        field_with(rates, diagonals, matrices, sd.TensorTrain.stack(held)), tree(9).expand(3), 0.04, 0.02, integrator
    )
    for k in (0, 2):
        alone = final(field_with(rates[k, 0, 0], diagonals[k], matrices[k], held[k]), tree(9), 0.04, 0.02, integrator)
        assert error(y[k], alone) < 1e-8 < 1e-3 < error(y[1], alone)


def test_a_member_that_blows_up_is_frozen():
    y0 = sd.Tucker.product([torch.ones(3, dtype=F64)] * 3)
    field = torch.tensor([-1.0, 50.0], dtype=F64).view(2, 1, 1) * sd.Polynomial([0, 0, 1])
    with pytest.warns(RuntimeWarning, match=r"members \[1\]"):
        solution = sd.solve(field, y0.expand(2), [0, 1], 0.05)
    assert error(solution.states[-1][0], y0 / 2) < 1e-6


def starts():
    weighted = from_dense("train", random_tree("train", 2).dense(), 2, weights=weights())
    pair = sd.TensorTrain.stack([random_tree("train", 1), random_tree("train", 2)])
    return {"weighted": weighted, "ensemble": pair, "both": weighted.expand(2)}


@pytest.mark.sampled
@pytest.mark.parametrize("integrator", [sd.KSL(), sd.AugmentedBUG(0.1)], ids=type)
@pytest.mark.parametrize("start", starts())
def test_a_run_is_stored_logged_and_resumed_bit_for_bit(start, integrator, tmp_path):
    y0, times, path = starts()[start], [0, 0.02, 0.04], tmp_path / "checkpoint"
    whole = sd.solve(coupling(), y0, times, 0.02, integrator, [sd.TensorBoardLogger(tmp_path)], normalize=True)
    sd.solve(coupling(), y0, times[:2], 0.02, integrator, [sd.Checkpoint(path)], normalize=True)
    y = sd.solve(coupling(), y0, times, 0.02, integrator, resume=path, normalize=True).states[-1]
    assert all(map(torch.equal, y.parts(), whole.states[-1].parts()))
    assert torch.allclose(sd.load(path).states[-1].norm(), torch.ones((), dtype=F64))
    if start == "weighted":
        with pytest.raises(sd.CheckpointError, match="weights"):
            other = from_dense("train", y0.dense(), 2, weights=weights(5))
            sd.solve(coupling(), other, times, 0.02, integrator, resume=path, normalize=True)


@pytest.mark.thorough
@pytest.mark.parametrize("start", starts())
def test_parareal_step_control_and_gradients(start):
    y0, rate = starts()[start], torch.tensor(1.0, dtype=F64, requires_grad=True)
    field = coupling()
    plain = final(field, y0, 0.07, 0.005, sd.KSL())
    sliced = sd.parareal(field, y0, [0, 0.035, 0.07], 0.005, sd.KSL(), coarse_rank=2).states[-1]
    controlled = final(field, y0, 0.07, sd.AdaptiveStep(1e-5, first_step=0.01), sd.KSL())
    assert max(x.distance(plain).max() for x in (sliced, controlled)) < 1e-2
    for recompute in (False, True):
        y = sd.solve(rate * sd.Kronecker({}), y0, [0, 0.2], 0.1, sd.KSL(), recompute=recompute).states[-1]
        assert torch.autograd.grad(y.norm().sum(), rate)[0].item() == pytest.approx(0.2 * y.norm().sum().item(), 1e-6)


def test_the_plasma_runs_as_an_ensemble_of_trains():
    problem = LandauDamping((6, 6), (8, 8), format="train")
    y0 = problem.initial_state(3)
    y = final(problem.field, sd.TensorTrain.stack([y0, 2 * y0]), 0.02, 0.01, sd.KSL())
    assert error(y[1], final(problem.field, 2 * y0, 0.02, 0.01, sd.KSL())) < 1e-9


def test_a_weighted_run_at_full_rank_is_the_dense_one():
    y0 = from_dense("tucker", randn(*SHAPE), weights=weights())
    assert error(final(coupling(), y0, 0.1, 0.05, sd.KSL()).dense(), dense_solve(coupling(), y0, 0.1)) < 1e-7
