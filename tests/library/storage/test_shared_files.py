"""Files that something else changes, and files at the limit of the format."""

import math
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torch_sdlra as sd
from tests.helpers import error, random_state
from torch_sdlra.storage import files

FIELD, Y0, TIMES = -sd.Linear(), random_state(6, 5, 2), [0, 0.1, 0.2, 0.3]


def test_a_reader_among_writers_finds_one_of_their_states_whole(tmp_path):
    states = {rows: random_state(rows, 5, 2) for rows in (7, 300, 9000)}

    def work(y):
        for _ in range(15):
            sd.save(tmp_path / "y", y)
            found = sd.load(tmp_path / "y")
            assert torch.equal(found.left, states[found.shape[0]].left)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, states.values()))
    assert [path.name for path in tmp_path.iterdir()] == ["y"]


def test_a_solution_refuses_the_states_of_a_later_run(tmp_path):
    first = sd.solve(FIELD, Y0, TIMES, 0.1, store=tmp_path / "s")
    loaded = sd.load(tmp_path / "s")
    shutil.rmtree(tmp_path / "s")
    sd.solve(2 * FIELD, Y0, TIMES, 0.1, store=tmp_path / "s")
    for solution in (first, loaded):
        with pytest.raises(sd.CheckpointError, match="another run"):
            solution[1]


def test_a_solution_refuses_what_a_resume_has_written_at_other_times(tmp_path):
    sd.solve(FIELD, Y0, TIMES[:2], 0.1, None, [sd.Checkpoint(tmp_path / "c")], store=tmp_path / "s")
    first, _ = (sd.solve(FIELD, Y0, [0, 0.1, t], 0.1, store=tmp_path / "s", resume=tmp_path / "c") for t in (0.2, 0.3))
    assert error(first[1], Y0 * math.exp(-0.1)) < 1e-7
    with pytest.raises(sd.CheckpointError, match="another run"):
        first[2]


@pytest.mark.parametrize("missing", [0, 2])
def test_a_folder_with_a_gap_gives_the_other_states_and_says_so(tmp_path, missing):
    sd.solve(FIELD, Y0, TIMES, 0.1, store=tmp_path)
    sorted(tmp_path.iterdir())[missing].unlink()
    with pytest.warns(RuntimeWarning, match=f"lacks 1 .*0000{missing}"):
        solution = sd.load(tmp_path)
    assert solution.t.tolist() == TIMES[:missing] + TIMES[missing + 1 :]
    assert all(error(y, Y0 * math.exp(-t)) < 1e-7 for t, y in zip(solution.t, solution.states, strict=True))


def test_a_folder_that_mixes_two_runs_is_refused(tmp_path):
    for name in "ab":
        sd.solve(FIELD, Y0, TIMES, 0.1, store=tmp_path / name)
    shutil.copy(max((tmp_path / "a").iterdir()), tmp_path / "b")
    with pytest.raises(sd.CheckpointError, match="2 runs"):
        sd.load(tmp_path / "b")


def test_too_long_a_header_is_refused_and_nothing_is_lost(tmp_path):
    sd.save(tmp_path / "c", Y0)
    with pytest.raises(sd.TooLargeError, match="large notes") as caught:
        sd.solve(FIELD, Y0, TIMES, 0.1, None, [sd.Checkpoint(tmp_path / "c", notes="x" * files._LONGEST_HEADER)])
    assert error(sd.load(tmp_path / "c"), Y0) == 0 and error(caught.value.solution[0], Y0) < 1e-14
    (tmp_path / "long").write_bytes((2 * 10**8).to_bytes(8, "little") + b"{}")
    with pytest.raises(sd.CheckpointError, match="damaged"):
        sd.load(tmp_path / "long")
