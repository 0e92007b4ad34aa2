"""The ready problems against an independent dense NumPy program, at n = 64 and rank 8."""

import functools
import warnings

import pytest
import torch

import torch_sdlra as sd
from sdlra_problems import AllenCahn, FokkerPlanck, TwoStream
from tests.helpers import error, final

TIMES = {AllenCahn: [0, 5, 10], FokkerPlanck: [0, 0.5, 1], TwoStream: [0, 10, 20, 30, 60]}


@functools.cache
def full(kind):
    return kind().full_solution(TIMES[kind])


def errors(kind, integrator, count=None):
    problem = kind()
    states = sd.solve(problem.field, problem.initial_state(8), TIMES[kind][:count], problem.dt, integrator).states
    return [error(y, truth) for y, truth in zip(states, full(kind), strict=False)]


def observed(kind, name):
    return [kind().observables(sd.LowRank.from_dense(x, 64))[name].item() for x in full(kind)]


def test_allen_cahn():
    solution = full(AllenCahn)
    assert solution.norm(dim=(1, 2)).tolist() == pytest.approx([1.282277693, 43.72451396, 58.32016317], rel=5e-9)
    assert solution[:, 10, 20].tolist() == pytest.approx([0.004785091603, 0.8217016988, 0.9999768516], rel=5e-9)
    assert errors(AllenCahn, sd.KSL()) == pytest.approx([1.67e-5, 2.72e-4, 2.55e-6], rel=5e-3)
    assert errors(AllenCahn, sd.BUG()) == pytest.approx([1.67e-5, 9.19e-4, 3.4e-5], rel=1.5e-2)
    h = AllenCahn().spacing
    density = sum(0.005 * ((solution.roll(1, k) - solution) / h) ** 2 for k in (1, 2)) + (1 - solution**2) ** 2 / 4
    energies = observed(AllenCahn, "energy")
    assert energies == pytest.approx((h**2 * density.sum((1, 2))).tolist()) and energies == sorted(energies)[::-1]


@pytest.mark.thorough
def test_fokker_planck():
    solution = full(FokkerPlanck)
    assert solution.norm(dim=(1, 2)).tolist() == pytest.approx([1, 1.043682102, 1.074398906], rel=5e-9)
    assert solution[:, 10, 20].tolist() == pytest.approx([0.01346925098, 0.01072584627, 0.008625260194], rel=5e-9)
    assert observed(FokkerPlanck, "mass") == pytest.approx([0.5889677638] * 3, rel=5e-9)
    assert errors(FokkerPlanck, sd.KSL()) == pytest.approx([1.15e-4, 6.92e-4, 9.25e-5], rel=1e-2)
    assert errors(FokkerPlanck, sd.BUG()) == pytest.approx([1.15e-4, 9.57e-4, 1.29e-4], rel=1e-2)


@pytest.mark.slow
def test_two_stream():
    electric = [1.962883181e-4, 3.419033193e-4, 1.250395162e-2, 1.039638972, 2.658689587]
    assert observed(TwoStream, "electric_energy") == pytest.approx(electric, rel=5e-9)
    total = [106.0900374, 106.0900353, 106.0900029, 106.0869435, 106.0825098]
    assert observed(TwoStream, "total_energy") == pytest.approx(total, rel=5e-9)
    assert observed(TwoStream, "mass") == pytest.approx([31.41102834] * 5, rel=5e-9)
    assert errors(TwoStream, sd.KSL(substeps=sd.Odeint("rk4", steps=3)), 4)[1:] == pytest.approx(
        [4.8e-10, 3.42e-6, 1.69e-2], rel=2e-2
    )
    # The reference gives ranges, to one or two digits, over different paddings of the rank-1 start.
    ranges = [(1.5e-4, 3.5e-4), (1.25e-3, 2.45e-3), (0.0195, 0.0265)]
    assert all(low < x < high for x, (low, high) in zip(errors(TwoStream, sd.BUG(), 4)[1:], ranges, strict=True))


@functools.cache
def fokker_planck_end(kind, sketch):
    problem = FokkerPlanck()
    return final(problem.field, problem.initial_state(8), 0.1, problem.dt, kind(sketch=sketch, sketch_size=16))


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [sd.KSL, sd.BUG])
def test_every_sketch_gives_classical_dlra_on_fokker_planck(kind):
    for sketch in ("gaussian", "srht", "sparse_sign", "multi"):
        assert error(fokker_planck_end(kind, sketch), fokker_planck_end(kind, None)) < 1e-7


def drifts(problem, solution):
    values = [problem.observables(y) for y in solution.states]
    return [torch.stack([(x[name] / values[0][name] - 1).abs() for x in values]) for name in ("mass", "total_energy")]


def paper_bug(projection):
    return sd.BUG(sketch="gaussian", sketch_size=16, projection=projection, substeps=sd.Odeint("rk4"))


@pytest.mark.slow
def test_orthogonal_bug_keeps_mass_and_energy_within_five_percent():
    problem = TwoStream()
    mass, energy = drifts(
        problem,
        sd.solve(problem.field, problem.initial_state(8), range(61), problem.dt, paper_bug("orthogonal")),
    )
    assert mass.max() < 0.05 and energy.max() < 0.05


@pytest.mark.slow
def test_oblique_bug_loses_them_and_the_monitor_warns_in_time():
    problem, monitor = TwoStream(), sd.ObliqueMonitor()
    with pytest.warns(sd.ObliqueWarning, match="orthogonal"):
        try:  # The run is chaotic by then, so the processor's rounding decides whether it lasts to the end.
            solution = sd.solve(
                problem.field,
                problem.initial_state(8),
                torch.arange(121) / 2,
                problem.dt,
                paper_bug("oblique"),
                [monitor],
            )
        except sd.IntegrationError as failure:
            assert "oblique" in str(failure)
            solution = failure.solution
    mass, energy = drifts(problem, solution)
    assert mass.max() > 1 and energy.max() > 1
    assert monitor.warned_at > 20 and energy[solution.t <= monitor.warned_at + 0.5].max() < 0.1


@pytest.mark.parametrize("kind", [AllenCahn, FokkerPlanck])
@pytest.mark.slow
def test_the_monitor_is_silent_where_oblique_is_safe(kind):
    problem, monitor = kind(), sd.ObliqueMonitor()
    with warnings.catch_warnings():
        warnings.simplefilter("error", sd.ObliqueWarning)
        sd.solve(
            problem.field,
            problem.initial_state(8),
            [0, problem.t_end],
            problem.dt,
            paper_bug("oblique"),
            [monitor],
        )
    assert 0 < monitor.history[-1]["departure"] < monitor.threshold


@pytest.mark.filterwarnings("ignore::torch_sdlra.RankWarning")
@pytest.mark.slow
def test_two_stream_conserves_with_moments_at_rank_eleven():
    problem = TwoStream()
    integrator = sd.AugmentedBUG(max_rank=11, conserve=problem.moments, substeps=sd.Odeint("rk4"))
    solution = sd.solve(problem.field, problem.initial_state(1), range(61), problem.dt, integrator)
    mass, energy = drifts(problem, solution)
    assert mass.max() < 1e-11 and energy.max() < 1e-3 and solution.stats["max_rank"] == 11


@pytest.mark.parametrize("kind", [sd.AugmentedBUG, sd.ParallelBUG, sd.MidpointBUG])
@pytest.mark.slow
def test_the_rank_grows_by_itself_from_one_and_the_error_falls_with_tol(kind):
    problem = TwoStream(32, 32)
    truth, y0 = problem.full_solution([0, 25], rtol=1e-9)[-1], problem.initial_state(1)
    loose, tight = (final(problem.field, y0, 25, 0.1, kind(tol, substeps=sd.Odeint("rk4"))) for tol in (1e-3, 1e-5))
    assert 1 < loose.rank < tight.rank and error(tight, truth) < error(loose, truth)


@pytest.mark.thorough
def test_the_rank_falls_again_on_allen_cahn():
    problem = AllenCahn()
    solution = sd.solve(problem.field, problem.initial_state(1), [0, 5, 10], 1 / 20, sd.AugmentedBUG(1e-4))
    assert 1 < solution.states[2].rank < solution.states[1].rank
