"""The midpoint and the parallel integrator, `check_field` and `Linear` on trees."""

import math

import pytest
import torch

import torch_sdlra as sd
from sdlra_problems import LandauDamping, Weibel
from tests.helpers import C128, F64, error, final, randn
from tests.trees import SHAPE, SHAPES, coupling, dense_solve, from_dense, random_tree, with_exact_rank


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::torch_sdlra.RankWarning")
@pytest.mark.parametrize(("kind", "order"), [(sd.MidpointBUG, 2), (sd.ParallelBUG, 1)])
@pytest.mark.parametrize("name", SHAPES)
def test_the_order_at_a_rank_far_below_the_full_one(name, kind, order):
    field, y0 = with_exact_rank(name, C128)
    exact = dense_solve(field, y0, 0.2)
    coarse, fine = (error(final(field, y0, 0.2, dt, kind(1e-10, 2)), exact) for dt in (0.05, 0.025))
    if (name, kind) == ("tucker", sd.MidpointBUG):  # Its wide bases hold the factors, which are linear in t, exactly.
        assert coarse < 1e-7
    else:
        assert math.log2(coarse / fine) > order - 0.25 and fine < 1e-2


@pytest.mark.sampled
@pytest.mark.parametrize("kind", [sd.MidpointBUG, sd.ParallelBUG])
@pytest.mark.parametrize("name", SHAPES)
def test_the_rank_grows_from_a_product_state(name, kind):
    field, y0 = coupling(), random_tree(name, 1)
    y = final(field, y0, 0.1, 0.01, kind(1e-4))
    assert y.rank > 2 and error(y, dense_solve(field, y0, 0.1)) < (2e-4 if kind is sd.MidpointBUG else 5e-3)


@pytest.mark.sampled
@pytest.mark.parametrize("kind", [sd.MidpointBUG, sd.ParallelBUG, sd.AugmentedBUG, sd.IMEX])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", SHAPES)
def test_a_conserved_sum_survives_a_coarse_truncation(name, weighted, kind):
    weights = [1 + randn(n, seed=n).abs() for n in SHAPE] if weighted else None
    field = sum(
        sd.Kronecker({k: sd.Stencil(SHAPE[k], [1.0, -2, 1]), k + 1: randn(SHAPE[k + 1]).abs()}) for k in range(4)
    )
    y0 = from_dense(name, randn(*SHAPE).abs(), 2, weights=weights)
    ones = torch.ones(SHAPE, dtype=F64)
    for mode, w in enumerate(weights or ()):
        ones = ones / w.view(-1, *[1] * (4 - mode))
    y = final(field, y0, 0.1, 0.05, kind(tol=0.1, conserve=from_dense(name, ones, 1)))
    assert error(y, y0) > 1e-3 and abs(y.dense().sum() / y0.dense().sum() - 1) < 1e-12


@pytest.mark.parametrize("kind", [sd.TensorTrain, sd.Tucker])
def test_the_field_of_a_matrix_runs_on_a_tree(kind):
    problem = LandauDamping((6, 4), (8, 8))
    y0 = kind.from_dense(problem.initial_state(1).dense().view(6, 4, 8, 8), 8)
    exact = problem.full_solution([0, 0.1])
    change = final(problem.field, y0, 0.1, 0.025, sd.KSL(2)).dense().view(24, 64) - exact[0]
    assert error(change, exact[1] - exact[0]) < 1e-3


def test_sums_and_products_of_axes_act_along_the_modes():
    a, b, c, x = randn(3, 3), randn(4, 4, seed=1), randn(5, 5, seed=2), randn(2, 3, 4, 5)
    first, second = sd.Axis(b, (4, 5), 0), sd.Axis(c, (4, 5), 1)
    term = sd.Linear(sd.Axis(a, (2, 3), 1), first @ (second - 2 * sd.Axis(b.mT, (4, 5), 0)))
    for field in (term, term @ sd.Polynomial([0, 0, 1])):
        assert error(field(0.0, sd.TensorTrain.from_dense(x)), field(0.0, x.view(6, 20)).view(x.shape)) < 1e-12
    with pytest.raises(ValueError, match=r"grid \(2, 3\), unlike the first modes"):
        sd.solve(term, sd.TensorTrain.from_dense(randn(7, 3, 4, 5)), [0, 1], 0.1)


class Flawed(sd.Operator):
    """It mixes the columns of its block."""

    def action(self, like):
        return lambda block: block + 1e-3 * block.mean(-1, keepdim=True)


@pytest.mark.thorough
@pytest.mark.parametrize("name", SHAPES)
def test_check_field_passes_right_terms_and_names_a_wrong_one(name):
    y = random_tree(name, 2, dtype=C128)
    field = coupling(dtype=C128) + sd.Hadamard(y) + torch.cos * sd.Source(y) + sd.Pointwise(torch.sin)
    sd.check_field(field + (lambda t, x: x.flip(0)), y)
    sd.check_field(randn(2, 1, 1) * sd.Hadamard(y), y.expand(2))
    with pytest.raises(ValueError, match="of Kronecker differs from forward"):
        sd.check_field(field + sd.Kronecker({2: Flawed(10)}), y)
    with pytest.raises(ValueError, match="entry by entry"):
        sd.check_field(sd.Pointwise(lambda x: x - x.mean()), y)


def test_check_field_takes_a_system_and_two_modes():
    problem = Weibel(6, (4, 4))
    sd.check_field(problem.field, problem.initial_state(3))
    for y in (pair := sd.Tucker.from_dense(randn(5, 4), 2), pair.expand(2)):
        sd.check_field(sd.Linear(randn(5, 5), None), y)
    with pytest.raises(ValueError, match="differs from forward"):
        sd.check_field(sd.System(u=sd.Linear(Flawed(5), None)), {"u": pair})


def test_a_function_that_couples_entries_is_refused_on_a_large_tree():
    y0 = sd.TensorTrain.product([torch.linspace(1, 2, 16, dtype=F64)] * 6)
    with pytest.raises(ValueError, match="entry by entry"):
        sd.solve(sd.Pointwise(lambda x: x - x.mean()), y0, [0, 1], 0.1)
