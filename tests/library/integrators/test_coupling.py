"""Stiff and oscillatory couplings between unknowns, and through `Dependent` terms."""

import cProfile
import math
import pstats

import pytest
import torch

import torch_sdlra as sd
from tests.helpers import F64, error, final, orders, randn, random_state
from tests.library.integrators.test_system import dense_solution, start, system

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SHAPE = random_state(5, 4, 1) / random_state(5, 4, 1).norm()


def exchange(rate, loss=1.0, shape=SHAPE):
    """With u = a · shape: ȧ = rate (b − a) − loss · a and ḃ = rate (a − b). At a high rate, both lose half."""
    return sd.System(
        u=lambda t, y: rate * y["b"][..., None, None] * sd.Source(shape) - (rate + loss) * sd.Kronecker({}),
        b=lambda t, y: rate * (shape.inner(y["u"]) - y["b"]),
    )


def exchanged(rate, t, loss=1.0):
    matrix = rate * torch.tensor([[-1.0, 1], [1, -1]], dtype=F64) - loss * torch.tensor([1.0, 0], dtype=F64).diag()
    return torch.linalg.matrix_exp(t * matrix).sum(1)


@pytest.mark.thorough
@pytest.mark.parametrize("order", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_imex_has_its_full_order_on_a_system(order):
    exact = dense_solution(0.1)
    errors = [float(final(system(), start(), 0.1, dt, sd.IMEX(order, 1e-8)).distance(exact)) for dt in (0.05, 0.025)]
    assert orders(errors) == pytest.approx([order], abs=0.3)


@pytest.mark.parametrize("rate", [1e2, 1e8])
@pytest.mark.parametrize("kind", [sd.LowRank, sd.TensorTrain, sd.Tucker])
def test_a_tight_equilibrium_decays_at_its_exact_rate(kind, rate):
    shape = kind.from_dense(SHAPE.dense()[..., None] if kind is sd.Tucker else SHAPE.dense(), 1)
    end = final(exchange(rate, shape=shape), {"u": shape, "b": 1.0}, 0.5, 0.25, sd.IMEX(2))
    assert float(end["b"]) == pytest.approx(float(exchanged(rate, 0.5)[1]), rel=1e-3)


def test_step_control_steps_over_a_stiff_coupling():
    solution = sd.solve(exchange(1e6), {"u": SHAPE, "b": 1.0}, [0, 0.5], sd.AdaptiveStep(1e-4), sd.IMEX(2))
    assert float(solution[-1]["b"]) == pytest.approx(float(exchanged(1e6, 0.5)[1]), rel=3e-4)
    assert solution.stats["steps"] < 30


def pair(rate):
    return sd.System(
        u=lambda t, y: rate * sd.Source(y["v"]) - (rate + 1) * sd.Linear(),
        v=lambda t, y: rate * (sd.Source(y["u"]) - sd.Linear()),
    )


def test_low_rank_unknowns_may_be_coupled_stiffly_to_each_other():
    y0 = random_state(30, 20, 2)
    end = final(pair(1e4), {"u": y0, "v": y0}, 0.5, 0.25, sd.IMEX(2))
    assert error(end["v"], y0 * exchanged(1e4, 0.5)[1]) < 1e-3 and end["v"].rank == 2


def test_members_of_an_ensemble_have_their_own_stiffness():
    rates = torch.tensor([1.0, 1e4], dtype=F64)
    equations = sd.System(
        u=lambda t, y: (rates * y["b"])[:, None, None] * sd.Source(SHAPE) - (rates + 1)[:, None, None] * sd.Linear(),
        b=lambda t, y: rates * (SHAPE.inner(y["u"]) - y["b"]),
    )
    end = final(equations, {"u": SHAPE.expand(2), "b": torch.ones(2, dtype=F64)}, 0.2, 0.1, sd.IMEX(2))
    assert end["b"].tolist() == pytest.approx([float(exchanged(x, 0.2)[1]) for x in rates], rel=1e-3)


@pytest.mark.sampled
@pytest.mark.parametrize(("rate", "recompute"), [(1.0, False), (1e5, False), (1e5, True)])
def test_the_gradient_through_a_coupled_stage_is_the_exact_one(rate, recompute):
    loss = torch.tensor(1.0, dtype=F64, requires_grad=True)
    end = final(exchange(rate, loss), {"u": SHAPE, "b": 1.0}, 0.2, 0.05, sd.IMEX(2), recompute=recompute)
    found, expected = (torch.autograd.grad(x, loss)[0] for x in (end["b"], exchanged(rate, 0.2, loss)[1]))
    assert found == pytest.approx(float(expected), rel=5e-3)


@pytest.mark.thorough
def test_the_gradient_between_low_rank_unknowns_is_exact_or_refused():
    rate, y0 = torch.tensor(2.0, dtype=F64, requires_grad=True), {"u": SHAPE, "v": SHAPE}
    ends = SHAPE.inner(final(pair(rate), y0, 0.2, 0.05, sd.IMEX(2))["v"]), exchanged(rate, 0.2)[1]
    assert error(*(torch.autograd.grad(x, rate)[0] for x in ends)) < 0.02
    with pytest.raises(NotImplementedError, match="reduce dt"):
        final(pair(1e4 * rate), y0, 0.1, 0.1, sd.IMEX(1))


def test_a_system_conserves_under_imex_also_after_a_resume(tmp_path):
    ones, drift = torch.ones(12, dtype=F64), sd.Stencil.derivative(12, 1)
    equations = sd.System(u=lambda t, y: y["c"] * sd.Linear(drift, randn(12)), c=lambda t, y: -y["u"].norm() * y["c"])
    y0 = {"u": random_state(12, 12, 3), "c": 0.1}
    integrator, path = sd.IMEX(2, 0.3, conserve=[(ones, ones)]), tmp_path / "checkpoint"
    final(equations, y0, 0.1, 0.1, integrator, callbacks=[sd.Checkpoint(path)])
    end = sd.solve(equations, y0, [0, 0.1, 0.2], 0.1, integrator, resume=path)[-1]
    assert abs(end["u"].dense().sum() - y0["u"].dense().sum()) < 1e-12


def test_a_stage_without_a_solution_keeps_the_last_good_state():
    equations = sd.System(u=lambda t, y: -y["x"] * sd.Linear(), x=lambda t, y: y["x"] ** 2)
    with pytest.raises(sd.IntegrationError, match="dt") as failure:
        sd.solve(equations, {"u": SHAPE, "x": 1.0}, [0, 2], 0.1, sd.IMEX(1))
    assert 0.2 < failure.value.solution.t[-1] < 1 and failure.value.solution[-1]["x"] > 1


@pytest.mark.parametrize("integrator", [sd.BUG(substeps=sd.Exponential()), sd.KSL(2)])
def test_a_splitting_that_freezes_near_equilibrium_warns(integrator):
    with pytest.warns(sd.StabilityWarning, match="Use IMEX"):
        final(exchange(100.0), {"u": SHAPE, "b": 1.0}, 0.1, 0.1, integrator)
    term = sd.Dependent(lambda t, y: 100 * sd.Source(y)) - 101 * sd.Linear()
    with pytest.warns(sd.StabilityWarning, match="Dependent"):
        final(term, SHAPE, 0.1, 0.1, integrator)
    assert error(final(term, SHAPE, 0.01, 1e-3, integrator), SHAPE * math.exp(-0.01)) < 1e-3


def test_a_coupling_that_runs_one_way_is_no_alarm():
    equations = sd.System(u=lambda t, y: y["x"] * sd.Source(SHAPE), x=lambda t, y: 1.0)
    assert error(final(equations, {"u": 0 * SHAPE, "x": 0.0}, 1, 0.5)["u"], SHAPE / 2) < 1e-8


@pytest.mark.sampled
@pytest.mark.parametrize("periods", [1, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("integrator", "most"), [(sd.KSL(2), 1.05), (None, 1.3)])
def test_a_standing_wave_gains_no_energy(integrator, most, periods):
    second, mode = sd.Fourier.derivative(16, 2 * math.pi, 2), torch.sin(3 * torch.arange(16.0, dtype=F64) * math.pi / 8)
    u0, period = sd.LowRank(mode[:, None], [[1.0]], mode[:, None]), 2 * math.pi / 18**0.5
    laplacian = sd.Linear(second, None) + sd.Linear(None, second)
    wave = sd.System(u=lambda t, y: sd.Source(y["v"]), v=lambda t, y: laplacian @ sd.Source(y["u"]))
    times = torch.linspace(0, periods * period, 30 * periods + 1, dtype=F64)
    states = sd.solve(wave, {"u": u0, "v": 0 * u0}, times, period / 30, integrator).states
    energies = [float((y["u"].norm() ** 2 + y["v"].norm() ** 2 / 18) / u0.norm() ** 2) for y in states]
    assert 1 / most < min(energies) and max(energies) < most


@pytest.mark.parametrize("low_rank", [False, True])
def test_the_calls_of_a_step_are_linear_in_the_number_of_unknowns(low_rank):
    def count_calls(count):
        rules = {f"a{k}": -sd.Linear() if low_rank else (lambda t, y, k=k: -y[f"a{k}"]) for k in range(count)}
        y0, profile = dict.fromkeys(rules, SHAPE if low_rank else 1.0) | {"u": SHAPE}, cProfile.Profile()
        profile.runcall(final, sd.System(u=-sd.Linear(), **rules), y0, 0.01, 0.01, sd.KSL(substeps=sd.Odeint("euler")))
        return pstats.Stats(profile).total_calls

    few = 4 if low_rank else 30
    assert count_calls(10 * few) < 12 * count_calls(few)
