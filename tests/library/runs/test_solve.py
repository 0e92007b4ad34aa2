import gc
import math

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_sdlra as sd
from tests.helpers import ADAPTIVE, F64, INTEGRATORS, error, final, randn, random_state, rotating

DECAY = -sd.Linear()


def ones(value=1.0, batch=()):
    core = torch.as_tensor(value, dtype=F64).reshape(*batch, 1, 1)
    return sd.LowRank(torch.ones(6, 1, dtype=F64), core, torch.ones(5, 1, dtype=F64))


@pytest.mark.parametrize("times", [[0, 0.3, 0.6, 0.9], np.linspace(0, 0.9, 4), torch.linspace(0, 0.9, 4)])
def test_steps_end_on_the_output_times(times):
    y0, seen = random_state(8, 6, 2), []
    solution = sd.solve(DECAY, y0, times, dt=0.1, callbacks=[lambda t, y: seen.append(t)])
    assert solution.stats["steps"] == 9 and seen == solution.t.tolist() == [float(t) for t in times]
    assert all(error(y, y0 * math.exp(-t)) < 1e-7 for t, y in zip(seen, solution.states, strict=True))


def test_store_false_keeps_the_ends():
    solution = sd.solve(DECAY, ones(), range(4), 0.5, store=False)
    assert solution.t.tolist() == [0, 3] and error(solution.states[1], ones(math.exp(-3))) < 1e-7


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [sd.RungeKutta(), sd.Odeint("dopri5", 1e-6), sd.Odeint("rk4")])
def test_a_blow_up_is_reported_with_what_was_computed(solver):
    with pytest.raises(sd.IntegrationError, match=r"the [KLS] substep failed at t = (0\.9|1)") as caught:
        sd.solve(sd.Polynomial([0, 0, 1]), ones(), [0, 0.5, 2], 0.05, sd.BUG(substeps=solver))
    solution = caught.value.solution
    assert "stiff" not in str(caught.value)
    assert solution.t[:2].tolist() == [0, 0.5] and solution.t[2] > 0.9
    assert error(solution.states[1], ones(2.0)) < 1e-5


def test_any_exception_carries_the_solution():
    def field(t, x):
        if t > 1.01:
            raise KeyError("mine")
        return -x

    with pytest.raises(KeyError) as caught:
        sd.solve(field, ones(), [0, 1, 2], 0.5)
    assert caught.value.solution.t.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        ({"dt": 0}, ValueError, "dt is 0"),
        ({"dt": math.nan}, ValueError, "dt is nan"),
        ({"dt": "small"}, TypeError, "dt must be"),
        ({"t": [0]}, ValueError, "t has shape"),
        ({"t": [0, 2, 1]}, ValueError, "strictly increasing"),
        ({"t": [0, math.inf]}, ValueError, "t is inf"),
        ({"y0": randn(8, 6)}, TypeError, "y0 must be a LowRank"),
        ({"field": 3}, TypeError, "field must be"),
        ({"field": sd.Linear(randn(7, 7), None)}, ValueError, "A has size 7.*8 rows"),
        ({"field": sd.Source(random_state(8, 7, 1))}, ValueError, "size 7.*6 columns"),
        ({"field": sd.Linear(None, randn(6, 6).float())}, TypeError, "float32.*float64"),
        ({"field": sd.Linear(None, randn(6, 6).to("meta"))}, ValueError, "on meta"),
        ({"field": 1j * sd.Linear()}, TypeError, "field is complex"),
        ({"field": lambda t, x: x.mT}, ValueError, r"field\(t, A\) has shape"),
        ({"field": lambda t, x: x.float()}, TypeError, "float32"),
        ({"integrator": sd.BUG}, TypeError, "integrator must be an instance"),
        ({"integrator": sd.BUG(sketch_size=2)}, ValueError, "sketch_size is 2, below the rank 3"),
        ({"integrator": sd.AugmentedBUG(max_rank=2)}, ValueError, "above max_rank"),
        ({"callbacks": [3]}, TypeError, "callbacks"),
    ],
)
def test_bad_input_is_named(change, kind, message):
    with pytest.raises(kind, match=message):
        sd.solve(**{"field": DECAY, "y0": random_state(8, 6, 3), "t": [0, 1], "dt": 0.1} | change)


@pytest.mark.parametrize(
    "settings",
    [
        {"sketch": "fancy"},
        {"projection": "skew"},
        {"orthogonalizer": "qr"},
        {"sketch": None, "projection": "oblique"},
        {"devices": ("cpu", "cuda:99")},
        {"substeps": "rk4"},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
        sd.BUG(**settings)


def test_what_cannot_fit_is_refused_at_once():
    y0 = random_state(10**6, 10**6, 1)
    with pytest.raises(sd.TooLargeError, match="TB.*Linear"):
        sd.solve(lambda t, x: x, y0, [0, 1], 0.1, sd.BUG(sketch=None))
    with pytest.raises(sd.TooLargeError, match="store="):
        sd.solve(DECAY, y0, torch.arange(10**6), 0.1)


@pytest.mark.parametrize("name", INTEGRATORS)
def test_members_of_an_ensemble_run_as_they_would_alone(name):
    field, y0 = (
        sd.Linear(randn(14, 14) / 4, randn(9, 9) / 3) + sd.Polynomial([0, 0, 1]),
        random_state(14, 9, 2, batch=(2, 2)),
    )
    integrator = INTEGRATORS[name](substeps=sd.Odeint("rk4"), **({"tol": 0, "max_rank": 2} if name in ADAPTIVE else {}))
    with pytest.warns(sd.RankWarning) if name in ADAPTIVE else torch.no_grad():
        together = final(field, y0, 0.2, 0.1, integrator)
    assert error(together[1, 0], final(field, y0[1, 0], 0.2, 0.1, integrator)) < 1e-11


def test_each_member_has_its_own_sketch():
    field, y0, integrator = (
        sd.Linear(randn(40, 40) / 6, randn(30, 30) / 6),
        random_state(40, 30, 2),
        sd.BUG(projection="oblique", substeps=sd.Odeint("rk4")),
    )
    ensemble = final(field, y0.expand(3), 0.2, 0.1, integrator)
    assert error(ensemble[0], final(field, y0, 0.2, 0.1, integrator)) < 1e-12
    assert error(ensemble[1], ensemble[0]) > 1e-3 and error(ensemble[2], ensemble[1]) > 1e-3


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("lie", sd.RungeKutta(1e-5)),
        ("lie", sd.Odeint("rk4")),
        ("bug", sd.Odeint("dopri5", 1e-4)),
        ("bug", sd.Exponential(4)),
        ("augmented", sd.RungeKutta(1e-5)),
        ("augmented", sd.Odeint("rk4")),
    ],
)
def test_a_failing_member_is_frozen_and_the_others_go_on(name, solver):
    field = sd.Polynomial([0, 0, 1]) + 0 * sd.Linear()
    with pytest.warns(RuntimeWarning, match=r"members \[1\].*frozen"):
        solution = sd.solve(field, ones([0.1, 1, -1], (3,)), [0, 1.5, 2], 0.05, INTEGRATORS[name](substeps=solver))
    (failure,) = solution.stats["failures"]
    assert failure["member"] == 1 and 0.9 < failure["t"] < 1.2
    assert error(solution.states[2][[0, 2]], ones([0.125, -1 / 3], (2,))) < 1e-3
    assert error(solution.states[2][1], solution.states[1][1]) < 1e-12


@pytest.mark.parametrize("name", ["bug", "strang", "midpoint"])
def test_step_control_trades_steps_for_error(name):
    y0, drift, path = rotating(12, 9, [1, 0.3])

    def field(t, x):
        return drift(t, x) + (path(float(t)) - x).flip(-1, -2)

    runs = [
        sd.solve(
            field,
            y0,
            [0, 0.3, 0.6],
            sd.AdaptiveStep(rtol, first_step=0.3),
            INTEGRATORS[name](substeps=sd.Odeint("rk4")),
        )
        for rtol in (1e-2, 1e-6 if name == "midpoint" else 1e-4)
    ]
    loose, tight = (error(run.states[-1], path(0.6)) for run in runs)
    assert tight < loose / 4 and tight < 1e-4 * runs[1].stats["steps"] * 3
    assert runs[1].stats["steps"] > runs[0].stats["steps"] and runs[1].stats["rejected_steps"] > 0


def test_a_run_holds_no_more_tensors_as_it_goes_on():
    counts = []

    def count(t, y):
        counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))

    gc.collect()
    sd.solve(DECAY, random_state(30, 20, 2), [0, 0.1, 0.2, 3], 0.01, sd.BUG(resample=True), [count], store=False)
    assert counts[3] <= counts[2]


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        lambda x: x.numpy(),
        lambda x: scipy.sparse.csr_array(x.numpy()),
        lambda x: sd.LowRank.from_dense(x, 3),
    ],
)
def test_tracking_is_exact_on_snapshots_of_rank_r(form):
    y0, _, path = rotating(14, 11, [1, 0.1, 1e-6])
    solution = sd.track((form(path(0.1 * k)) for k in range(4)), y0)
    assert solution.t.tolist() == [0, 1, 2, 3] and error(solution.states[-1], path(0.3)) < 1e-12


@pytest.mark.sampled
@pytest.mark.parametrize("name", INTEGRATORS)
def test_tracking_a_function_stays_near_the_best_approximation(name):
    _, _, path = rotating(30, 25, 0.3 ** torch.arange(20, dtype=F64))
    integrator = INTEGRATORS[name](**({"tol": 0.1} if name in ADAPTIVE else {}))
    y = sd.track(lambda t: path(float(t)), 5, torch.linspace(0, 0.5, 51, dtype=F64), integrator).states[-1]
    assert error(y, path(0.5)) < 1.2 * error(sd.LowRank.from_dense(path(0.5), y.rank), path(0.5))
