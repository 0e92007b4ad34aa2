"""Directions of zero weight come from the field."""

import numpy as np
import pytest
import scipy.linalg
import torch

import torch_sdlra as sd
from sdlra_problems import LandauDamping
from tests.helpers import ADAPTIVE, C128, F64, FIXED_RANK, INTEGRATORS, error, final, orthonormal, randn


def test_landau_damping_at_a_long_step_follows_the_dense_solution():
    problem, times = LandauDamping((12, 10), (24, 22)), [0, 0.4, 0.8]
    solution = sd.solve(problem.field, problem.initial_state(7), times, 0.2, sd.KSL())
    dense = [sd.LowRank.from_dense(x, 40) for x in problem.full_solution(times, 1e-8)]
    found, expected = (
        torch.stack([problem.observables(y)["electric_energy"] for y in x]) for x in (solution.states, dense)
    )
    assert (found - expected).abs().max() < 1e-4 * expected[0]


@pytest.mark.parametrize("name", INTEGRATORS)
@pytest.mark.parametrize("dtype", [F64, C128, torch.float32])
def test_a_source_that_is_orthogonal_to_all_the_padding_is_seen_in_one_step(name, dtype):
    left, right = orthonormal(40, 5, 1, dtype), orthonormal(30, 5, 2, dtype)
    y0 = sd.LowRank(left[:, :3], torch.tensor([1.0, 0, 0]).to(dtype).diag(), right[:, :3])
    source = sd.LowRank(left[:, 3:], torch.eye(2).to(dtype), right[:, 3:])
    y = INTEGRATORS[name]().step((lambda t: 2 * t) * sd.Source(source), 0.0, y0, 1.0)
    assert error(y, y0.dense() + source.dense()) < 1000 * torch.finfo(dtype).eps


def test_a_source_is_seen_on_more_rows_than_the_period_of_the_probes():
    left, right = orthonormal(40, 5, 1), orthonormal(9000, 5, 2)
    y0 = sd.LowRank(left[:, :3], torch.tensor([1.0, 0, 0], dtype=F64).diag(), right[:, :3])
    source = sd.LowRank(left[:, 3:], torch.eye(2, dtype=F64), right[:, 3:])
    assert error(sd.KSL().step(sd.Source(source), 0.0, y0, 1.0), y0.dense() + source.dense()) < 1e-12


def test_members_with_different_ranks_each_get_their_directions():
    left, right = orthonormal(40, 4, 1), orthonormal(30, 4, 2)
    cores = torch.tensor([[1.0, 0, 0], [1, 0.5, 0]], dtype=F64).diag_embed()
    y0, source = sd.LowRank(left[:, :3], cores, right[:, :3]), sd.LowRank(left[:, 3:], [[1.0]], right[:, 3:])
    assert error(sd.KSL().step(sd.Source(source), 0.0, y0, 1.0), y0.dense() + source.dense()) < 1e-12


@pytest.mark.parametrize("name", ["augmented", "midpoint"])
def test_one_step_raises_the_rank_as_far_as_tol_needs(name):
    first, second = (x - x.mT for x in (randn(30, 30), randn(20, 20, seed=1)))
    y0 = sd.LowRank.from_dense(randn(30, 20), 1)
    flow = scipy.linalg.expm(0.02 * np.kron(first, second))
    exact = torch.from_numpy(flow @ y0.dense().flatten().numpy()).view(30, 20)
    solution = sd.solve(sd.Linear(first, second), y0, [0, 0.02], 0.02, ADAPTIVE[name](1e-5))
    assert (
        solution.states[-1].rank > 6 and solution.stats["repeated_steps"] and error(solution.states[-1], exact) < 2e-6
    )


@pytest.mark.parametrize("name", FIXED_RANK)
def test_the_gradient_from_a_padded_start_is_that_of_the_equation(name):
    u, source = torch.nn.Parameter(randn(12, 1)), sd.LowRank(randn(12, 1, seed=1), [[1.0]], randn(9, 1, seed=2))
    rate, target, start = torch.nn.Parameter(torch.tensor(0.7, dtype=F64)), randn(12, 9, seed=4), randn(9, 1, seed=3)
    y = final(rate * sd.Source(source), sd.LowRank(u, [[1.0]], start).truncate(2), 1, 0.5, FIXED_RANK[name]())
    found = torch.autograd.grad((y.dense() * target).sum(), [rate, u])
    assert found[0].item() == pytest.approx((source.dense() * target).sum().item(), rel=1e-7)
    assert error(found[1], target @ start) < 1e-7
