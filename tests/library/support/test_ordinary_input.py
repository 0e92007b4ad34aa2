"""What a new user writes first either works, or is refused with its cure."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import torch_sdlra as sd
from tests.helpers import F64, error, final, randn, random_state


@pytest.mark.parametrize("kind", [sd.AugmentedBUG, sd.MidpointBUG, sd.ParallelBUG])
@pytest.mark.parametrize("sketch", ["auto", "srht", "sparse_sign"])
def test_the_rank_may_grow_thirtyfold_in_one_step(kind, sketch):
    y0, source = random_state(150, 130, 1), random_state(150, 130, 30, seed=1)
    assert error(final(sd.Source(source), y0, 0.1, 0.1, kind(1e-8, sketch=sketch)), y0 + 0.1 * source) < 1e-7


def test_lists_take_the_precision_of_the_tensors_beside_them():
    one, dense = torch.ones(3, 1), torch.ones(3, 3)
    y0, matrix = sd.LowRank(one, [[1.0]], [[1.0]] * 3, weights=([1.0, 2.0, 3.0], None)), (-np.eye(3)).tolist()
    train = sd.TensorTrain([one[None], [[[1.0], [1.0], [1.0]]]])
    assert y0.dtype == train.dtype == torch.float32 and torch.equal(train.dense(), dense)
    for field in (sd.Linear(matrix, None).float(), sd.Polynomial([0.0, -1.0])):
        y = final(field, y0, 0.1, 0.1, sd.AugmentedBUG(conserve=[(one[:, 0], one[:, 0])]))
        assert y.dtype == torch.float32 and error(y, dense * math.exp(-0.1)) < 1e-4
    system = sd.System(u=lambda t, y: -y["a"][0] * sd.Linear(), a=lambda t, y: 0 * y["a"])
    assert error(final(system, {"u": y0, "a": [1.0]}, 0.1, 0.1)["u"], dense * math.exp(-0.1)) < 1e-4


class Noisy(nn.Dropout):
    def forward(self, u):
        return -super().forward(u)


RANDOM = {
    "dense": lambda t, a: torch.randn_like(a),
    "NumPy weight": (lambda t: np.random.rand()) * sd.Linear(),
    "operator": sd.Linear(lambda t: torch.rand(6, dtype=F64), None),
    "dropout": sd.Pointwise(Noisy()),
}


@pytest.mark.parametrize("name", RANDOM)
def test_a_random_field_is_named(name):
    with pytest.warns(RuntimeWarning, match="is random"):
        final(RANDOM[name], random_state(6, 5, 2), 0.1, 0.1, sd.BUG(substeps=sd.Odeint("euler")))
    with pytest.raises(sd.IntegrationError, match="is random"):
        final(RANDOM[name], random_state(6, 5, 2), 0.1, 0.1, sd.BUG(substeps=sd.RungeKutta(1e-10, max_steps=20)))


@pytest.mark.filterwarnings("error")
def test_a_state_with_random_factors_is_not_a_random_value():
    y0 = random_state(6, 5, 2)

    def rotated(t):
        turn = torch.linalg.qr(torch.randn(2, 2, dtype=F64)).Q
        return sd.LowRank(y0.left @ turn, turn.T @ y0.core, y0.right)

    assert error(final(sd.Source(rotated), y0, 1, 0.5), 2 * y0) < 1e-10


@pytest.mark.parametrize(
    ("make", "cure"),
    [
        (lambda: sd.BUG(tol=1e-3), "AugmentedBUG"),
        (lambda: sd.KSL(rank=3), "y0.truncate"),
        (lambda: sd.BUG(order=2), "MidpointBUG"),
        (lambda: random_state(3, 3, 1) + sd.Linear(), "LowRank|Source"),
        (lambda: sd.Linear() - sd.TensorTrain.product([randn(3)] * 3), "Source"),
    ],
)
def test_a_mistake_is_answered_with_its_cure(make, cure):
    with pytest.raises(TypeError, match=cure):
        make()


def test_sums_of_operators_compose_in_chains():
    a, b, x = randn(5, 5), randn(4, 4), randn(5, 4)
    both, once = sd.Linear(a, None) - sd.Linear(None, b), a @ x**2 - x**2 @ b.T
    assert error((both @ both @ sd.Polynomial([0, 0, 1]))(0.0, x), a @ once - once @ b.T) < 1e-13


ADJOINTS = {
    "Dense": lambda p: sd.Dense(nn.Parameter(p[:, None] * randn(6, 6).float())),
    "Diagonal": sd.Diagonal,
    "Sparse": lambda p: sd.Sparse(nn.Parameter(p.diag().roll(1, 0).to_sparse())),
    "Inverse": lambda p: sd.Inverse(sd.Diagonal(p)),
}


@pytest.mark.parametrize("name", ADJOINTS)
def test_an_adjoint_follows_its_operator_through_a_conversion_an_update_and_a_state_dict(name):
    def build(seed):
        operator = ADJOINTS[name](nn.Parameter(3 + randn(6, seed=seed).float()))
        return nn.ModuleList([operator, operator.adjoint()]).double()

    pair, other = build(0), build(1)
    with torch.no_grad():
        for tensor in (x for x in pair[0].state_dict(keep_vars=True).values() if x.is_floating_point()):
            tensor.mul_(2)
    other.load_state_dict(pair.state_dict())
    assert all(error(x[1].dense(F64, "cpu"), pair[0].dense(F64, "cpu").T) < 1e-14 for x in (pair, other))
