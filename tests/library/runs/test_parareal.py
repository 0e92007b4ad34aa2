import math
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_sdlra as sd
from sdlra_problems import Heisenberg, Lyapunov, Schrodinger
from tests.helpers import C128, F64, error, graded_state, launch, nonlinear_field, randn, random_state
from torch_sdlra.runs.parareal.slices import Propagator

quiet = pytest.mark.filterwarnings("ignore::torch_sdlra.ConvergenceWarning")
STIFF = sd.BUG(substeps=sd.Exponential())


def gap(first, second):
    assert torch.equal(first.t, second.t)
    return max(error(a, b) for a, b in zip(first.states, second.states, strict=True))


def heat(slices=8):
    problem = Lyapunov(40)
    return problem.field, problem.initial_state(8), torch.linspace(0, 0.1, slices + 1, dtype=F64), 0.05 / slices, STIFF


@pytest.mark.filterwarnings("error")
def test_it_reaches_the_sequential_run_in_few_iterations(tmp_path):
    problem = Lyapunov(200)
    arguments = problem.field, problem.initial_state(16), torch.linspace(0, 0.2, 17, dtype=F64), 0.2 / 128, STIFF
    solution = sd.parareal(*arguments, [sd.TensorBoardLogger(tmp_path)], coarse_rank=4, coarse_dt=0.2 / 32, tol=1e-8)
    stats = solution.stats
    assert gap(solution, sd.solve(*arguments)) < 1e-8 and 2 < stats["iterations"] <= 7
    assert {y.rank for y in solution.states} == {16} and stats["steps"] == 128
    assert stats["changes"][-1] <= 1e-8 < stats["changes"][-2] and stats["critical_path_seconds"] <= stats["seconds"]
    log = EventAccumulator(str(tmp_path)).Reload()
    assert {x.step: x.value for x in log.Scalars("parareal/change")} == pytest.approx(
        dict(enumerate(stats["changes"], 1))
    )
    assert len(log.Scalars("rank/rank")) == 17


@pytest.mark.thorough
@quiet
@settings(max_examples=12)
@given(
    integrator=st.sampled_from(
        [
            sd.KSL(2, sketch="gaussian", projection="oblique", resample=True),
            sd.BUG(devices=["cpu", "cpu"]),
            sd.AugmentedBUG(1e-2),
            sd.RandomizedRungeKutta(2),
            sd.ProjectedRungeKutta(),
        ]
    ),
    gaps=st.lists(st.sampled_from([0.05, 0.08]), min_size=1, max_size=3),
    dtype=st.sampled_from([F64, C128]),
    batch=st.sampled_from([(), (2,)]),
)
def test_with_an_iteration_for_each_slice_it_is_solve(integrator, gaps, dtype, batch):
    field = nonlinear_field(14, 12, dtype) * (lambda t: 1 + math.sin(9 * t) + (t > 0.03))
    arguments = field, random_state(14, 12, 3, dtype=dtype, batch=batch), torch.tensor([0, *gaps]).cumsum(0), 0.03
    solution = sd.parareal(*arguments, integrator, coarse_rank=2, tol=0, jumps=[0.03])
    assert gap(solution, sd.solve(*arguments, integrator, jumps=[0.03])) < 1e-12
    assert solution.stats["iterations"] == len(gaps)


class Written(sd.Field):
    def restrict_factor(self, moving, frozen):
        return lambda t, block: -t * block

    def forward(self, t, A):
        return -t * A


@pytest.mark.sampled
@quiet
@pytest.mark.parametrize(
    ("field", "batched"),
    [
        (nonlinear_field(9, 9), True),
        (lambda t, x: -x.flip(-1), True),
        (lambda t, x: -math.cos(9 * t) * x, False),
        (lambda t, x: -x * t, False),
        (lambda t, x: x if t > 0.25 else -x, False),
        (lambda t, x: x.sum() - x, False),
        (lambda t, x: x.t(), False),
        (Written(), False),
    ],
)
def test_slices_go_as_one_batch_only_where_that_is_right(field, batched):
    arguments = field, random_state(9, 9, 3), [0, 0.125, 0.25, 0.375], 0.125
    with mock.patch.object(Propagator, "__call__", autospec=True, side_effect=Propagator.__call__) as spy:
        solution = sd.parareal(*arguments, coarse_rank=2, tol=0)
    assert gap(solution, sd.solve(*arguments)) < 1e-7
    assert any(call.args[1].batch == (2,) for call in spy.call_args_list) == batched


@pytest.mark.thorough
@pytest.mark.parametrize("case", ["waves", "low rank"])
def test_a_stall_warns_and_the_result_is_still_right(case):
    problem = Schrodinger(16)
    arguments = heat() if case == "low rank" else (problem.field, problem.initial_state(4), range(6), 0.5, sd.KSL(2))
    with pytest.warns(sd.ConvergenceWarning, match="stalled") as caught:
        solution = sd.parareal(*arguments, coarse_rank=1)
    assert len(caught) == 1 and gap(solution, sd.solve(*arguments)) < 1e-6


def test_max_iterations_warns_and_leaves_that_many_slices_exact():
    with pytest.warns(sd.ConvergenceWarning, match="max_iterations=2"):
        solution = sd.parareal(*heat(), coarse_rank=2, max_iterations=2)
    errors = list(map(error, solution.states, sd.solve(*heat()).states))
    assert solution.stats["iterations"] == 2 and max(errors[:3]) < 1e-10 < 1e-8 < max(errors) < 1e-3


def test_an_adaptive_rank_stays_bounded():
    field, y0, t, dt, _ = heat()
    arguments = field, y0.truncate(2), t, dt, sd.AugmentedBUG(1e-5, substeps=sd.Exponential())
    solution, sequential = sd.parareal(*arguments, coarse_rank=3, tol=1e-4), sd.solve(*arguments)
    assert gap(solution, sequential) < 1e-4 and 2 < solution.stats["max_rank"] <= sequential.stats["max_rank"] + 2


@quiet
def test_a_train():
    problem = Heisenberg(5)
    arguments = problem.field, problem.initial_state(4), [0, 0.1, 0.2, 0.3], 0.05, sd.KSL(2)
    assert gap(sd.parareal(*arguments, coarse_rank=2, tol=0), sd.solve(*arguments)) < 1e-9


def test_the_gradient_is_that_of_the_closed_form():
    a, y0, target = (randn(10, 10) / 4).requires_grad_(), graded_state(10, 9, [1, 0.5, 0.2]), randn(10, 9, seed=3)
    y = sd.parareal(sd.Linear(a, None), y0, [0, 0.1, 0.2, 0.3, 0.4], 0.05, sd.KSL(), coarse_rank=3).states[-1]
    found, truth = (
        torch.autograd.grad((x * target).sum(), a)[0] for x in (y.dense(), (0.4 * a).matrix_exp() @ y0.dense())
    )
    assert error(found, truth) < 1e-6


@pytest.mark.thorough
@pytest.mark.parametrize("stop", [0.02, 0.09])
@pytest.mark.parametrize("stored", [False, True])
def test_an_interrupted_run_keeps_its_exact_slices_and_resumes(stop, stored, tmp_path):
    def interrupt(t, y):
        if t > stop:
            raise KeyboardInterrupt

    path, keywords = tmp_path / "checkpoint", {"coarse_rank": 4, "tol": 1e-6}
    whole = sd.parareal(*heat(), **keywords)
    keywords["store"] = tmp_path / "states" if stored else True
    with pytest.raises(KeyboardInterrupt) as caught:
        sd.parareal(*heat(), [sd.Checkpoint(path, every=1), interrupt], **keywords)
    kept = caught.value.solution.states
    assert len(kept) > 2 and error(kept[-1], whole.states[len(kept) - 1]) == 0
    resumed = sd.parareal(*heat(), resume=path, **keywords)
    assert gap(resumed, whole) < 1e-13 and resumed.stats["changes"] == pytest.approx(whole.stats["changes"])
    with pytest.raises(sd.CheckpointError, match="parareal was"):
        sd.solve(*heat(), resume=path, store=keywords["store"])


def test_a_failure_names_its_run():
    problem = Lyapunov(3000)
    with pytest.raises(sd.IntegrationError, match="coarse run over slice 1") as caught:
        sd.parareal(
            problem.field, problem.initial_state(4), [0, 1, 2], 0.5, STIFF, coarse_rank=2, coarse_integrator=sd.BUG()
        )
    assert len(caught.value.solution.states) == 1


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"coarse_rank": 9}, "coarse_rank is 9, above"),
        ({"coarse_rank": 0}, "coarse_rank"),
        ({"coarse_dt": -1}, "coarse_dt"),
        ({"dt": None}, "dt must be a number"),
        ({"tol": -1}, "tol"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"t": torch.tensor([0.0, 1.0], requires_grad=True)}, "no gradient"),
        ({"y0": {"x": random_state(4, 4, 2)}}, "System"),
    ],
)
def test_refusals(changed, message):
    arguments = dict(zip(("field", "y0", "t", "dt"), heat(), strict=False)) | {"coarse_rank": 2}
    with pytest.raises(ValueError, match=message):
        sd.parareal(**arguments | changed)


@pytest.mark.thorough
def test_two_processes_give_the_states_of_one(tmp_path):
    assert [process.wait(300) for process in launch(2, Path(__file__), tmp_path)] == [0, 0]
    alone = sd.parareal(*heat(), coarse_rank=4, batch=False)
    for name in ("0", "1"):
        solution = sd.load(tmp_path / name)
        assert gap(solution, alone) < 1e-13 and solution.stats["iterations"] == alone.stats["iterations"]
        assert solution.stats["evaluations"] < 0.9 * alone.stats["evaluations"]
    assert gap(sd.load(tmp_path / "batched"), sd.parareal(*heat(), coarse_rank=4)) < 1e-10
    assert len(list(tmp_path.glob("events*"))) == 1


def worker(folder):
    index, (field, *rest) = torch.distributed.get_rank(), heat()
    sd.save(folder / str(index), sd.parareal(field, *rest, coarse_rank=4, batch=False))
    callbacks = [sd.TensorBoardLogger(folder), sd.Checkpoint(folder / "checkpoint")]
    assert sd.parareal(field, *rest, callbacks, coarse_rank=4, store=folder / "batched").states[-1].rank == 8
    with pytest.raises(ValueError, match="different fields"):
        sd.parareal(field * (1.0 + index), *rest, coarse_rank=4)
    with pytest.raises(ValueError, match="different fields"):
        sd.parareal(field + (lambda t, x: index * x), *rest, coarse_rank=4)
    with pytest.raises(sd.IntegrationError, match="fine run over slice 2"):  # Only the second process meets it.
        spoilt = sd.Linear() * (lambda t: math.nan if 1.4 < t < 1.6 else 0.0)
        sd.parareal(spoilt, rest[0], [0, 1, 2], 0.5, coarse_rank=1, coarse_integrator=sd.ProjectedRungeKutta(1))


if __name__ == "__main__":
    with sd.process_group(timeout=120):
        worker(Path(sys.argv[1]))


@pytest.mark.parametrize("hidden", [False, True])
def test_a_callback_may_change_the_field(hidden):
    y0 = sd.LowRank.from_dense(randn(8, 8), 2)

    def run(driver, **keywords):
        weight = torch.tensor(1.0, dtype=F64)
        field = ((lambda t: float(weight)) if hidden else weight) * sd.Linear()
        callbacks = [lambda t, y: weight.fill_(1 if t < 0.35 else -1)]
        return driver(field, y0, [k / 10 for k in range(9)], 0.05, sd.BUG(), callbacks, **keywords).states[-1]

    assert error(run(sd.parareal, coarse_rank=2), y0) < 1e-6 and error(run(sd.solve), y0) < 1e-6


@pytest.mark.parametrize("weighted", [False, True])
def test_conserved_values_survive_a_loose_tolerance(weighted):
    second, one = sd.Stencil.derivative(16, 6.0, 2), torch.ones(16, dtype=F64)
    y0 = sd.LowRank.from_dense(2 + randn(16, 16), 5, weights=(1 + randn(16) ** 2, None) if weighted else None)
    field, integrator = 0.1 * (sd.Linear(second) + sd.Linear(None, second)), sd.AugmentedBUG(1e-2, conserve=(one, one))
    states = sd.parareal(field, y0, [k / 10 for k in range(7)], 0.05, integrator, coarse_rank=2, tol=0.3).states
    assert all(abs(y.dense().sum() / y0.dense().sum() - 1) < 1e-13 for y in states)


def test_a_failed_member_is_frozen_and_the_others_go_on():
    one, rates = torch.ones(6, 1, dtype=F64), torch.tensor([-1.0, 5.0, -2.0], dtype=F64)[:, None, None]
    field, y0 = rates * sd.Polynomial([0, 0, 1]), sd.LowRank(one, [[1.0]], one).expand(3)
    with pytest.warns(RuntimeWarning, match="frozen"):
        solution = sd.parareal(field, y0, [0.15 * k for k in range(6)], 0.05, coarse_rank=1)
    assert [entry["member"] for entry in solution.stats["failures"]] == [1]
    assert solution.states[-1].dense()[::2, 0, 0].tolist() == pytest.approx([1 / 1.75, 1 / 2.5], rel=1e-5)


def test_a_resume_may_extend_the_times(tmp_path):
    y0, times = sd.LowRank.from_dense(randn(8, 8), 2), [k / 10 for k in range(7)]
    sd.parareal(-sd.Linear(), y0, times[:4], 0.05, None, [sd.Checkpoint(tmp_path / "c")], coarse_rank=2)
    solution = sd.parareal(-sd.Linear(), y0, times, 0.05, coarse_rank=2, resume=tmp_path / "c")
    assert solution.t.tolist() == times and error(solution.states[-1], y0 * math.exp(-0.6)) < 1e-6
