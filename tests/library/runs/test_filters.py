"""A callback sets ``run.state``, and the run goes on from it."""

import math

import pytest
import torch

import torch_sdlra as sd
from tests.helpers import F64, INTEGRATORS, error, randn, random_state
from tests.trees import random_tree

TIMES = [0, 0.2, 0.4]


class Filter(sd.Callback):
    def __init__(self, change=lambda y: 2 * y):
        self.change = change

    def on_step(self, run):
        run.state = self.change(run.state)


def decay(y0, *callbacks, integrator=None, times=TIMES, **keywords):
    return sd.solve(-sd.Linear(), y0, times, 0.1, integrator, callbacks=callbacks, **keywords)


@pytest.mark.sampled
@pytest.mark.parametrize("make", [*INTEGRATORS.values(), sd.IMEX])
@pytest.mark.parametrize("y0", [random_state(9, 7, 2), random_state(9, 7, 2, batch=(2,)), random_tree("train", 2)])
def test_the_run_and_its_outputs_follow_the_new_state(y0, make):
    plain, filtered = decay(y0, integrator=make()), decay(y0, Filter(), integrator=make())
    assert all(error(filtered[k], 4**k * plain[k]) < 1e-5 for k in range(3))


def test_the_rank_may_change_and_the_gradient_flows_through():
    weight, y0, other = (
        torch.tensor(1.0, dtype=F64, requires_grad=True),
        random_state(9, 7, 1),
        random_state(9, 7, 1, 1),
    )
    solution = decay(y0, Filter(lambda y: (y + weight * other).truncate(2)))
    solution[-1].inner(other).backward()
    share = sum(math.exp(-0.1 * k) for k in range(4))
    assert solution.stats["max_rank"] == 2 and abs(weight.grad / other.norm() ** 2 - share) < 1e-6


def test_a_system_takes_a_dict():
    system = sd.System(u=lambda t, y: -y["rate"] * sd.Linear(), rate=lambda t, y: 0 * y["rate"])
    y0 = {"u": random_state(9, 7, 2), "rate": torch.zeros((), dtype=F64)}
    faster = Filter(lambda y: {"rate": y["rate"] + 1, "u": y["u"]})
    assert error(sd.solve(system, y0, TIMES, 0.1, callbacks=[faster])[-1]["u"], math.exp(-0.6) * y0["u"]) < 1e-5


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("end", [0.1, 0.2])
def test_a_resume_and_a_folder_hold_the_new_state(order, end, tmp_path):
    y0, times, folder = random_state(9, 7, 2), [0, 0.1, 0.2, 0.4], tmp_path / "states"
    callbacks = [sd.Checkpoint(tmp_path / "checkpoint", every=1), Filter()][::order]
    decay(y0, *callbacks, times=[t for t in times if t <= end], store=folder)
    decay(y0, *callbacks, times=times, store=folder, resume=tmp_path / "checkpoint")
    assert all(
        error(y, (2 / math.exp(0.1)) ** (10 * t) * y0) < 1e-6 for t, y in zip(times, sd.load(folder), strict=True)
    )


@pytest.mark.parametrize(
    ("change", "keywords", "words"),
    [
        (lambda y: y.dense(), {}, "run.state must be"),
        (lambda y: random_state(9, 8, 2), {}, r"run.state has shape \(9, 8\)"),
        (lambda y: random_state(9, 7, 2, dtype=torch.float32), {}, "run.state is torch.float32"),
        (lambda y: random_tree("train", 2), {}, "run.state is a tree"),
        (lambda y: sd.LowRank(*y.factors(), weights=(randn(9).exp(), None)), {}, "other weights"),
        (lambda y: y.map(lambda x: x * math.nan), {}, "run.state"),
        (lambda y: y, {"estimate_error": True}, "estimate_error"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_nothing_is_lost(change, keywords, words):
    y0 = random_state(9, 7, 2)
    with pytest.raises((TypeError, ValueError), match=words) as caught:
        decay(y0, Filter(change), **keywords)
    assert error(caught.value.solution[-1], math.exp(-0.1) * y0) < 1e-6
