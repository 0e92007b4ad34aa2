import copy
import math

import pytest
import torch

import torch_sdlra as sd
from sdlra_problems import AllenCahn, FokkerPlanck, LandauDamping, Lyapunov, Schrodinger, TwoStream
from tests.helpers import F64, error, final, orders

SMALL = [
    AllenCahn(20),
    FokkerPlanck(15),
    Lyapunov(12),
    Schrodinger(16),
    TwoStream((4, 5), (6, 7)),
    LandauDamping((4, 5, 3), (6, 4, 5)),
]


@pytest.mark.parametrize("problem", SMALL, ids=lambda problem: type(problem).__name__)
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_short_run_follows_the_full_solution(problem, dtype):
    t_end = 5 * problem.dt
    truth, problem = problem.full_solution([0, t_end])[-1], copy.deepcopy(problem).to(dtype)
    y = final(problem.field, problem.initial_state(12), t_end, problem.dt, sd.KSL(2))
    assert y.dtype.to_real() == dtype and error(y, truth) < 2e-3
    pair = problem.observables(y.expand(2))
    assert all(torch.allclose(pair[name], value, atol=1e-3) for name, value in problem.observables(y).items())


def test_landau_damping_in_one_dimension():
    problem, times = LandauDamping(16, 48), torch.arange(101, dtype=F64) / 10
    solution = sd.solve(problem.field, problem.initial_state(5), times, 0.05, sd.KSL())
    energies = [problem.observables(y)["electric_energy"] for y in solution.states]
    assert problem.damping_rate(times, energies) == pytest.approx(0.1533, rel=0.02)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [sd.KSL, sd.BUG])
def test_landau_damping_in_three_dimensions_starts_as_in_one(kind):
    line, space = LandauDamping(10, 20), LandauDamping((8, 8, 8), (20, 20, 20))
    assert space.observables(space.initial_state(10))["electric_energy"].item() == pytest.approx(0.595321, rel=1e-6)
    one, three = (
        x.observables(final(x.field, x.initial_state(10), 0.6, 0.02, kind()))["electric_energy"] for x in (line, space)
    )
    assert three.item() == pytest.approx(3 * (4 * math.pi) ** 2 * one.item(), rel=1e-3 if kind is sd.KSL else 5e-2)


def test_moments_are_the_observables():
    problem = TwoStream((5, 4), (8, 9))
    y = sd.LowRank.from_dense(torch.rand(problem.shape, dtype=F64, generator=torch.Generator().manual_seed(0)), 20)
    for name in ("mass", "momentum", "kinetic_energy"):
        assert problem.moments[name].inner(y).item() == pytest.approx(problem.observables(y)[name].item())


@pytest.mark.thorough
def test_fokker_planck_keeps_its_mass():
    problem = FokkerPlanck(33)
    y0, integrator = (
        problem.initial_state(3),
        sd.MidpointBUG(1e-2, conserve=problem.moments, substeps=sd.Exponential()),
    )
    assert problem.full_solution([0, 1e-9])[0].norm().item() == pytest.approx(1, rel=1e-12)
    assert problem.observables(final(problem.field, y0, 0.2, 0.01, integrator))["mass"].item() == pytest.approx(
        problem.observables(y0)["mass"].item(), rel=1e-12
    )


def test_lyapunov_closed_form():
    problem = Lyapunov(30)
    assert error(problem.exact_state(0.02), problem.full_solution([0, 0.02])[-1]) < 1e-11


@pytest.mark.thorough
def test_schrodinger_keeps_its_norm_and_obeys_newton():
    problem = Schrodinger(48)
    values = problem.observables(
        final(problem.field, problem.initial_state(8), 1, 0.02, sd.KSL(substeps=sd.RungeKutta(1e-10)))
    )
    squares, modes = torch.linalg.eigh(torch.tensor([[2.0, -1], [-1, 3]], dtype=F64))
    centre = modes @ (squares.sqrt().cos() * modes[1])
    assert values["l2_norm"].item() == pytest.approx(1, abs=1e-9)
    assert [values["mean_x"].item(), values["mean_y"].item()] == pytest.approx(centre.tolist(), abs=1e-5)


@pytest.mark.thorough
def test_allen_cahn_reaches_the_grid_converged_rms():
    problem = AllenCahn(8192)
    y = final(problem.field, problem.initial_state(8), 1, 1 / 60, sd.BUG(substeps=sd.Exponential()))
    assert problem.observables(y)["rms"].item() == pytest.approx(0.0502027, rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "t_end", "rank"), [(AllenCahn, 0.8, 8), (FokkerPlanck, 0.2, 24), (Lyapunov, 0.002, 6)]
)
@pytest.mark.slow
def test_stiff_error_and_order_do_not_depend_on_the_grid(kind, t_end, rank):
    results = []
    for n in (256, 2048):
        # The order is that of the scheme itself. At the default rtol, the long steps would be subdivided.
        problem, integrator = kind(n), sd.BUG(substeps=sd.Exponential(rtol=1.0))
        ends = [final(problem.field, problem.initial_state(rank), t_end, t_end / k, integrator) for k in (4, 8, 16, 32)]
        truths = [problem.exact_state(t_end)] * 3 if kind is Lyapunov else ends[1:]
        results.append([(y.distance(truth) / truth.norm()).item() for y, truth in zip(ends, truths, strict=False)])
    assert all(fine < 1.05 * coarse for coarse, fine in zip(*results, strict=True))
    assert min(orders(results[1])) > 0.8


def test_bug_far_beyond_the_cfl_limit_is_reported():
    problem = LandauDamping(4096, 32)
    with pytest.warns(sd.StabilityWarning, match="CFL"):
        final(problem.field, problem.initial_state(6), 2, 0.05, sd.BUG(substeps=sd.Exponential()))


@pytest.mark.thorough
def test_transport_is_not_bound_by_the_cfl_limit():
    energies = []
    for nx in (32, 4096):  # The finer grid has a CFL number of 300.
        problem = LandauDamping(nx, 32)
        y = final(problem.field, problem.initial_state(6), 2.5, 0.05, sd.KSL(substeps=sd.Exponential()))
        energies.append(problem.observables(y)["electric_energy"].item())
    assert energies == pytest.approx([0.1533 / (3 * (4 * math.pi) ** 2)] * 2, rel=5e-2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: AllenCahn(2), "n is 2"),
        (lambda: TwoStream((8, 8), 8), "same number of dimensions"),
        (lambda: TwoStream(8, 8, "upwind"), "derivative='upwind'"),
        (lambda: LandauDamping(8, 8).initial_state(9), "rank 9 exceeds"),
        (lambda: AllenCahn(4096).full_solution([0, 1]), "too large"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
