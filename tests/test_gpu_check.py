"""The command that checks a GPU."""

import os
import shutil
import subprocess
import sys
import time

import pytest

from tests import gpu_check
from tests.helpers import ROOT


def test_without_a_gpu_it_says_so_in_one_sentence():
    command, hidden = [sys.executable, "-m", "tests.gpu_check"], os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    ended = subprocess.run(command, cwd=ROOT, env=hidden, capture_output=True, text=True)
    assert ended.returncode == 2 and ended.stdout.count(".") == 1 and "no CUDA device" in ended.stdout


@pytest.mark.thorough
def test_a_short_simulation_passes_and_writes_its_report(tmp_path, capsys):
    names = ["System", "two streams", "two devices", "basis update"]
    assert gpu_check.main(["--simulate", "--report", str(tmp_path / "report"), "--only", *names]) == 0
    table = capsys.readouterr().out
    assert "SIMULATED" in table and "4 passed, 0 failed" in table and "floor" in table
    assert table.split(" The report is")[0] in (tmp_path / "report").read_text(encoding="utf-8")


@pytest.mark.thorough
def test_a_crash_a_failure_and_a_stall_each_cost_one_check(tmp_path, monkeypatch):
    stages = tmp_path / "tests" / "gpu"
    stages.mkdir(parents=True)
    (tmp_path / "problems").mkdir()
    shutil.copy(gpu_check.__file__, stages.parent)
    for name in ("tests/__init__", "tests/gpu/__init__", "problems/__init__", "tests/gpu/timings"):
        (tmp_path / f"{name}.py").write_text("CHECKS = {}")
    (stages / "hardware.py").write_text("Hardware, Skipped = bool, KeyError")
    checks = "crash=lambda _: os._exit(7), wrong=lambda _: 1 / 0, right=str, stall=lambda _: time.sleep(60), late=str"
    (stages / "cases.py").write_text(f"import os, time\nCHECKS = dict({checks})")
    monkeypatch.setattr(gpu_check, "ROOT", tmp_path)
    names = ["crash", "wrong", "right", "stall", "late"]
    rows, log = gpu_check.run_in_processes("cases", names, True, time.monotonic() + 5)
    assert [row[:2] for row in rows] == [[name, "ok" if name == "right" else "FAILED"] for name in names]
    assert "code 7" in rows[0][3] and "ZeroDivisionError" in log


@pytest.mark.slow
def test_the_whole_simulation_passes(tmp_path):
    assert gpu_check.main(["--simulate", "--report", str(tmp_path / "report")]) == 0
