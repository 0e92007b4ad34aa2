"""Each cell of format × integrator × feature agrees with a dense solve, or is refused by name."""

import math
import re
import threading

import pytest
import torch
import torchdiffeq

import torch_sdlra as sd
from tests.helpers import F64, error, final, randn, random_state
from torch_sdlra.formats.capabilities import CAPABILITIES, FORMATS

SHAPES = {"matrix": (4, 4), "two modes": (4, 4), "train": (4, 2, 2), "tucker": (4, 2, 2), "system": (4, 4)}
SHAPES |= {"weighted train": (4, 2, 2), "weighted pair": (4, 4), "ensemble of trees": (4, 2, 2)}
ROWS = {"matrix": "matrix", "system": "system"}
METHODS = {
    "KSL": lambda **settings: sd.KSL(2, **settings),
    "BUG": sd.BUG,
    "IMEX": lambda **settings: sd.IMEX(2, 1e-9, **settings),
    **{
        x: lambda x=x, **settings: getattr(sd, x)(0, **settings) for x in ("AugmentedBUG", "MidpointBUG", "ParallelBUG")
    },
    **{x: getattr(sd, x) for x in ("ProjectedRungeKutta", "RandomizedRungeKutta", "DynamicalRandomized")},
}
ADAPTIVE = ("IMEX", "AugmentedBUG", "MidpointBUG", "ParallelBUG")
A, B = randn(4, 4, seed=1) / 2, randn(2, 2, seed=2) / 2


def state(format, array, **keywords):
    if format in ROWS:
        return sd.LowRank.from_dense(array, 4, **keywords)
    if format.startswith("weighted"):
        mass = (torch.eye(4, dtype=F64) + 0.2 * A @ A.mT).to_sparse()
        keywords["weights"] = [mass, 1 + 3 * torch.arange(array.shape[1]), None][: array.ndim]
    return (sd.Tucker if format == "tucker" else sd.TensorTrain).from_dense(array, 4, **keywords)


def along(matrix, x):
    return torch.tensordot(matrix, x, 1)


def size(y):
    return y.dense().flatten(len(y.batch)).norm(dim=-1)[..., None, None]


def features(format):
    """By name: a term, its dense formula, and the integrator's settings."""
    shape = SHAPES[format]
    given, one, w = randn(*shape, seed=3), torch.ones(4, dtype=F64), randn(4, seed=4)
    held, nothing = state(format, given), (0 * sd.Kronecker({}), lambda t, x: 0)
    return {
        "Source": (sd.Source(held), lambda t, x: given, {}),
        "Hadamard": (sd.Kronecker({0: A}) @ sd.Hadamard(held), lambda t, x: along(A, given * x), {}),
        "Polynomial": (sd.Polynomial([1, 2, -1]), lambda t, x: 1 + 2 * x - x**2, {}),
        "Pointwise": (sd.Pointwise(torch.sin), lambda t, x: x.sin(), {}),
        "product": (sd.Kronecker({0: A}) * sd.Source(held), lambda t, x: along(A, x) * given, {}),
        "function": (lambda t, x: t * x.flip(0), lambda t, x: t * x.flip(0), {}),
        "time": (
            torch.cos * sd.Kronecker({0: lambda t: A * (1 + t)}),
            lambda t, x: t.cos() * (1 + t) * along(A, x),
            {},
        ),
        "Dependent": (sd.Dependent(lambda t, y: size(y) / 4 * sd.Kronecker({})), lambda t, x: x.norm() / 4 * x, {}),
        "SelfConsistent": (
            sd.SelfConsistent(lambda t, m, rows: m[..., None, :], w, [sd.Axis(B, (2, 2), 1)]),
            lambda t, x: ((x.view(4, 4) @ w)[:, None] * (x.view(4, 2, 2) @ B.mT).view(4, 4)).view(shape),
            {},
        ),
        "Closure": (
            sd.Closure(lambda t, m, rows: sd.LowRank(m[:, None], [[1.0]], one[:, None]), w),
            lambda t, x: torch.outer(x.view(4, 4) @ w, one).view(shape),
            {},
        ),
        "Quadratic": (sd.Quadratic(A), lambda t, x: x @ A @ x, {}),
        "oblique": (*nothing, {"projection": "oblique", "sketch": "gaussian"}),
        "conserve=": (
            *nothing,
            {"conserve": (one, one) if format in ROWS else state(format, 1 + 0 * given).truncate(1)},
        ),
        "Pointwise of": (
            sd.Pointwise(torch.atan2, of=[sd.Linear() if format in ROWS else sd.Kronecker({}), sd.Source(held)]),
            lambda t, x: x.atan2(given),
            {},
        ),
        "devices=": (*nothing, {"devices": ("cpu", "cpu")}),
        "a sketch for each side": (*nothing, {"sketch": ("gaussian", None)}),
    }


def refused(format, method, feature):
    if format in ("two modes", "weighted pair") and feature in ("SelfConsistent", "Closure", "Quadratic"):
        feature = None
    names = [
        x for x in (method, feature) if x in CAPABILITIES and ROWS.get(format, "tree") not in CAPABILITIES[x].formats
    ]
    return names[0] if names else None


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore::torch_sdlra.StabilityWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("format", [pytest.param(x, marks=[pytest.mark.slow] * ("pair" in x)) for x in SHAPES])
def test_each_feature_works_or_is_refused_by_name(format, method):
    start, times = randn(*SHAPES[format]) / 2, torch.tensor([0.3, 0.31], dtype=F64)
    for feature, (term, formula, settings) in features(format).items():
        if ("conserve" in settings and method not in ADAPTIVE) or (
            "devices" in settings and not re.search("BUG|IMEX", method)
        ):
            with pytest.raises(TypeError, match=next(iter(settings))):
                METHODS[method](**settings)
            continue
        field, y0 = sd.Kronecker({0: A}) + term, state(format, start)
        if format == "system":
            field, y0 = sd.System(u=field), {"u": y0}
        if format == "ensemble of trees":
            y0 = sd.TensorTrain.stack([y0 / 2, y0])
        if name := refused(format, method, feature):
            with pytest.raises(ValueError, match=f"{re.escape(name)} needs .* is {FORMATS[ROWS.get(format, 'tree')]}"):
                sd.solve(field, y0, times, 0.005, METHODS[method](**settings))
            continue
        y = sd.solve(field, y0, times, 0.005, METHODS[method](**settings)).states[-1]
        y = y[1] if format == "ensemble of trees" else y
        exact = torchdiffeq.odeint(lambda t, x, f=formula: along(A, x) + f(t, x), start, times, rtol=1e-9, atol=1e-11)[
            -1
        ]
        # Against the change, of which a first-order step of this length misses a few thousandths.
        assert error((y["u"] if format == "system" else y).dense() - start, exact - start) < 5e-3, feature


@pytest.mark.parametrize("kind", [sd.LowRank, sd.TensorTrain, sd.Tucker])
def test_linear_and_kronecker_are_one_term_on_two_modes(kind):
    a, b, start = randn(6, 6, seed=1) / 3, randn(5, 5, seed=2) / 3, randn(6, 5)
    exact = (torch.matrix_exp(0.1 * torch.kron(a, b)) @ start.flatten()).view(6, 5)
    for field in (sd.Linear(a, b), sd.Kronecker({0: a, 1: b})):
        assert error(final(field, kind.from_dense(start, 5), 0.1, 0.02, sd.KSL(2)), exact) < 1e-7


def test_nested_and_concurrent_runs_share_an_integrator():
    integrator, y0, field = sd.AugmentedBUG(), random_state(9, 8, 2), -sd.Linear(randn(9, 9))

    def run(*callbacks):
        solution = sd.solve(field, y0, [0, 0.1, 0.2], 0.02, integrator, callbacks)
        return solution.states[-1].dense().tolist(), solution.stats["evaluations"]

    alone, results = run(), []
    assert run(lambda t, y: sd.solve(field, y, [0, 0.1], 0.1, integrator)) == alone
    threads = [threading.Thread(target=lambda: results.append(run())) for _ in range(3)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert results == [alone] * 3


@pytest.mark.parametrize("format", ["matrix", "train"])
def test_a_subclass_that_wraps_advance_works_on_every_format(format):
    class Doubling(sd.KSL):
        grow, informed, watch, member = True, False, 3, None  # Names of the user's own.

        def advance(self, field, y, span):
            return super().advance(2 * field, y, span)

    y0 = state(format, randn(*SHAPES[format]))
    assert error(final(-sd.Kronecker({}), y0, 0.5, 0.1, Doubling()), y0 / math.e) < 1e-6


def test_a_loop_of_steps_follows_changed_settings_and_values():
    weight, y0, integrator = torch.tensor(-1.0, dtype=F64), random_state(6, 5, 2), sd.BUG()
    field = weight * sd.Linear()
    assert error(integrator.step(field, 0, y0, 0.1), y0 * math.exp(-0.1)) < 1e-8
    weight.data.fill_(2.0)
    assert error(integrator.step(field, 0, y0, 0.1), y0 * math.exp(0.2)) < 1e-7
    integrator.substeps = sd.Odeint("euler")
    assert error(integrator.step(field, 0, y0, 0.1), y0 * 1.2) < 1e-12


def test_a_system_is_negated_and_scaled_from_either_side():
    y0, system = {"u": random_state(5, 4, 1), "x": 1.0}, sd.System(u=sd.Linear(), x=lambda t, y: y["x"])
    for scaled in (-system, -1 * system, system / -1):
        y = final(scaled, y0, 1, 0.25)
        assert error(y["u"], y0["u"] / math.e) < 1e-6 and abs(y["x"] - 1 / math.e) < 1e-6


def test_a_pointwise_function_may_have_noise():
    y0, field = random_state(8, 8, 1), sd.Pointwise(lambda u: -u + 1e-6 * torch.randn_like(u))
    assert error(final(field, y0, 1, 0.1, sd.BUG(substeps=sd.Odeint("rk4"))), y0 / math.e) < 1e-4
