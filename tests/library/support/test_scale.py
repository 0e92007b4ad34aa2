"""Results do not depend on how rows, modes and unknowns are scaled."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sdlra as sd
from tests.helpers import F64, error, final, randn
from torch_sdlra.backends import pieces


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([sd.TensorTrain, sd.Tucker, sd.TreeTensor]), st.booleans())
def test_the_scale_may_be_spread_over_the_nodes_in_any_way(seed, kind, single):
    dense = randn(*[2] * 6, seed=seed).to(torch.float32 if single else F64)
    y, tol = kind.from_dense(dense), 1e-4 if single else 1e-11
    powers = np.random.default_rng(seed).uniform(0.3, 1, len(y.parts()) // 2) * (25 if single else 250)
    factors = [*10**powers, *[1.0] * (len(y.parts()) % 2), *10**-powers][:: 1 if seed % 2 else -1]
    z = y.unchecked(y.topology, [x * float(factor) for x, factor in zip(y.parts(), factors, strict=True)])
    assert error(z.dense(), dense) < tol and error(z.truncate(8).dense(), dense) < tol
    found = torch.stack([z.norm(), z.inner(z), z.entries(*[1] * 6), z.contract([torch.ones(2).to(dense)] * 6)])
    assert error(found, torch.stack([dense.norm(), dense.norm() ** 2, dense.flatten()[-1], dense.sum()])) < tol
    assert error(final(-sd.Kronecker({}), z, 0.01, 0.01).dense(), dense * math.exp(-0.01)) < max(tol, 1e-8)


@pytest.mark.parametrize("modes", [20, 30, 36, 40, 44, 58, 100])
def test_a_small_probability_train_keeps_its_mass_or_is_refused(modes):
    one = torch.ones(32)
    try:
        y = final(-sd.Kronecker({0: one}), sd.TensorTrain.product([one / 32] * modes), 0.01, 0.01)
    except ValueError as refusal:
        assert modes > 36 and "double precision" in str(refusal)
    else:
        assert float(y.contract([one] * modes)) == pytest.approx(math.exp(-0.01), abs=1e-4)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.floats(0, 40))
def test_the_kernels_see_no_symmetry_that_small_entries_break(seed, steepness):
    half = torch.logspace(0, -steepness, 4, dtype=F64)
    scales, general = torch.cat([half.flip(0), half]), randn(8, 8, seed=seed)
    mirrored = general + general.flip(0, 1)
    for matrix, blocks in ((mirrored, 2), (mirrored + torch.diag(torch.arange(8.0)), 1)):
        (piece,) = pieces.of_matrix(matrix * scales / scales[:, None])
        assert len(piece[1]) == blocks


def oscillator(**others):
    """log u = sin 10t."""
    one = torch.ones(4, 1, dtype=F64)
    rules = {name: rule for name, (rule, _) in others.items()}
    system = sd.System(u=lambda t, y: y["b"] * sd.Linear(), b=lambda t, y: -100 * y["u"].entries(0, 0).log(), **rules)
    start = {"u": sd.LowRank(one, [[1.0]], one), "b": 10.0} | {name: x for name, (_, x) in others.items()}
    solution = sd.solve(system, start, [0, 0.5], integrator=sd.KSL(2))
    return abs(float(solution.states[-1]["u"].entries(0, 0).log()) - math.sin(5)), solution.stats["steps"]


@pytest.mark.thorough
@pytest.mark.parametrize("size", [1e-30, 1e9, 1e30])
def test_step_control_judges_each_unknown_by_its_own_size(size):
    assert oscillator(c=(lambda t, y: -0.1 * y["c"], size))[0] < 0.01


@pytest.mark.thorough
def test_step_control_passes_over_an_unknown_that_is_rounding_or_starts_at_zero():
    def noise(t, y):
        return (y["b"] + 0.1) - y["b"] - 0.1

    assert oscillator(c=(noise, 0.0), d=(lambda t, y: t**4, 0.0))[1] < 2 * oscillator()[1]
