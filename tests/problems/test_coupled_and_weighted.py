import numpy as np
import pytest
import scipy.linalg
import torch

import torch_sdlra as sd
from sdlra_problems import PlaneSource, Riccati, Weibel
from sdlra_problems.cli import main
from tests.helpers import error, final


@pytest.mark.slow
def test_weibel_grows_at_the_rate_of_linear_theory():
    problem, times = Weibel(16, (48, 48)), np.r_[0, np.arange(100, 180.1, 0.5)]
    solution = sd.solve(problem.field, problem.initial_state(10), times, 0.25, sd.KSL(2, substeps=sd.Odeint("rk4")))
    energy = np.array([problem.observables(y)["magnetic_energy"].item() for y in solution.states])
    assert energy[0] == pytest.approx(1.256637e-8, rel=1e-6) and energy[times == 150] == pytest.approx(
        3.495925e-6, rel=0.02
    )
    assert np.polyfit(times[1:], np.log(energy[1:]), 1)[0] / 2 == pytest.approx(0.027837, rel=0.01)


def test_weibel_follows_its_full_solution():
    problem = Weibel(6, (12, 12))
    y, full = final(problem.field, problem.initial_state(5), 1, 0.025, sd.KSL(2)), problem.full_solution([0, 1])[-1]
    assert error(y["B"], full["B"]) < 1e-4 and error(y["f"], full["f"]) < 1e-6


@pytest.mark.thorough
def test_the_plane_source_from_rank_one():
    problem = PlaneSource(512, 128)
    y = final(problem.field, problem.initial_state(1), 2, 0.05, sd.AugmentedBUG(1e-2, substeps=sd.Exponential()))
    values = {name: x.item() for name, x in problem.observables(y).items()}
    assert values == pytest.approx({"mass": 1, "flux_at_0": 0.4116, "flux_at_1": 0.2625}, rel=0.01)


def riccati_at(problem, t):
    """The closed form about the limit, which the algebraic equation gives."""
    G, b, c = (
        np.linalg.solve(problem.M.toarray(), problem.A.toarray()),
        problem.b.numpy()[:, None],
        problem.c.numpy()[:, None],
    )
    limit = scipy.linalg.solve_continuous_are(G.T, b, c @ c.T, np.eye(1))
    closed = G - limit @ b @ b.T
    flow, gramian = scipy.linalg.expm(t * closed), scipy.linalg.solve_continuous_lyapunov(closed.T, -b @ b.T)
    gathered = gramian - flow.T @ gramian @ flow
    return torch.tensor(limit - flow @ limit @ np.linalg.solve(np.eye(len(G)) - gathered @ limit, flow.T))


def test_riccati_agrees_with_the_dense_solution_on_its_way_to_the_limit():
    problem = Riccati(400)
    y = final(problem.field, problem.initial_state(10), 0.1, problem.dt, sd.BUG(substeps=sd.Exponential()))
    assert error(y, riccati_at(problem, 0.1)) < 1e-4


@pytest.mark.thorough
@pytest.mark.parametrize(
    "flags",
    [
        "weibel --nx 8 --nv 12 --rank 4 --t-end 0.2",
        "plane-source --nx 64 --nv 8 --t-end 0.02",
        "riccati --n 20 --t-end 0.004",
    ],
)
def test_the_command_runs_and_resumes(flags, tmp_path):
    assert (
        main(f"run {flags} --reference --quiet --log-dir {tmp_path}".split()) == 0
        and (tmp_path / "figure.png").exists()
    )
    assert main(f"run --resume {tmp_path} --t-end {2 * float(flags.split()[-1])}".split()) == 0
