import math
import os
import time

import pytest
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torch_sdlra as sd
from tests.helpers import random_state


def test_tensorboard_log(tmp_path, capsys):
    y0 = random_state(30, 20, 2)
    logger = sd.TensorBoardLogger(tmp_path, lambda y: {"mass": y.norm()}, reference=lambda t: y0.dense())
    sd.solve(-sd.Linear(), y0, [0, 0.5, 1], 0.1, callbacks=[logger, sd.ProgressBar(), sd.ObliqueMonitor(logger)])
    log = EventAccumulator(str(tmp_path)).Reload()
    decay = [math.exp(-t) for t in (0, 0.5, 1)]
    for tag, expected in {
        "observables/mass": [y0.norm().item() * x for x in decay],
        "drift/mass": [1 - x for x in decay],
        "error/relative": [1 - x for x in decay],
        "singular_values/002": [y0.singular_values()[1].item() * x for x in decay],
        "rank/rank": [2, 2, 2],
    }.items():
        assert [event.step for event in log.Scalars(tag)] == [0, 500, 1000]
        assert [event.value for event in log.Scalars(tag)] == pytest.approx(expected, abs=1e-6)
    assert {"seconds_per_step/K_substep", "residuals/oblique"} <= set(log.Tags()["scalars"])
    assert len(log.Images("solution")) == 3 and "100%" in capsys.readouterr().err


@pytest.mark.parametrize("seconds_later", [100, 0, -100])
def test_a_resumed_run_continues_its_curves_whatever_the_clock_says(seconds_later, tmp_path, monkeypatch):
    def run(clock, pid, times, *callbacks, **keywords):
        monkeypatch.setattr(time, "time", lambda: 1.8e9 + clock)
        monkeypatch.setattr(os, "getpid", lambda: pid)
        listeners = [sd.TensorBoardLogger(tmp_path), *callbacks]
        sd.solve(-sd.Linear(), random_state(9, 7, 2), times, 0.1, callbacks=listeners, **keywords)

    def crash(t, _):
        if t == 0.3:
            raise InterruptedError

    times, path = [0, 0.1, 0.2, 0.3, 0.4], tmp_path / "checkpoint"
    with pytest.raises(InterruptedError):
        run(0, 2000, times, sd.Checkpoint(path, every=2), crash)
    run(seconds_later, 1000, times, resume=path)
    monkeypatch.undo()
    # The first reader is the one that scripts use, and the second the one behind the web page.
    assert [x.step for x in EventAccumulator(str(tmp_path)).Reload().Scalars("rank/rank")] == [0, 100, 200, 300, 400]
    served = plugin_event_accumulator.EventAccumulator(str(tmp_path)).Reload()
    assert [x.step for x in served.Tensors("rank/rank")] == [0, 100, 200, 300, 400]


def test_a_training_loop_shares_its_own_writer(tmp_path):
    y0 = random_state(9, 7, 2)
    with SummaryWriter(tmp_path) as writer:
        for epoch in range(2):
            writer.add_scalar("loss", epoch, epoch)
            logger = sd.TensorBoardLogger(writer, lambda y: {"norm": y.norm() / y0.norm()})
            sd.solve(-sd.Linear(), y0, [0, 1], 0.1, callbacks=[logger])
    log = EventAccumulator(str(tmp_path)).Reload()
    assert len(list(tmp_path.iterdir())) == 1 and [x.value for x in log.Scalars("loss")] == [0, 1]
    assert [x.value for x in log.Scalars("observables/norm")] == pytest.approx([1, math.exp(-1)] * 2, abs=1e-6)
    assert log.Images("solution")
