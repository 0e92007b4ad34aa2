"""What a run knows of its own error."""

import math
import warnings

import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_sdlra as sd
from tests.helpers import F64, error, graded_state, randn, random_state

TIMES = [0, 0.25, 0.5]


def random_flow(seed, strength, shape=(12, 10)):
    """A linear field that raises the rank as fast as its ``strength`` says, and its exact flow."""
    a, b, c = (randn(n, n, seed=seed + k) / n**0.5 for k, n in enumerate((shape[0], *shape[:2])))
    field = sd.Kronecker({0: a - a.T}) + strength * sd.Kronecker({0: b, 1: c})
    whole = torch.kron((a - a.T).contiguous(), torch.eye(shape[1], dtype=F64)) + strength * torch.kron(b, c)

    def flow(y, t):
        return (torch.tensor(scipy.linalg.expm(t * whole.numpy())) @ y.dense().reshape(len(whole), -1)).view(y.shape)

    return field, flow


@pytest.mark.thorough
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.floats(-2.5, 0.6), st.sampled_from([1, 2, 4]), st.integers(0, 4))
def test_on_a_random_field_the_estimate_and_the_warning_follow_the_true_error(seed, digits, rank, method):
    integrator = [sd.BUG(), sd.KSL(), sd.KSL(2), sd.ProjectedRungeKutta(), sd.AugmentedBUG(1e-3)][method]
    (field, flow), y0 = random_flow(seed, 10**digits), random_state(12, 10, 1, seed).truncate(rank)
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = sd.solve(field, y0, TIMES, 0.05, integrator, estimate_error=True)
    true = error(solution[-1], flow(y0, 0.5))
    assert not 1e-8 < true < 0.3 or true / 3 < solution.stats["estimated_error"][-1] < 3 * true
    warned = any(x.category is sd.RankWarning for x in caught)
    assert warned if true > 0.25 else true > 0.005 or not warned


def test_the_signs_have_their_closed_forms():
    y0, unit = sd.LowRank.from_dense(torch.tensor([1.0, 0.1, 0, 0], dtype=F64).diag(), 2), torch.eye(4, dtype=F64)
    source = sd.Source(sd.LowRank(unit[:, 2:3], [[1e-3]], unit[:, 2:3]))
    for kind in (lambda y: y), lambda y: sd.Tucker.from_dense(y.dense()[..., None], [2, 2, 1]):
        field = source if (y := kind(y0)) is y0 else sd.Source(sd.Tucker.from_dense(source(0, unit)[..., None]))
        stats = sd.solve(field, y, [0, 1], 0.1, sd.KSL()).stats
        assert stats["singular_value_ratio"] == pytest.approx(0.1) and stats["discarded"] == 0
        assert stats["residual"] == pytest.approx(1e-3, rel=0.6 if y is y0 else 0.01)
    assert sd.solve(source, y0, [0, 1], 0.1, sd.AugmentedBUG(1e-2)).stats["discarded"] < 1.1e-3


@pytest.mark.parametrize("kind", [sd.LowRank, sd.TensorTrain])
def test_the_discarded_norm_is_what_the_truncation_has_cut(kind):
    dense = graded_state(6, 5, [1, 1e-5]).dense()
    y0 = kind.from_dense(dense if kind is sd.LowRank else dense[..., None], 2)
    stats = sd.solve(0 * sd.Kronecker({}), y0, [0, 1], 0.25, sd.AugmentedBUG(1e-4)).stats
    assert stats["discarded"] == pytest.approx(1e-5, rel=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_large_residual_that_the_field_damps_is_no_alarm():
    unit = torch.eye(4, dtype=F64)
    y0, rates = sd.LowRank(unit[:, :1], [[1.0]], unit[:, :1]), torch.tensor([0, 1e3, 1e3, 1e3], dtype=F64)
    field = sd.Source(sd.LowRank(unit[:, 1:], unit[:3, :3], unit[:, 1:])) - sd.Linear(rates, None)
    assert sd.solve(field, y0, [0, 1], 0.05, sd.BUG(substeps=sd.Exponential())).stats["residual"] > 0.5


def test_the_parts_tell_the_rank_from_the_step():
    field, _ = random_flow(0, 0.1)
    low, high = (
        sd.solve(field, random_state(12, 10, 1).truncate(rank), TIMES, dt, method, estimate_error=True).stats
        for rank, dt, method in ((1, 0.02, sd.KSL(2)), (10, 0.1, sd.ProjectedRungeKutta(1)))
    )
    assert low["rank_error"][-1] > 30 * low["step_error"][-1] and high["step_error"][-1] > 30 * high["rank_error"][-1]


def test_the_estimate_sees_a_drive_whose_zeros_the_steps_meet_and_a_truncated_start():
    y0, whole = graded_state(6, 5, [1]), graded_state(6, 5, [1, 0.01])
    field = (lambda t: 0.1 * math.sin(4 * math.pi * t) ** 2) * sd.Linear()
    stats = sd.solve(field, y0, [0, 1], 0.5, sd.ProjectedRungeKutta(2), estimate_error=True).stats
    assert 0.05 / 3 < stats["estimated_error"][-1] < 0.15
    stats = sd.solve(-sd.Linear(), whole.truncate(1), [0, 1], 0.5, estimate_error=whole).stats
    assert stats["rank_error"] == pytest.approx([0.01, 0.01], rel=1e-3)


def test_the_estimate_leaves_the_result_the_gradient_and_the_callbacks_alone():
    def run(estimate_error):
        weight, seen = torch.tensor(0.7, dtype=F64, requires_grad=True), []
        field, y0 = weight * random_flow(1, 0.3)[0], random_state(12, 10, 3)
        solution = sd.solve(
            field, y0, TIMES, None, sd.KSL(), [lambda t, y: seen.append(t)], estimate_error=estimate_error
        )
        return (
            solution[-1].dense(),
            torch.autograd.grad(solution[-1].norm(), weight)[0],
            seen,
            solution.stats["evaluations"],
        )

    plain, estimated = run(False), run(True)
    assert all(map(torch.equal, plain[:2], estimated[:2])) and plain[2:] == estimated[2:]


def formats():
    (field, flow), y = random_flow(2, 0.3), random_state(12, 10, 1)
    yield (
        "weights",
        field,
        sd.LowRank(*y.parts(), weights=(torch.full((12,), 4.0, dtype=F64), None)),
        lambda x: x,
        flow(y, 0.5),
    )
    pair = sd.LowRank.stack([random_state(12, 10, 1, seed=5), y])
    yield "ensemble", field, pair, lambda x: x[1], flow(y, 0.5)
    system = sd.System(u=lambda t, y, field=field: y["c"] * field, c=lambda t, y: 0.0)
    yield "system", system, {"u": y, "c": 1.0}, lambda x: x["u"], flow(y, 0.5)
    (field, flow), train = random_flow(2, 0.3, (6, 6, 2)), sd.TensorTrain.product([randn(n, seed=n) for n in (6, 6, 2)])
    yield "train", field, train, lambda x: x, flow(train, 0.5)
    yield "ensemble of trains", field, train.expand(2), lambda x: x[1], flow(train, 0.5)


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore::torch_sdlra.RankWarning")
@pytest.mark.parametrize("case", list(formats()), ids=lambda case: case[0])
def test_every_format_has_an_estimate_and_meets_a_tolerance(case):
    name, field, y0, pick, exact = case
    solution = sd.solve(field, y0, TIMES, 0.125, sd.KSL(2), estimate_error=True)
    estimate = torch.tensor(solution.stats["estimated_error"][-1]).flatten()[-1]
    assert 0.3 < estimate / error(pick(solution[-1]), exact) < 3 and solution.stats["residual"] > 0.02
    assert error(pick(sd.solve(field, y0, TIMES, tol=1e-4)[-1]), exact) < 2e-4 * (3 if name == "system" else 1)


class Stop(sd.Callback):
    def on_step(self, run):
        if run.t > 0.3:
            raise InterruptedError


@pytest.mark.sampled
@pytest.mark.parametrize(
    "options", [{"dt": 0.05, "estimate_error": True}, {"tol": 1e-3}, {"tol": 1e-3, "estimate_error": True}]
)
def test_a_resumed_run_has_the_same_states_and_estimates(options, tmp_path):
    arguments, path = (random_flow(3, 0.1)[0], random_state(12, 10, 2), [0, 0.2, 0.35, 0.5]), tmp_path / "checkpoint"
    whole = sd.solve(*arguments, **options)
    with pytest.raises(InterruptedError):
        sd.solve(*arguments, callbacks=[sd.Checkpoint(path, 1), Stop()], **options)
    resumed = sd.solve(*arguments, resume=path, **options)
    assert torch.equal(resumed[-1].dense(), whole[-1].dense())
    assert resumed.stats["estimated_error"] == pytest.approx(whole.stats["estimated_error"], rel=1e-6, abs=1e-14)


def test_a_checkpoint_without_an_estimate_or_a_tolerance_is_refused_by_name(tmp_path):
    arguments, path = (-sd.Linear(), random_state(6, 5, 2), [0, 1], 0.5), tmp_path / "checkpoint"
    sd.solve(*arguments, callbacks=[sd.Checkpoint(path)])
    for name, value in ("estimate_error", True), ("tol", 1e-3):
        with pytest.raises(sd.CheckpointError, match=name):
            sd.solve(*arguments, resume=path, **{name: value})


def test_tensorboard_and_the_plot_show_the_estimate(tmp_path):
    (field, flow), y0 = random_flow(4, 0.1), random_state(12, 10, 1)
    logger = sd.TensorBoardLogger(tmp_path, lambda y: {"corner": y.entries(0, 0)}, picture=None)
    solution = sd.solve(field, y0, TIMES, 0.05, sd.KSL(), [logger], estimate_error=True)
    log = EventAccumulator(str(tmp_path)).Reload()
    assert [x.value for x in log.Scalars("error/estimated")] == pytest.approx(solution.stats["estimated_error"])
    true = abs(float(solution[-1].entries(0, 0) / flow(y0, 0.5)[0, 0]) - 1)
    assert log.Scalars("estimated_error/corner")[-1].value == pytest.approx(true, rel=0.1)
    assert {"estimated error", "residual"} <= {line.get_label() for line in solution.plot().axes[-1].lines}


@pytest.mark.sampled
@pytest.mark.parametrize(
    "given",
    [{}, {"dt": 0.05}, {"integrator": sd.BUG()}, {"integrator": sd.AugmentedBUG()}, {"integrator": sd.IMEX(2)}],
    ids=["nothing", "dt", "BUG", "AugmentedBUG", "IMEX"],
)
def test_a_tolerance_chooses_only_what_is_left_open(given, capsys):
    (field, flow), y0, seen = random_flow(5, 0.5), random_state(12, 10, 1), []
    solution = sd.solve(field, y0, TIMES, tol=2e-3, callbacks=[lambda t, y: seen.append(t), sd.ProgressBar()], **given)
    chosen = solution.stats["chosen"]
    assert (
        error(solution[-1], flow(y0, 0.5)) < 4e-3 and max(solution.stats["estimated_error"]) <= 2e-3 and seen == TIMES
    )
    assert chosen["integrator"].startswith(type(given.get("integrator", sd.KSL())).__name__)
    assert "dt" not in given or solution.stats["steps"] == 10
    assert chosen["dt"] in capsys.readouterr().err
    integrator, dt = (eval(chosen[name], vars(sd)) for name in ("integrator", "dt"))
    assert torch.equal(
        sd.solve(field, y0.truncate(chosen["rank"]) if chosen["rank"] > 1 else y0, TIMES, dt, integrator)[-1].dense(),
        solution[-1].dense(),
    )


def test_a_tolerance_gives_the_dense_gradient():
    weight, y0 = torch.tensor(1.0, dtype=F64, requires_grad=True), random_state(12, 10, 1)
    field, flow = random_flow(6, 0.5)
    (found,) = torch.autograd.grad(sd.solve(weight * field, y0, TIMES, tol=1e-5)[-1].dense().sum(), weight)
    assert found == pytest.approx(0.5 * float(field(0, flow(y0, 0.5)).sum()), rel=1e-3)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("given", "category", "cure"),
    [
        ({"max_rank": 2}, sd.RankWarning, "raise max_rank"),
        ({"integrator": sd.AugmentedBUG(max_rank=2)}, sd.RankWarning, "raise max_rank"),
        ({"dt": 0.25, "integrator": sd.ProjectedRungeKutta(1)}, sd.ConvergenceWarning, "leave dt open"),
    ],
)
def test_a_tolerance_out_of_reach_gives_the_best_run_and_its_estimate(given, category, cure):
    (field, flow), y0 = random_flow(7, 0.5), random_state(12, 10, 1)
    with pytest.warns(category, match=cure) as caught:
        solution = sd.solve(field, y0, TIMES, tol=1e-6, **given)
    estimate = max(solution.stats["estimated_error"])
    assert len(caught) == 1 and f"{estimate:.1e}" in str(caught[0].message)
    assert 0.3 < estimate / error(solution[-1], flow(y0, 0.5)) < 3


def test_a_tolerance_beyond_the_memory_gives_the_best_run(monkeypatch):
    def refuse(entries, *_):
        if entries > 4 * 8 * (12 + 10 + 8):
            raise sd.TooLargeError("it does not fit")

    monkeypatch.setattr("torch_sdlra.runs.run.require_memory", refuse)
    with pytest.warns(sd.RankWarning, match="memory"):
        solution = sd.solve(random_flow(7, 3)[0], random_state(12, 10, 1), TIMES, tol=1e-7)
    assert solution.stats["max_rank"] <= 8


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ({"tol": 0}, "tol"),
        ({"tol": 2}, "tol"),
        ({"max_rank": 3}, "max_rank"),
        ({"estimate_error": 1e-3}, "estimate_error"),
    ],
)
def test_bad_arguments_are_named(given, name):
    with pytest.raises((TypeError, ValueError), match=name):
        sd.solve(-sd.Linear(), random_state(6, 5, 2), [0, 1], **given)
