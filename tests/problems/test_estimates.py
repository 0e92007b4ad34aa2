"""The estimate, the warning and ``tol=`` on every ready problem, against its dense solution."""

import warnings

import pytest

import torch_sdlra as sd
from tests.problems.dense_cases import CASES


def cases(*quick):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in CASES]


@pytest.mark.thorough
@pytest.mark.parametrize("name", cases("landau"))
def test_the_estimate_and_the_warning_at_three_ranks_and_two_steps(name):
    case = CASES[name]()
    for rank in case.ranks:
        y0 = case.problem.initial_state(rank)
        dense = case.solve_densely(y0)
        for dt in case.dt, case.dt / 2:
            with warnings.catch_warnings(record=True, action="always") as caught:
                solution = sd.solve(case.problem.field, y0, case.times, dt, case.integrator, estimate_error=True)
            errors = case.measure_errors(solution, dense)
            for error, estimate in zip(errors, solution.stats["estimated_error"][1:], strict=True):
                assert not 1e-8 < error < 0.3 or error / 3 < estimate < 3 * error, (rank, dt)
            count = sum(x.category is sd.RankWarning for x in caught)
            assert count == 1 if max(errors) > 0.25 else count == 0 if max(errors) < 0.005 else count <= 1, (rank, dt)


@pytest.mark.sampled
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("tol", [1e-2, 1e-5])
@pytest.mark.parametrize("name", cases("lyapunov", "landau"))
def test_a_tolerance_is_met_from_rank_one(name, tol):
    case = CASES[name]()
    y0 = case.problem.initial_state(1)
    solution = sd.solve(case.problem.field, y0, case.times, tol=tol)
    assert max(case.measure_errors(solution, case.solve_densely(y0))) < 2 * tol
