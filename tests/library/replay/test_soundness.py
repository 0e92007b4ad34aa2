"""What a recording cannot hold runs eagerly and says why, and a wrong recording does not pass its proof."""

import contextlib
import math
import random
import warnings
from unittest import mock

import pytest
import torch
from torch import nn

import torch_sdlra as sd
from sdlra_problems import LandauDamping
from tests.catalog import TERMS, Maker
from tests.helpers import C128, F64, INTEGRATORS, error, everything_large, final, randn, random_state
from tests.trees import coupling, random_tree
from torch_sdlra.backends.replay import reads
from torch_sdlra.backends.replay.cache import cache
from torch_sdlra.backends.replay.constants import Prologue
from torch_sdlra.backends.replay.lowering import RULES

Y0, RK4 = random_state(9, 8, 3), {"substeps": sd.Odeint("rk4")}


def eagerly(function, *arguments):
    with mock.patch.dict("os.environ", SDLRA_REPLAY="0"):
        return function(*arguments)


def run(field, integrator=None, y0=Y0):
    return sd.solve(field, y0, [0.1, 0.13], 0.01, integrator or sd.KSL(**RK4))


def assert_replayed_as_eagerly(field, integrator=None, y0=Y0, tolerance=1e-10):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        found, expected = run(field, integrator, y0), eagerly(run, field, integrator, y0)
    assert found.stats["eager_reason"] is None and found.stats["replayed_steps"] == 3
    assert found[-1].distance(expected[-1]).max() < tolerance * expected[-1].norm().max()


@pytest.mark.parametrize(
    "weight",
    [
        lambda t: math.cos(t),
        lambda t: torch.Tensor([t])[0],
        lambda t: torch.tensor([t])[0],
        lambda t: torch.LongTensor([(100 * t).long()])[0] / 10,
        lambda t: torch.sin(t[None], out=t.new_empty(0))[0],
        lambda t: torch.full((), t),
        lambda t: t.numpy() + 0,
        lambda t: t + 0 * torch.rand(()),
    ],
)
def test_a_pure_function_that_cannot_be_recorded_gives_one_warning_and_the_eager_result(weight):
    field = sd.pure(weight) * sd.Linear()
    with pytest.warns(RuntimeWarning, match="<lambda> is marked pure") as caught:
        solution = run(field)
    assert len(caught) == 1 and "marked pure" in solution.stats["eager_reason"]
    assert torch.equal(solution[-1].dense(), eagerly(run, field)[-1].dense())


@pytest.mark.parametrize(
    "weight",
    [
        lambda t: (torch.arange(3.0) * t).flip([])[0] - t,
        lambda t: torch.linalg.pinv(randn(2, 3, dtype=C128) + t)[0, 0].real,
        lambda t: torch.linalg.solve(randn(3, 3, dtype=C128).mH + t, randn(3, dtype=C128).conj())[0].imag,
        lambda t: 2 * t if t else t,
    ],
)
def test_an_operation_means_what_it_does_in_pytorch(weight):
    table = [randn(*shape, dtype=C128) for shape in ((2, 3), (3, 3), (3,))]
    with mock.patch(f"{__name__}.randn", sd.pure(lambda *shape, **_: next(x for x in table if x.shape == shape))):
        assert_replayed_as_eagerly(sd.pure(weight) * sd.Linear())


def test_a_pure_dense_function_is_not_called_again():
    calls = mock.Mock(return_value=None)
    with mock.patch("builtins.print", calls):
        solution = sd.solve(sd.pure(lambda t, a: print() or -a.sin()), Y0, [0, 0.2], 0.01, sd.KSL(**RK4))
    assert calls.call_count < solution.stats["evaluations"] / 4


def test_a_function_that_a_pure_rule_makes_keeps_the_rules_arguments():
    rule = sd.pure(lambda t, y: sd.Pointwise(lambda x: -y["a"] * x))
    system = sd.System(u=rule, a=sd.pure(lambda t, y: torch.ones_like(y["a"])))
    y = final(system, {"u": Y0, "a": torch.zeros((), dtype=F64)}, 0.4, 0.1, sd.KSL(2))
    assert error(y["u"], Y0 * math.exp(-0.08)) < 1e-6


@pytest.mark.parametrize("recompute", [False, True])
def test_torch_func_within_a_function_keeps_the_gradient(recompute):
    rate, force = torch.tensor(0.8, dtype=F64, requires_grad=True), torch.func.grad(lambda x: x.square().sum() / 2)
    with warnings.catch_warnings(record=True):
        field = rate * sd.Linear() - sd.Pointwise(sd.pure(lambda x: force(x)))
        y = final(field, Y0, 0.3, 0.1, sd.KSL(**RK4), recompute=recompute)
    assert torch.autograd.grad(y.norm() / Y0.norm(), rate)[0].item() == pytest.approx(0.3 * math.exp(-0.06), rel=1e-6)


@pytest.mark.parametrize("fault", ["value", "gradient", "frozen time"])
def test_a_wrong_recording_fails_its_proof_before_its_result_is_used(fault, monkeypatch):
    if fault == "frozen time":
        monkeypatch.setattr(reads, "_WATCHED", set())
    else:
        name = "tanh" if fault == "value" else "tanh_backward"
        monkeypatch.setitem(RULES, name, lambda asm, out, a, *_: asm.copy(out, a))
    rate = torch.tensor(3.0, dtype=F64, requires_grad=True)
    field = sd.pure(lambda t: (rate * (torch.Tensor([t])[0] if fault == "frozen time" else t)).tanh()) * sd.Linear()
    try:
        with pytest.warns(RuntimeWarning, match="another result or gradient") as caught:
            found = run(field)[-1].norm()
    finally:
        cache.clear()
    expected = eagerly(run, field)[-1].norm()
    assert len(caught) == 1 and error(found, expected) < 1e-12
    assert error(*(torch.autograd.grad(x, rate)[0] for x in (found, expected))) < 1e-9


@pytest.mark.parametrize("broken", [False, True])
@pytest.mark.parametrize("case", ["in place", "tree"])
def test_a_value_that_is_derived_in_place_follows_its_source(case, broken, monkeypatch):
    rate = torch.tensor(1.0, dtype=F64)
    weight = sd.pure(lambda t: (rate * 2).mul_(3).sin_()) if case == "in place" else rate
    field, y0 = weight * sd.Kronecker({}), Y0 if case == "in place" else sd.TensorTrain.from_dense(randn(4, 2, 2), 2)
    cache.clear()
    if broken:  # The proofs at the first times pass, so one with other values must follow.
        monkeypatch.setattr(Prologue, "_add", lambda *_: None)
    assert_replayed_as_eagerly(field, None, y0)
    rate.fill_(2.0)
    with pytest.warns(RuntimeWarning, match="another result") if broken else contextlib.nullcontext():
        found = run(field, None, y0)
    cache.clear()
    assert error(found[-1], eagerly(run, field, None, y0)[-1]) < 1e-12
    assert found.stats["replayed_steps"] == 3 * (not broken)


def test_a_proof_calls_no_function_twice():
    def draw():
        cache.clear() if not draws else None
        torch.manual_seed(0)
        draws.append(run((lambda t: torch.rand(())) * sd.Linear())[-1].dense())

    draws = []
    draw(), draw(), eagerly(draw)
    assert torch.equal(draws[0], draws[1]) and error(draws[0], draws[2]) < 1e-12


def test_a_setting_that_a_callback_changes_takes_effect():
    integrator = sd.AugmentedBUG(1e-10)
    with pytest.warns(sd.RankWarning):
        limit = [lambda t, y: setattr(integrator, "max_rank", 1 if t else None)]
        solution = sd.solve(-sd.Linear(), Y0, [0, 0.02, 0.04], 0.01, integrator, limit)
    assert solution.stats["replayed_steps"] == 4 and [y.rank for y in solution.states] == [3, 3, 1]


class Shift(sd.Operator):
    def action(self, like):
        return lambda block: block.roll(1, -2)


class Halves(sd.KSL):
    def advance(self, field, y, span):
        for half in span.halves():
            y = super().advance(field, y, half)
        return y


def test_a_subclass_that_overrides_nothing_is_replayed():
    method, operator = type("Method", (sd.BUG,), {"describe": repr}), type("Difference", (sd.Stencil,), {})
    solver = type("Solver", (sd.RungeKutta,), {})
    assert_replayed_as_eagerly(type("Term", (sd.Linear,), {})(operator(9, [1, 0, -1])), method(substeps=solver()))


def test_a_users_integrator_and_operator_are_replayed_once_they_are_declared():
    for name, field, integrator in (("Shift", sd.Linear(Shift(9)), None), ("Halves", -sd.Linear(), Halves())):
        stats = run(field, integrator).stats
        assert not stats["replayed_steps"] and name in stats["eager_reason"] and "sd.pure" in stats["eager_reason"]
    operator, method = (sd.pure(type("Declared", (kind,), {})) for kind in (Shift, Halves))
    assert_replayed_as_eagerly(sd.Linear(operator(9)), method())


def test_a_step_that_reads_its_number_is_not_replayed():
    @sd.pure
    class Alternating(sd.KSL):
        def advance(self, field, y, span):
            return y if span.number % 2 else super().advance(field, y, span)

    solution = run(-sd.Linear(), Alternating())
    assert "number" in solution.stats["eager_reason"] and error(solution[-1], Y0 * math.exp(-0.02)) < 1e-9


@pytest.mark.parametrize(
    ("settings", "word"), [({"resample": True}, "resample"), ({"substeps": sd.Odeint("dopri5")}, "Odeint")]
)
def test_the_statistics_say_why_a_run_was_eager(settings, word):
    assert word in run(-sd.Linear(), sd.KSL(**settings)).stats["eager_reason"]


def test_rules_that_are_not_pure_are_called_and_their_fields_replayed():
    a = randn(9, 9) / 3
    assert_replayed_as_eagerly(sd.Dependent(lambda t, y: float(y.norm()) * sd.Linear(a)), sd.KSL(2, **RK4))
    system = sd.System(u=lambda t, y: float(y["c"]) * sd.Linear(a), c=lambda t, y: -y["u"].norm())
    assert_replayed_as_eagerly(system, y0={"u": Y0, "c": torch.ones((), dtype=F64)})


def test_trees_are_replayed_with_an_adaptive_rank_and_with_a_dependent_term():
    shape = (4, 3, 4)
    assert_replayed_as_eagerly(coupling(shape=shape), sd.AugmentedBUG(0.1), random_tree("train", 2, shape=shape), 1e-8)
    problem = LandauDamping(8, 8, format="train")
    assert_replayed_as_eagerly(problem.field, y0=problem.initial_state(2), tolerance=1e-8)


def test_imex_replays_all_but_its_linear_solves():
    solution = run(sd.Implicit(sd.Linear(randn(9, 9) / 3)) + sd.Polynomial([0, 0, -1]), sd.IMEX(1))
    assert "implicit stages" in solution.stats["eager_reason"] and solution.stats["phase_seconds"]["replay"] > 0


@pytest.mark.parametrize("dtype", [F64, C128])
def test_the_fused_passes_are_instructions(dtype):
    rate = torch.tensor(0.7, dtype=F64, requires_grad=True)
    problem, y0 = LandauDamping((4, 6), (6, 4)), random_state(24, 24, 3, dtype=dtype)
    field = rate * (
        problem.field if dtype == F64 else 1j * sd.Linear(sd.Stencil(24, [1, 0, 2j]), randn(24, dtype=C128))
    )
    with everything_large():
        assert_replayed_as_eagerly(field, sd.KSL(), y0)
        before, found = sd.kernel_calls(), run(field, sd.KSL(), y0)[-1].dense()[0, 0].real
        assert sd.kernel_calls() > before + 30
    expected = eagerly(run, field, sd.KSL(), y0)[-1].dense()[0, 0].real
    assert error(*(torch.autograd.grad(x, rate)[0] for x in (found, expected))) < 1e-4


@pytest.mark.sampled
@pytest.mark.parametrize("case", [pytest.param(k, marks=[pytest.mark.slow] * (k >= 4)) for k in range(30)])
def test_random_calls_with_changes_between_them_agree_with_eager_ones(case):
    rng = random.Random(case)
    names, dtype = ["one-sided", *rng.choices(list(TERMS), k=2)], rng.choice([F64, C128])
    rate, method = nn.Parameter(torch.tensor(0.5, dtype=F64)), rng.choice(list(INTEGRATORS.values()))

    def build(seed):
        return rate * sum(TERMS[name](Maker(seed, dtype, "tensor"), 8, 8)[0] for name in names)

    def observe(call):
        y = call()
        loss = (y.dense() * randn(8, 8, dtype=dtype)).real.sum()
        return y.detach(), *(torch.autograd.grad(loss, rate) if loss.requires_grad else ())

    field, integrator, y, t = build(0), method(), random_state(8, 8, 3, dtype=dtype), 0.2
    for seed in range(1, 7):
        tensor = rng.choice([x for x in field.buffers() if x.is_floating_point() or x.is_complex()])
        change = rng.choice(["nothing", "in place", "data", "optimizer", "field", "integrator"])
        with torch.no_grad():
            {"in place": tensor, "data": tensor.data, "optimizer": rate}.get(change, torch.ones(())).mul_(1.1)
        field, integrator = (
            build(seed) if change == "field" else field,
            method() if change == "integrator" else integrator,
        )
        dt, is_step = rng.choice([1e-3, 2e-3]), rng.random() < 0.5

        def call(integrator=integrator, field=field, y=y, t=t, dt=dt, is_step=is_step):
            return (
                integrator.step(field, t, y, dt) if is_step else sd.solve(field, y, [t, t + dt], dt / 2, integrator)[-1]
            )

        with torch.set_grad_enabled(rng.random() < 0.5), warnings.catch_warnings():
            warnings.filterwarnings("error", "a replayed step")
            found, expected = observe(call), eagerly(observe, lambda call=call: call(method()))
        assert error(found[0] - y, expected[0] - y) < 1e-6, change
        assert len(found) == 1 or error(found[1], expected[1]) < 1e-5, change
        y, t = found[0], t + dt
