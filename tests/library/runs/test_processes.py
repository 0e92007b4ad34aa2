import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import torch_sdlra as sd
from sdlra_problems import LandauDamping, Lyapunov
from tests.helpers import error, final, launch, torchrun


@pytest.mark.thorough
def test_one_two_and_three_processes_agree(tmp_path):
    results = {}
    for count in (1, 2, 3):
        folder = tmp_path / str(count)
        folder.mkdir()
        assert [process.wait(400) for process in launch(count, Path(__file__).with_name("worker.py"), folder)] == [
            0
        ] * count
        assert len(list(folder.glob("events*"))) == 1
        results[count] = torch.load(folder / "results")
    for count in (2, 3):
        for name, expected in results[1].items():
            found = results[count][name]
            assert error(found["state"], expected["state"]) < (
                1e-7 if name.startswith(("landau", "two", "tol")) else 1e-10
            ), name
            for key in set(expected) - {"state", "collectives", "momentum", "mean_x"}:
                assert found[key].item() == pytest.approx(expected[key].item(), rel=1e-8), (name, key)
        for rank in (3, 7):
            expected = {
                "rcholqr": 1,
                "auto": 2,
                "rgs": rank + 2,
                "tsqr": 1,
                "cholqr2": 2,
                "householder": 2 * rank,
                "cgs": 2 * rank - 1,
                "mgs": 2 * rank - 1,
            }
            assert {name: results[count][f"{name} {rank}"]["collectives"] for name in expected} == expected


@pytest.mark.thorough
def test_the_command_runs_under_torchrun(tmp_path):
    result = torchrun(
        "-m",
        "sdlra_problems",
        *f"run landau --nx 7 6 --nv 9 8 --rank 5 --t-end 0.05 --store --log-dir {tmp_path}".split(),
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("steps to t") == 1
    problem = LandauDamping((7, 6), (9, 8))
    assert (
        error(
            sd.load(tmp_path / "states").states[-1],
            final(problem.field, problem.initial_state(5), 0.05, 0.01, sd.KSL()),
        )
        < 1e-8
    )


@pytest.mark.thorough
def test_the_command_shares_the_slices_of_parareal(tmp_path):
    flags = f"run lyapunov --points 40 --t-end 0.02 --parareal --slices 5 --log-dir {tmp_path}"
    result = torchrun("-m", "sdlra_problems", *flags.split())
    assert result.returncode == 0 and result.stdout.count("iterations") == 1, result.stderr
    assert error(sd.load(tmp_path / "solution.safetensors").states[-1], Lyapunov(40).exact_state(0.02)) < 1e-4


@pytest.mark.thorough
def test_killing_one_process_ends_the_others(tmp_path):
    flags = f"run fokker-planck --n 32 --t-end 1000 --timeout 20 --quiet --log-dir {tmp_path}"
    processes = launch(3, "-m", "sdlra_problems", *flags.split(), stderr=subprocess.DEVNULL)
    try:
        while not (tmp_path / "checkpoint.safetensors").exists():
            assert all(process.poll() is None for process in processes)
            time.sleep(0.1)
        processes[1].kill()
        assert processes[0].wait(40) != 0 and processes[2].wait(40) != 0
    finally:
        for process in processes:
            process.kill()


@pytest.mark.skipif(sys.platform != "linux", reason="scheduling policies are Linux's")
def test_joining_a_group_leaves_the_callers_scheduling_as_it_was(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    before = os.sched_getscheduler(0)
    with sd.process_group():
        assert torch.distributed.get_world_size() == 1 and os.sched_getscheduler(0) == before
