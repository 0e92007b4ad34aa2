"""A run sees each change of its field and its settings, keeps nothing of them, and repeats bit for bit."""

import gc
import math
import threading
import warnings
import weakref

import pytest
import torch
from torch import nn

import torch_sdlra as sd
from sdlra_problems import TwoStream, VlasovBGK
from tests.helpers import F64, error, final, launch, nonlinear_field, randn, random_state

Y0, EULER, RK4 = random_state(9, 8, 3), {"substeps": sd.Odeint("euler")}, {"substeps": sd.Odeint("rk4")}


def trained(value):
    return torch.tensor(value, dtype=F64, requires_grad=True)


@pytest.mark.parametrize("change", ["in place", "data", "assigned", "closure"])
def test_a_parameter_that_a_callback_changes_takes_effect(change):
    def run():
        rate, outside = torch.nn.Parameter(torch.ones((), dtype=F64), requires_grad=False), [1.0]
        field = rate * ((lambda t: outside[0]) * -sd.Linear())

        class Change(sd.Callback):
            def on_step(self, run):
                if abs(run.t - 0.3) < 1e-9:
                    {
                        "in place": lambda: rate.mul_(3),
                        "data": lambda: rate.data.mul_(3),
                        "assigned": lambda: setattr(field, "weight", torch.nn.Parameter(3 * rate, requires_grad=False)),
                        "closure": lambda: outside.insert(0, 3.0),
                    }[change]()

        return sd.solve(field, random_state(9, 8, 3), [0, 0.6], 0.02, sd.BUG(), [Change()])

    solution = run()
    assert error(solution.states[-1], math.exp(-1.2) * solution.states[0].dense()) < 1e-6


def test_a_jump_is_seen_from_the_side_of_each_step():
    field, y0 = sd.pure(lambda t: torch.where(t < 0.31, -1.0, 2.0)) * sd.Linear(), random_state(9, 8, 3)
    solution = sd.solve(field, y0, [0, 0.5], 0.02, sd.KSL(), jumps=[0.31])
    assert error(solution.states[-1], math.exp(0.38 - 0.31) * y0.dense()) < 1e-7


def test_a_member_that_fails_leaves_the_others_alone():
    def rates(t):
        return torch.tensor([-1.0, math.nan if t > 0.3 else -2.0, -3.0], dtype=F64)[:, None, None]

    y0 = random_state(9, 8, 3).expand(3)
    with warnings.catch_warnings(record=True):
        solution = sd.solve(rates * sd.Linear(), y0, [0, 0.6], 0.02, sd.BUG())
    assert [x["member"] for x in solution.stats["failures"]] == [1]
    for member, rate in ((0, -1), (2, -3)):
        assert error(solution.states[-1].dense()[member], math.exp(0.6 * rate) * y0.dense()[member]) < 1e-6


@pytest.mark.parametrize("integrator", [sd.KSL(), sd.AugmentedBUG(1e-3)], ids=type)
@pytest.mark.parametrize("stop", [4, 17])
def test_a_resumed_run_is_identical(integrator, stop, tmp_path):
    problem, path = TwoStream(16, 16), tmp_path / "run.sdlra"
    y0, times = problem.initial_state(4), [0, stop / 16, 30 / 16]
    whole = sd.solve(problem.field, y0, times, 1 / 16, integrator)
    sd.solve(problem.field, y0, times[:2], 1 / 16, integrator, [sd.Checkpoint(path)])
    resumed = sd.solve(problem.field, y0, times, 1 / 16, integrator, resume=path)
    assert torch.equal(resumed.states[-1].dense(), whole.states[-1].dense())


def test_threads_that_share_an_integrator_get_their_own_results():
    field, integrator, results = nonlinear_field(12, 10), sd.BUG(), {}

    def run(key, seed):
        results[key] = sd.solve(field, random_state(12, 10, 3, seed), [0, 0.3], 0.005, integrator).states[-1].dense()

    threads = [threading.Thread(target=run, args=(seed, seed)) for seed in (0, 1)]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    for seed in (0, 1):
        run("alone", seed)
        assert torch.equal(results[seed], results["alone"])


def test_a_tensor_and_one_computed_from_it_count_once_and_run_their_hooks_once():
    rate, y0, seen = trained(value=0.3), random_state(9, 8, 3), []
    twice = 2 * rate
    twice.register_hook(seen.append)
    solution = sd.solve(rate * sd.Linear() + twice * sd.Linear(), y0, [0, 1], 0.1, sd.KSL())
    (solution.states[-1].norm() / y0.norm()).backward()
    assert len(seen) == 1
    assert rate.grad.item() == pytest.approx(3 * math.exp(0.9), rel=1e-6)


def test_the_graph_serves_twice_and_refuses_a_second_derivative():
    rate = trained(value=0.3)
    loss = final(rate * nonlinear_field(9, 8), Y0, 0.06, 0.01, sd.KSL()).norm()
    (first,), (again,) = (torch.autograd.grad(loss, rate, create_graph=True) for _ in range(2))
    assert torch.equal(first, again)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        torch.autograd.grad(first, rate)


@pytest.mark.parametrize("recompute", [False, True])
def test_torch_func_within_a_function_keeps_the_gradient(recompute):
    rate, force = torch.tensor(0.8, dtype=F64, requires_grad=True), torch.func.grad(lambda x: x.square().sum() / 2)
    with warnings.catch_warnings(record=True):
        field = rate * sd.Linear() - sd.Pointwise(sd.pure(lambda x: force(x)))
        y = final(field, Y0, 0.3, 0.1, sd.KSL(**RK4), recompute=recompute)
    assert torch.autograd.grad(y.norm() / Y0.norm(), rate)[0].item() == pytest.approx(0.3 * math.exp(-0.06), rel=1e-6)


def test_a_setting_that_a_callback_changes_takes_effect():
    integrator = sd.AugmentedBUG(1e-10)
    with pytest.warns(sd.RankWarning):
        limit = [lambda t, y: setattr(integrator, "max_rank", 1 if t else None)]
        solution = sd.solve(-sd.Linear(), Y0, [0, 0.02, 0.04], 0.01, integrator, limit)
    assert [y.rank for y in solution.states] == [3, 3, 1]


def test_a_matrix_that_loses_its_zeros_or_its_symmetry_is_followed():
    a = torch.eye(9, dtype=F64)
    field = sd.Linear(a)
    for change in (lambda: None, lambda: a.mul_(2), lambda: a[0].fill_(1), lambda: a.data.add_(randn(9, 9))):
        change()
        assert error(final(field, Y0, 0.002, 0.001, sd.KSL()), torch.matrix_exp(0.002 * a) @ Y0.dense()) < 1e-10


def test_a_state_that_changes_between_two_steps_is_taken_as_it_is():
    integrator, field = sd.KSL(**EULER), -sd.Linear()
    y = integrator.step(field, 0.0, Y0, 0.1)
    y.left.data[:, 0] = 0
    assert error(integrator.step(field, 0.1, y, 0.1), y * (0.9 * 1.1 * 0.9)) < 1e-12


@pytest.mark.parametrize(
    ("problem", "integrator"),
    [(TwoStream(16, 16), sd.KSL()), (TwoStream(16, 16), sd.AugmentedBUG(1e-3)), (VlasovBGK(8, 24), sd.IMEX(2, 1e-4))],
    ids=["KSL", "adaptive", "IMEX"],
)
def test_equal_calls_give_equal_bits(problem, integrator):
    y = y0 = problem.initial_state(3)
    first, again = (sd.solve(problem.field, y0, [0, 4 / 32], 1 / 32, integrator) for _ in range(2))
    for k in range(4):
        y = integrator.step(problem.field, k / 32, y, 1 / 32)
    assert torch.equal(first[-1].dense(), again[-1].dense()) and torch.equal(first[-1].dense(), y.dense())


def test_a_run_keeps_no_tensor_or_function_of_a_user_alive():
    def call():
        a, table, y0 = nn.Parameter(randn(9, 9)), randn(3), random_state(9, 8, 3)
        weight, called = sd.pure(lambda t: (table * t).sum()), lambda t: 1.0
        field = weight * sd.Linear(a) + called * sd.Linear(torch.eye(9, dtype=F64).to_sparse())
        y = final(field, y0, 0.002, 0.001, sd.KSL())
        y.norm().backward()
        storages = [x.untyped_storage() for x in (a, table, y0.left, y.left)]
        return [weakref.ref(x) for x in (*storages, weight, called, field)]

    references = call()
    gc.collect()
    assert [x() for x in references] == [None] * len(references)


def test_a_function_may_solve_an_equation_of_the_same_structure():
    def run(weight):
        return final(weight * nonlinear_field(9, 8), Y0, 0.02, 0.01, sd.KSL(**EULER))

    assert torch.equal(run(lambda t: run(lambda _: 2.0).norm().item() * 0 + 1).dense(), run(lambda t: 1.0).dense())


DATA_PARALLEL = """
import torch, torch.distributed as dist, torch_sdlra as sd
from tests.helpers import random_state
class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.field = torch.nn.Parameter(torch.tensor(0.5, dtype=torch.float64)) * sd.Linear()
    def forward(self, y0, end):
        solution = sd.solve(self.field, y0, [0, end], 0.05, sd.KSL())
        return solution[-1].norm() / y0.norm()
dist.init_process_group("gloo")
model = torch.nn.parallel.DistributedDataParallel(Model())
for _ in range(2):
    model.zero_grad()
    model(random_state(9, 8, 3, dist.get_rank()), 0.1 * (1 + dist.get_rank())).backward()
print(model.module.field.weight.grad.item())
dist.destroy_process_group()
"""


@pytest.mark.thorough
def test_gradients_are_averaged_under_distributed_data_parallel():
    printed = [x.communicate(timeout=200)[0] for x in launch(2, "-c", DATA_PARALLEL, stdout=-1, text=True)]
    mean = (0.1 * math.exp(0.05) + 0.2 * math.exp(0.1)) / 2
    assert [float(x.split()[-1]) for x in printed] == pytest.approx([mean] * 2, rel=1e-7)
