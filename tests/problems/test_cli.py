import csv
import random
import signal
import subprocess
import sys
import time

import pytest
import torch
from tensorboard.backend.event_processing.directory_watcher import DirectoryDeletedError
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_sdlra as sd
from sdlra_problems.cli import main
from sdlra_problems.cli.options import PROBLEMS


def curve(folder, tag):
    return [(event.step, event.value) for event in EventAccumulator(str(folder)).Reload().Scalars(tag)]


def end_state(folder):
    return sd.load(folder / "solution.safetensors").states[-1]


def sdlra(text, folder):
    return main([*text.split(), "--quiet", "--log-dir", str(folder)])


@pytest.mark.sampled
@pytest.mark.parametrize(
    "flags",
    [
        "allen-cahn --n 24 --t-end 0.1 --reference --projection oblique --sketch srht",
        "fokker-planck --n 24 --t-end 0.01 --integrator midpoint --conserve --tol 1e-4 --devices cpu cpu",
        "lyapunov --n 300 --t-end 0.01 --reference --store",
        "schrodinger --n 24 --t-end 0.05 --integrator strang --dtype float32 --sketch none",
        "two-stream --nx 8 6 --nv 10 --t-end 0.2 --integrator parallel --rank 1 --substeps rk4",
        "landau --n 16 --dt 1/20 --t-end 0.2 --step-rtol 1e-3 --resample",
        "allen-cahn --n 24 --t-end 0.1 --reference --integrator projected --order 3",
        "allen-cahn --n 24 --t-end 0.1 --reference --integrator randomized --oversampling 3",
        "lyapunov --n 40 --t-end 0.01 --reference --integrator dynamical --power-iterations 2",
        "lyapunov --n 40 --t-end 0.02 --reference --parareal --slices 5 --coarse-rank 4 --store",
    ],
)
def test_run_writes_a_summary_a_log_and_a_figure(flags, tmp_path, capsys):
    assert sdlra(f"run {flags}", tmp_path) == 0
    assert "steps to t =" in capsys.readouterr().out
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    with open(tmp_path / "observables.csv") as file:
        rows = list(csv.DictReader(file))
    name = list(rows[0])[2]
    assert [value for _, value in curve(tmp_path, f"observables/{name}")] == pytest.approx(
        [float(x[name]) for x in rows]
    )
    if "--reference" in flags:
        assert curve(tmp_path, "error/relative")[-1][1] < 2e-2


def test_the_estimated_error_stands_beside_the_true_one(tmp_path, capsys):
    assert sdlra("run allen-cahn --n 24 --rank 3 --t-end 0.1 --estimate-error --reference", tmp_path) == 0
    printed = {line[:17].strip() for line in capsys.readouterr().out.splitlines()}
    assert {"signs of error", "estimated error", "error"} <= printed
    with open(tmp_path / "observables.csv") as file:
        for row in csv.DictReader(file):
            assert float(row["estimated_error"]) == pytest.approx(float(row["error"]), rel=0.2)


@pytest.mark.sampled
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_problem_runs_at_its_default_grid_and_step(name, tmp_path):
    assert sdlra(f"run {name} --t-end {3 * PROBLEMS[name].dt}", tmp_path) == 0
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("run", "name a problem"),
        ("run landau --rank 99", "rank 99 exceeds"),
        ("run landau --dt 0", "--dt is 0"),
        ("run landau --device cuda:99", "--device cuda:99 is not available"),
        ("run landau --tol 1e-3", "--tol needs --integrator"),
        ("run landau --integrator projected --substeps rk4", "--substeps needs --integrator"),
        ("run lyapunov --slices 4", "--slices needs --parareal"),
        ("run lyapunov --parareal --coarse-rank 9", "coarse_rank is 9"),
        ("run allen-cahn --nx 8", "takes --n"),
        ("run --resume nowhere", "not a file"),
    ],
)
def test_bad_flags(flags, message, tmp_path, capsys):
    assert sdlra(flags, tmp_path) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_failed_run_keeps_what_it_computed(tmp_path, capsys):
    assert sdlra("run fokker-planck --n 4000", tmp_path) == 1
    assert "Exponential()" in capsys.readouterr().err and end_state(tmp_path).shape == (4000, 4000)


@pytest.mark.thorough
def test_a_finished_run_can_be_extended_and_is_never_overwritten(tmp_path, capsys):
    assert sdlra("run landau --n 12 --t-end 0.1", tmp_path) == 0
    assert main(["run", "--resume", str(tmp_path), "--t-end", "0.2"]) == 0
    assert [step for step, _ in curve(tmp_path, "rank/rank")] == list(range(0, 201, 10))
    assert sdlra("run landau --n 13 --resume", tmp_path) == 2 and "--n was 12" in capsys.readouterr().err
    assert sdlra("run landau --n 12 --t-end 0.05", tmp_path) == 0
    assert sd.load(tmp_path / "earlier-1" / "checkpoint.safetensors").t[-1] == 0.2


def saved_time(folder):
    path = folder / "checkpoint.safetensors"
    return sd.load(path).t[-1].item() if path.exists() else -1


def logged_time(folder):
    try:
        return curve(folder, "rank/rank")[-1][0] / 1000
    except (KeyError, DirectoryDeletedError):
        return -1


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("flags", "signals"),
    [
        ("--checkpoint-every 3", [signal.SIGKILL] * 2),
        ("--checkpoint-every 1 --resample", [signal.SIGKILL]),
        ("", [signal.SIGINT, signal.SIGTERM]),
    ],
)
def test_a_killed_run_resumes_bit_for_bit(flags, signals, tmp_path):
    text = "run allen-cahn --n 32 --rank 4 --output-every 0.05 --projection oblique --sketch gaussian --sketch-size 12"
    text, whole, broken, rng = f"{text} {flags}", tmp_path / "whole", tmp_path / "broken", random.Random(0)
    for number in signals:
        before = max(saved_time(broken), 0)
        # No machine reaches this end before the signal.
        arguments = [*text.split(), "--t-end", "1000", "--resume", "--log-dir", broken]
        with subprocess.Popen([sys.executable, "-m", "sdlra_problems", *arguments]) as process:
            while process.poll() is None and logged_time(broken) < before + 0.15:
                time.sleep(0.05)
            time.sleep(rng.uniform(0, 0.2))
            process.send_signal(number)
        assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
        assert saved_time(broken) > before
    text += f" --t-end {round(logged_time(broken) + 0.2, 2)}"
    assert sdlra(text, whole) == sdlra(f"{text} --resume", broken) == 0
    assert all(map(torch.equal, end_state(broken).factors(), end_state(whole).factors()))
    assert curve(broken, "observables/energy") == curve(whole, "observables/energy")


@pytest.mark.slow
def test_reproduce_writes_its_figures_and_their_numbers(tmp_path):
    assert main(["reproduce", "--out", str(tmp_path), "--draws", "3", "--fraction", "0.01"]) == 0
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.pdf"))) == 6
    with open(tmp_path / "allen_cahn.csv") as file:
        last = {row["method"]: row for row in csv.DictReader(file) if row["quantity"] == "error"}
    assert float(last["orthogonal BUG"]["median"]) == pytest.approx(float(last["classical BUG"]["median"]), rel=1e-3)
    assert float(last["oblique BUG"]["upper_quartile"]) > 1.001 * float(last["oblique BUG"]["lower_quartile"])
    with open(tmp_path / "sketch_sizes.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["n"] == "64"]
    assert [int(row["sketch_size"]) for row in rows] == [0, *(size for size in (16, 24, 32, 48) for _ in range(3))]
    assert len({row["total_energy_drift"] for row in rows}) == len(rows)
