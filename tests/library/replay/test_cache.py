"""Recordings outlive their calls, and no result shows it."""

import gc
import math
import types
import weakref

import numpy as np
import pytest
import torch
from torch import nn

import torch_sdlra as sd
from sdlra_problems import TwoStream, VlasovBGK
from tests.helpers import F64, error, final, launch, nonlinear_field, randn, random_state
from torch_sdlra.backends.replay import adjoint
from torch_sdlra.backends.replay import cache as caches
from torch_sdlra.backends.replay.cache import cache
from torch_sdlra.backends.replay.recordings import Recordings
from torch_sdlra.execution import allowance

Y0, EULER = random_state(9, 8, 3), {"substeps": sd.Odeint("euler")}
RATE, settings = 1.0, types.ModuleType("settings")


@pytest.fixture
def made(monkeypatch):
    """Gains an entry for each recording. The cache starts empty."""
    entries, plain = [], Recordings._record
    monkeypatch.setattr(Recordings, "_record", lambda *x: entries.append(1) or plain(*x))
    cache.clear()
    return entries


def held():
    return sum(len(x) for owner in cache.structures.values() for x in owner.by_key.values())


def test_a_field_and_an_integrator_made_anew_with_other_values_find_the_recording(made):
    table = randn(4, 9, 9) / 3
    for k, (speed, a) in enumerate(zip([1.0, 0.5, -2.0, 3], table, strict=True)):
        field = speed * sd.Linear(a) + (lambda t, k=k: float(k)) * sd.Linear()
        solution = sd.solve(field, Y0, [k, k + 0.003], 0.001, sd.KSL())
        assert error(solution[-1], math.exp(0.003 * k) * torch.matrix_exp(0.003 * speed * a) @ Y0.dense()) < 1e-10
        assert solution.stats["replayed_steps"] == 3 and solution.stats["eager_reason"] is None
    assert len(made) == 2  # The step, and the signs of the rank.


def test_a_value_that_python_reads_gets_a_recording_of_its_own(made):
    for weight in (1.0, 2.0, 1.0, 2.0):
        operator = sd.Stencil(9, [weight, 0.0, -1.0])
        y = final(sd.Linear(operator), Y0, 0.002, 0.001, sd.KSL())
        assert error(y, torch.matrix_exp(0.002 * operator.dense()) @ Y0.dense()) < 1e-10
    assert len(made) == 4  # For each value, the step and the signs of the rank.


def test_a_matrix_that_loses_its_zeros_or_its_symmetry_is_followed():
    a = torch.eye(9, dtype=F64)
    field = sd.Linear(a)
    for change in (lambda: None, lambda: a.mul_(2), lambda: a[0].fill_(1), lambda: a.data.add_(randn(9, 9))):
        change()
        assert error(final(field, Y0, 0.002, 0.001, sd.KSL()), torch.matrix_exp(0.002 * a) @ Y0.dense()) < 1e-10


def test_an_optimizer_and_mini_batches_cost_no_recording(made):
    a, pool = nn.Parameter(randn(9, 9) / 3), random_state(9, 8, 3, batch=(6,))
    field, optimizer = sd.Linear(a), torch.optim.SGD([a], 1.0)
    for k in range(3):
        y0 = pool[2 * k : 2 * k + 2]
        optimizer.zero_grad()
        final(field, y0, 0.03, 0.01, sd.KSL(substeps=sd.Odeint("rk4"))).dense().square().sum().backward()
        (exact,) = torch.autograd.grad((torch.matrix_exp(0.03 * a) @ y0.dense()).square().sum(), a)
        assert error(a.grad, exact) < 1e-7
        optimizer.step()
    assert len(made) == 2  # The step, and the signs of the rank.


def test_a_backward_pass_has_the_values_of_its_own_call_and_the_same_bits_either_way(monkeypatch):
    def gradients():
        rates = [torch.tensor(x, dtype=F64, requires_grad=True) for x in (0.3, -2.0)]
        norms = [final(x.exp() * sd.Linear(), Y0, 0.3, 0.1, sd.KSL()).norm() / Y0.norm() for x in rates]
        return torch.stack(torch.autograd.grad(sum(norms), rates))

    first, rates = gradients(), torch.tensor([0.3, -2.0], dtype=F64).exp()
    monkeypatch.setattr(adjoint, "MOST_WAITING", 0)
    assert error(first, 0.3 * rates * (0.3 * rates).exp()) < 1e-6 and torch.equal(first, gradients())


@pytest.mark.parametrize("place", ["cell", "global", "module", "attribute", "class", "list", "array", "tensor", "hook"])
def test_what_a_pure_function_reaches_may_change_between_calls(place, monkeypatch):
    @sd.pure
    class Weight(nn.Module):
        shared = 1.0

        def forward(self, t):
            return self.own * self.shared + 0 * t

    module, cell, items, array, box = Weight(), 1.0, [1.0], np.ones(1), {"x": torch.ones((), dtype=F64)}
    module.own = settings.rate = 1.0
    weight = sd.pure(
        lambda t: module(t) * cell * RATE * settings.rate * items[0] * torch.from_numpy(array)[0] * box["x"]
    )
    field, integrator = weight * sd.Linear(), sd.KSL(**EULER)
    y = integrator.step(field, 0.0, integrator.step(field, -0.1, Y0, 0.1), 0.1)
    cell = 2.0 if place == "cell" else cell
    {
        "cell": lambda: None,
        "global": lambda: monkeypatch.setitem(globals(), "RATE", 2.0),
        "module": lambda: setattr(settings, "rate", 2.0),
        "attribute": lambda: setattr(module, "own", 2.0),
        "class": lambda: setattr(Weight, "shared", 2.0),
        "list": lambda: items.insert(0, 2.0),
        "array": lambda: array.fill(2.0),
        "tensor": lambda: box.update(x=2 * box["x"]),
        "hook": lambda: module.register_forward_hook(lambda _, __, value: 2 * value),
    }[place]()
    for found in (integrator.step(field, 0.1, y, 0.1), final(field, y, 0.1, 0.1, integrator)):
        assert error(found, y * (1.2 * 0.8 * 1.2)) < 1e-12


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
def test_equal_calls_give_equal_bits_whatever_the_cache_holds(problem, integrator):
    cache.clear()
    y = y0 = problem.initial_state(3)
    first, again = (sd.solve(problem.field, y0, [0, 4 / 32], 1 / 32, integrator) for _ in range(2))
    for k in range(4):
        y = integrator.step(problem.field, k / 32, y, 1 / 32)
    assert first.stats["replayed_steps"] == 4
    assert torch.equal(first[-1].dense(), again[-1].dense()) and torch.equal(first[-1].dense(), y.dense())


def test_the_cache_keeps_no_tensor_or_function_of_a_user_alive():
    def call():
        a, table, y0 = nn.Parameter(randn(9, 9)), randn(3), random_state(9, 8, 3)
        weight, called = sd.pure(lambda t: (table * t).sum()), lambda t: 1.0
        field = weight * sd.Linear(a) + called * sd.Linear(torch.eye(9, dtype=F64).to_sparse())
        y = final(field, y0, 0.002, 0.001, sd.KSL())
        y.norm().backward()
        storages = [x.untyped_storage() for x in (a, table, y0.left, y.left)]
        return [weakref.ref(x) for x in (*storages, weight, called, field)]

    cache.clear()
    references = call()
    gc.collect()
    assert held() and [x() for x in references] == [None] * len(references)


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(caches, "MOST_RECORDINGS", 3)
    problem, counts = TwoStream(16, 16), []
    sd.solve(
        problem.field,
        problem.initial_state(1),
        range(3),
        0.5,
        sd.AugmentedBUG(1e-6),
        [lambda *_: counts.append(held())],
    )
    assert max(counts[1:]) == 3
    monkeypatch.setattr(caches, "MOST_BYTES", 0)
    sd.empty_cache()
    final(-sd.Linear(), Y0, 0.1, 0.1, sd.KSL(**EULER))
    assert held() == 0


def test_a_run_whose_paths_never_recur_stops_recording_and_resumes_alike(made, monkeypatch, tmp_path):
    monkeypatch.setattr(allowance, "_FREE_OPERATIONS", 0)
    field = sd.pure(lambda t: torch.full_like(t, 1 + 1e-3 * int((64 * t + 0.5).long()))) * sd.Linear()
    times, integrator = [0, 2 / 64, 12 / 64], sd.KSL(**EULER)
    whole = sd.solve(field, Y0, times, 1 / 64, integrator)
    assert 2 < len(made) < 7 and "new paths" in whole.stats["eager_reason"]
    sd.solve(field, Y0, times[:2], 1 / 64, integrator, [sd.Checkpoint(tmp_path / "run")])
    resumed = sd.solve(field, Y0, times, 1 / 64, integrator, resume=tmp_path / "run")
    assert resumed.stats["replayed_steps"] == whole.stats["replayed_steps"]
    assert torch.equal(resumed[-1].dense(), whole[-1].dense())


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
        assert solution.stats["eager_reason"] is None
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
def test_steps_are_replayed_under_distributed_data_parallel():
    printed = [x.communicate(timeout=200)[0] for x in launch(2, "-c", DATA_PARALLEL, stdout=-1, text=True)]
    mean = (0.1 * math.exp(0.05) + 0.2 * math.exp(0.1)) / 2
    assert [float(x.split()[-1]) for x in printed] == pytest.approx([mean] * 2, rel=1e-7)
