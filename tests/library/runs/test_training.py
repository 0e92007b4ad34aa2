"""What a training script does around `solve`."""

import contextlib
import math

import pytest
import torch
import torchdiffeq
from torch import nn

import torch_sdlra as sd
from sdlra_problems import TwoStream
from tests.helpers import C128, F64, error, everything_large, final, randn, random_state

RK4 = sd.Odeint("rk4")
INTEGRATORS = {
    "KSL": sd.KSL(2),
    "BUG": sd.BUG(substeps=RK4),
    "sketched": sd.BUG(sketch="gaussian"),
    "Exponential": sd.BUG(substeps=sd.Exponential()),
    "projected": sd.ProjectedRungeKutta(),
}


@pytest.mark.sampled
@pytest.mark.parametrize("method", INTEGRATORS)
@pytest.mark.parametrize("kind", [sd.LowRank, sd.TensorTrain, sd.Tucker])
def test_forward_mode_gives_the_difference_quotient(kind, method):
    shape = (9, 8) if kind is sd.LowRank else (5, 4, 4)
    n, start, probe = shape[0], kind.from_dense(randn(*shape), 2), randn(*shape, seed=1)
    if method == "projected" and kind is not sd.LowRank:
        return

    def output(p):
        field = p[0] * sd.Kronecker({0: randn(n, n, seed=2), 1: randn(shape[1], seed=3)}) + sd.Polynomial(p[1:4] / 3)
        field = field + sd.Kronecker({0: p[4] * randn(n, n, seed=4)}) + sd.Kronecker({0: p[5] * randn(n, seed=5)})
        return (final(field, start * p[6], 0.1, 0.05, INTEGRATORS[method]).dense() * probe).sum()

    p, direction = 1 + randn(7, seed=6) / 9, randn(7, seed=7)
    expected = (output(p + 1e-4 * direction) - output(p - 1e-4 * direction)) / 2e-4
    try:
        found = torch.func.jvp(output, (p,), (direction,))[1]
    except NotImplementedError as refusal:
        assert method == "Exponential" and "forward-mode" in str(refusal)
    else:
        assert error(found, expected) < 1e-5


@pytest.mark.thorough
def test_a_compiled_loss_may_call_solve_and_step():
    y0, p = random_state(6, 5, 2), torch.tensor(0.5, dtype=F64, requires_grad=True)

    def loss(p):
        return sd.KSL().step(p * sd.Linear(), 0.2, final(p * sd.Linear(), y0, 0.2, 0.1), 0.1).norm()

    (found,) = torch.autograd.grad(torch.compile(loss, backend="eager")(p), p)
    assert error(found, 0.3 * math.exp(0.15) * y0.norm()) < 1e-6


def test_recomputation_keeps_the_autocast_of_the_forward_pass():
    y0, net = sd.LowRank.from_dense(randn(12, 8).float(), 3), nn.Linear(8, 8)
    dtypes = []
    net.register_forward_hook(lambda module, inputs, output: dtypes.append(output.dtype))

    def gradient(recompute):
        with torch.autocast("cpu", torch.bfloat16):
            y = final(lambda t, x: 4 * net(x).tanh(), y0, 1, 0.25, sd.KSL(substeps=RK4), recompute=recompute)
        dtypes.clear()
        return torch.autograd.grad(y.norm(), net.weight)[0]

    kept, recomputed = gradient(False), gradient(True)
    assert set(dtypes) == {torch.bfloat16}
    # A difference in the last bit of float32 can turn a rounding to bfloat16 the other way.
    assert error(recomputed, kept) < torch.finfo(torch.bfloat16).eps


@pytest.mark.parametrize("tree", [False, True])
def test_a_real_parameter_in_a_complex_source_is_trained(tree):
    u, p = torch.full((4, 1), 0.5, dtype=C128), nn.Parameter(torch.full((1, 1), 2.0, dtype=F64))

    def state(core):
        return sd.TreeTensor([core, u, u], (0, 1)) if tree else sd.LowRank(u, core, u)

    field = sd.Source(state(p))
    optimizer = torch.optim.SGD(field.parameters(), 1.0)
    for expected in (3, 2):
        optimizer.zero_grad()
        (norm := final(field, state(u.new_ones(1, 1)), 1, 0.5).norm()).backward()
        optimizer.step()
        assert norm.item() == pytest.approx(expected)


def test_autograd_sees_a_write_to_out():
    block = randn(2**15, 4)
    out = torch.ones_like(block)
    loss = (torch.ones_like(block, requires_grad=True) * out).sum()
    sd.orthogonalize(block, out=out)
    with pytest.raises(RuntimeError, match="inplace"):
        loss.backward()


def test_states_collate_in_a_data_loader():
    data = [(random_state(6, 5, rank), sd.TensorTrain.from_dense(randn(2, 2, 2)), rank) for rank in (2, 3)]
    matrices, trains, ranks = next(iter(torch.utils.data.DataLoader(data, 2)))
    assert error(matrices.dense(), torch.stack([x[0].dense() for x in data])) < 1e-14
    assert torch.equal(trains[1].dense(), data[1][1].dense()) and ranks.tolist() == [2, 3]


@pytest.mark.thorough
def test_bug_has_a_smooth_gradient_where_singular_values_are_faint():
    plasma, amplitude = TwoStream(32, 32), torch.zeros(2, dtype=F64, requires_grad=True)
    x = torch.arange(32, dtype=F64) * 2 * math.pi / 32
    field = plasma.field + sd.Linear(amplitude @ torch.stack([x.sin(), (2 * x).sin()]), sd.Stencil.derivative(32, 12))
    dense = torchdiffeq.odeint(field, plasma.initial_state(1).dense(), torch.tensor([0, 2.0], dtype=F64))[-1]
    losses = (f.sum(1).var().log() for f in (dense, final(field, plasma.initial_state(8), 2, 0.1).dense()))
    expected, found = (torch.autograd.grad(loss, amplitude, retain_graph=True)[0] for loss in losses)
    assert error(found, expected) < 0.02


@pytest.mark.parametrize("large", [False, True])
def test_recomputation_gives_the_gradient_of_a_factor_that_the_library_made(large):
    def gradient(recompute):
        given = torch.nn.Parameter(randn(9, 2))
        source = sd.LowRank(given, randn(2, 2), randn(8, 2)).truncate(2)
        source = sd.solve(sd.Linear(randn(9, 9), None), source, [0, 0.1], 0.1, sd.KSL()).states[-1]
        y0 = sd.LowRank.from_dense(randn(9, 8), 3)
        y = sd.solve(sd.Source(source), y0, [0, 0.3], 0.1, sd.KSL(), recompute=recompute).states[-1]
        return torch.autograd.grad(y.norm(), source.left)[0]

    with everything_large() if large else contextlib.nullcontext():
        assert torch.allclose(gradient(True), gradient(False), atol=1e-10)
