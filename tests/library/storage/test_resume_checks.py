"""A resume knows its run, and a refusal changes nothing on disk."""

import math
import os

import pytest
import torch

import torch_sdlra as sd
from sdlra_problems.cli import main
from tests.helpers import F64, error, randn, random_state

FIELD, ONE = -sd.Linear(), torch.ones(6, dtype=F64)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_folder_of_a_twin_run_is_refused(tmp_path):
    y0 = random_state(6, 6, 2)
    for name in "ab":
        sd.solve(FIELD, y0, [0, 0.1], 0.1, None, [sd.Checkpoint(tmp_path / f"{name}.st")], store=tmp_path / name)
    before = contents(tmp_path)
    with pytest.raises(sd.CheckpointError, match="same folder"):
        sd.solve(FIELD, y0, [0, 0.1, 0.2], 0.1, store=tmp_path / "b", resume=tmp_path / "a.st")
    assert contents(tmp_path) == before


def test_a_resume_removes_later_states_only_once_it_is_accepted(tmp_path):
    y0, keywords = random_state(6, 6, 2), {"store": tmp_path / "s", "resume": tmp_path / "c"}
    sd.solve(FIELD, y0, [0, 0.1], 0.1, None, [sd.Checkpoint(tmp_path / "c")], store=tmp_path / "s")
    sd.solve(FIELD, y0, [0, 0.1, 0.2, 0.3, 0.4], 0.1, **keywords)
    (tmp_path / "s" / ".state-00000005.safetensors.partial").touch()
    before = contents(tmp_path)
    with pytest.raises(sd.CheckpointError, match="dt was"):
        sd.solve(FIELD, y0, [0, 0.1, 0.9], 0.2, **keywords)
    assert contents(tmp_path) == before
    sd.solve(FIELD, y0, [0, 0.1, 0.9], 0.1, **keywords)
    assert sd.load(tmp_path / "s").t.tolist() == [0, 0.1, 0.9] and len(os.listdir(tmp_path / "s")) == 3


@pytest.mark.parametrize("changed", ["conserve", "weights", "jumps", None])
def test_a_resume_notices_what_has_changed(tmp_path, changed):
    def run(end, changed, **keywords):
        y0 = sd.LowRank.from_dense(randn(6, 6), 2, weights=(ONE + (changed == "weights"), None))
        integrator = sd.AugmentedBUG(conserve=(ONE, ONE + (changed == "conserve") * torch.arange(6)))
        jumps = [0.05 + 0.02 * (changed == "jumps"), end - 0.03][: 1 + (end > 0.1)]
        return sd.solve(FIELD, y0, [0, end], 0.1, integrator, jumps=jumps, **keywords)

    run(0.1, None, callbacks=[sd.Checkpoint(tmp_path / "c")])
    if changed is None:
        assert error(run(0.2, None, resume=tmp_path / "c").states[-1], run(0.2, None).states[-1]) < 1e-6
    else:
        with pytest.raises(sd.CheckpointError, match=changed):
            run(0.2, changed, resume=tmp_path / "c")


@pytest.mark.parametrize(("old", "new"), [(b"[6,2]", b"[2,6]"), (b'"F64"', b'"I64"')])
def test_the_checksum_covers_shapes_and_dtypes(tmp_path, old, new):
    sd.save(path := tmp_path / "y", random_state(6, 5, 2))
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(sd.CheckpointError, match="checksum"):
        sd.load(path)


def test_a_failed_write_leaves_the_old_file_alone(tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    sd.save(tmp_path / "y", random_state(6, 5, 2))
    before = contents(tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        sd.save(tmp_path / "y", random_state(6, 5, 3))
    assert contents(tmp_path) == before


BAD_FLAGS = [
    "--t-end 1e400",
    "--t-end 1e99999999",
    "--t-end nan",
    "--dt 1e-320",
    "--dt 1/0",
    "--n 99999999999",
    "--rank 99999999999",
    "--device meta",
    "--device xla",
    "--devices meta meta",
    "--output-every 1e-300",
    "--parareal --slices 99999999999",
    "--parareal --coarse-rank 99",
    "--parareal --coarse-dt 1e-12",
    "--step-rtol -1",
    "--sketch gaussian --sketch-size 99999999999",
    "--checkpoint-every 0",
]


def test_the_command_refuses_in_one_line_and_moves_nothing(tmp_path, capsys):
    command = f"run allen-cahn --n 12 --t-end 0.02 --dt 0.01 --quiet --log-dir {tmp_path}".split()
    assert main(command) == 0
    before = contents(tmp_path)
    for flags in BAD_FLAGS:
        capsys.readouterr()
        try:
            status = main(command + flags.split())
        except SystemExit as stop:
            status = stop.code
        assert (status, len(capsys.readouterr().err.splitlines()), contents(tmp_path)) == (2, 1, before), flags


@pytest.mark.parametrize(("jumps", "accepted"), [([0.25], 1), ([0.17, 0.25], 1), ([], 0), ([0.07, 0.25], 0)])
def test_a_resume_may_drop_past_jumps_and_add_later_ones(tmp_path, jumps, accepted):
    def stop(t, y):
        if t > 0.15:
            raise InterruptedError

    y0, times, path = random_state(6, 6, 2), [0, 0.1, 0.2, 0.3], tmp_path / "c"
    with pytest.raises(InterruptedError):
        sd.solve(FIELD, y0, times, 0.1, None, [stop, sd.Checkpoint(path, every=1)], jumps=[0.03, 0.25])
    if accepted:
        assert error(sd.solve(FIELD, y0, times, 0.1, resume=path, jumps=jumps)[-1], y0 * math.exp(-0.3)) < 1e-7
    else:
        with pytest.raises(sd.CheckpointError, match="jumps"):
            sd.solve(FIELD, y0, times, 0.1, resume=path, jumps=jumps)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("kind", [sd.LowRank, sd.TensorTrain])
def test_a_resume_tells_that_it_ignores_another_start(tmp_path, kind, stored):
    y0 = kind.from_dense(randn(5, 5) if kind is sd.LowRank else randn(4, 4, 4), 2)
    keywords = {"store": tmp_path / "s" if stored else True, "normalize": stored}
    sd.solve(FIELD, y0, [0, 0.1], 0.1, None, [sd.Checkpoint(tmp_path / "c")], **keywords)
    end = sd.solve(FIELD, y0, [0, 0.1, 0.2], 0.1, resume=tmp_path / "c", **keywords)[-1]
    for other, message in ((y0.truncate(3), "y0 has rank"), (-y0, "y0 differs")):
        with pytest.warns(RuntimeWarning, match=message):
            assert error(sd.solve(FIELD, other, [0, 0.1, 0.2], 0.1, resume=tmp_path / "c", **keywords)[-1], end) == 0
