import math
import os

import pytest
import safetensors.torch
import scipy.sparse
import torch

import torch_sdlra as sd
from tests.helpers import C128, F64, INTEGRATORS, ROOT, error, randn, random_state
from torch_sdlra.storage import files

FIELD = sd.Linear(randn(40, 40) / 6, randn(30, 30) / 6) + sd.Polynomial([0, 0, -1])


class Stop(sd.Callback):
    def __init__(self, steps):
        self.steps = steps

    def on_step(self, run):
        if run.steps == self.steps:
            raise InterruptedError


def same(a, b):
    return all(map(torch.equal, a.factors(), b.factors()))


@pytest.mark.parametrize("dtype", [torch.float32, F64, C128])
def test_round_trip(dtype, tmp_path):
    y0 = random_state(9, 7, 2, dtype=dtype).expand(2)
    solution = sd.solve(-sd.Linear(), y0, [0, 0.1, 0.2], 0.1)
    sd.save(tmp_path / "state", y0)
    sd.save(tmp_path / "solution", solution)
    loaded = sd.load(tmp_path / "solution")
    assert same(sd.load(tmp_path / "state"), y0) and all(map(same, loaded.states, solution.states))
    assert torch.equal(loaded.t, solution.t) and loaded.stats == solution.stats


@pytest.mark.parametrize("name", INTEGRATORS)
@pytest.mark.parametrize(
    ("settings", "dt", "stored"),
    [
        ({"projection": "oblique"}, 0.03, False),
        ({"resample": True, "sketch": "multi"}, 0.03, True),
        ({"sketch": None}, sd.AdaptiveStep(1e-3), False),
    ],
)
def test_resuming_gives_the_same_bits(name, settings, dt, stored, tmp_path):
    def run(folder, **keywords):
        store = tmp_path / folder if stored else True
        return sd.solve(
            FIELD,
            random_state(40, 30, 3),
            [0, 0.05, 0.2],
            dt,
            INTEGRATORS[name](**settings),
            store=store,
            **keywords,
        )

    whole, path = run("whole"), tmp_path / "checkpoint"
    with pytest.raises(InterruptedError):
        run("broken", callbacks=[sd.Checkpoint(path, every=3), Stop(4)])
    resumed = run("broken", resume=path)
    assert resumed.t.tolist() == [0, 0.05, 0.2] and resumed.stats["steps"] == whole.stats["steps"]
    assert all(map(same, resumed.states, whole.states))


def test_resuming_a_large_state_gives_the_same_bits(tmp_path):
    field, y0 = sd.Linear(sd.Stencil(33000, [1, 0, -1]), randn(9, 9) / 3), random_state(33000, 9, 4)
    whole = sd.solve(field, y0, [0, 0.04], 0.01, sd.KSL())
    with pytest.raises(InterruptedError):
        sd.solve(field, y0, [0, 0.04], 0.01, sd.KSL(), [sd.Checkpoint(tmp_path / "c", every=2), Stop(2)])
    assert same(sd.solve(field, y0, [0, 0.04], 0.01, sd.KSL(), resume=tmp_path / "c").states[-1], whole.states[-1])


def test_resuming_restores_the_random_state_and_refuses_other_settings(tmp_path):
    y0, path = random_state(40, 30, 2), tmp_path / "checkpoint"
    sd.solve(FIELD, y0, [0, 0.1], 0.1, callbacks=[sd.Checkpoint(path)])
    expected = torch.rand(3)
    sd.solve(FIELD, y0, [0, 0.1], 0.1, resume=path)
    assert torch.equal(torch.rand(3), expected)
    with pytest.raises(sd.CheckpointError, match="seed was 0 and is now 1"):
        sd.solve(FIELD, y0, [0, 0.1], 0.1, sd.BUG(seed=1), resume=path)


def test_outputs_stream_to_a_folder(tmp_path):
    y0 = random_state(9, 7, 2)
    sd.solve(-sd.Linear(), y0, [0, 1, 2], 0.1, store=tmp_path)
    loaded = sd.load(tmp_path)
    assert loaded.t.tolist() == [0, 1, 2] and error(loaded.states[-1], y0 * math.exp(-2)) < 1e-7
    with pytest.raises(ValueError, match="another run"):
        sd.solve(-sd.Linear(), y0, [0, 1], 0.1, store=tmp_path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space")

    sd.save(tmp_path / "state", random_state(9, 7, 2))
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        sd.save(tmp_path / "state", random_state(9, 7, 3))
    assert same(sd.load(tmp_path / "state"), random_state(9, 7, 2))


def test_bad_files_are_refused_with_their_cause(tmp_path, monkeypatch):
    path = tmp_path / "file"
    sd.save(path, random_state(9, 7, 2))
    good = path.read_bytes()
    torch.save({"a": 1}, tmp_path / "pickle")
    monkeypatch.setattr(files, "VERSION", 99)
    sd.save(tmp_path / "newer", random_state(9, 7, 2))
    monkeypatch.undo()
    for content, cause in [
        *((good[:length], "truncated") for length in (0, 5, 40, len(good) - 1)),
        (good[:-1] + bytes([good[-1] ^ 1]), "checksum"),
        ((tmp_path / "pickle").read_bytes(), "not a safetensors file"),
        (safetensors.torch.save({"weight": torch.ones(2)}), "did not write it"),
        ((tmp_path / "newer").read_bytes(), "version 99.*upgrade"),
    ]:
        path.write_bytes(content)
        with pytest.raises(sd.CheckpointError, match=cause):
            sd.load(path)


def test_a_checkpoint_of_format_version_one_opens_and_resumes():
    """The file holds three steps of the call below. It is never regenerated."""
    path = ROOT / "tests/data/checkpoint-v1.safetensors"
    y0 = sd.LowRank(
        [[1, 0], [0, 1], [1, 1], [2, -1], [0, 3], [1, 2]],
        [[2, 0], [0, 1]],
        [[1, 2], [0, 1], [3, 1], [1, -1], [2, 2]],
    )
    saved = sd.load(path)
    assert saved.t.tolist() == pytest.approx([0, 0.2, 0.3]) and error(saved.states[-1], y0 * math.exp(-0.3)) < 1e-7
    resumed = sd.solve(-sd.Linear(), y0, [0, 0.2, 1], 0.1, sd.BUG(sketch="gaussian", sketch_size=4), resume=path)
    assert resumed.stats["steps"] == 10 and error(resumed.states[-1], y0 * math.exp(-1)) < 1e-7


def _version_two_runs():
    """Each kind of state that version 2 added, in a run that decays as exp(−t)."""
    mass = scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(4, 4))
    weights = mass, torch.tensor([1, 2, 3], dtype=F64)
    matrix = sd.LowRank([[1, 0], [0, 1], [1, 1], [2, -1]], [[2, 0], [0, 1]], [[1, 2], [0, 1], [3, 1]], weights=weights)
    system = sd.System(u=lambda t, y: -sd.Linear(), clock=lambda t, y: torch.ones_like(y["clock"]))
    dense = torch.arange(24, dtype=F64).view(2, 3, 4) * (1 + 2j)
    return {
        "system": (system, {"u": matrix, "clock": torch.zeros((), dtype=F64)}),
        "tucker": (sd.Kronecker({0: -torch.ones(2, dtype=F64)}), sd.Tucker.from_dense(dense, 2)),
    }


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("kind", ["system", "tucker"])
def test_a_checkpoint_of_a_later_format_version_opens_and_resumes(kind, version):
    """The files hold three steps of the call below. They are never regenerated."""
    path, (field, y0) = ROOT / f"tests/data/{kind}-v{version}.safetensors", _version_two_runs()[kind]
    saved = sd.load(path)
    resumed = sd.solve(field, y0, [0, 0.2, 1], 0.1, sd.BUG(), resume=path)
    assert saved.t.tolist() == pytest.approx([0, 0.2, 0.3]) and resumed.stats["steps"] == 10
    for t, y in ((0.3, saved.states[-1]), (1, resumed.states[-1])):
        start, end = (y0["u"], y["u"]) if kind == "system" else (y0, y)
        assert type(end) is type(start) and error(end.dense(), start.dense() * math.exp(-t)) < 1e-7
        assert end.norm().item() == pytest.approx(start.norm().item() * math.exp(-t))
        assert kind == "tucker" or y["clock"].item() == pytest.approx(t)
