"""Check a GPU: compare runs with the CPU, and time a step and a basis update.

Run it from the root of a checkout. It needs the library's dependencies, and neither a network nor an installation.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# The stages run in this order. Each must have ended this many seconds after the start, which keeps all under 8 minutes.
DEADLINES = {"cases": 340, "timings": 450}
CHECKS_IN_A_PROCESS = {"cases": 4, "timings": 3}


def load_checks():
    """The checks of each stage by name, from this tree's own code."""
    if "sdlra_problems" not in sys.modules:  # An installation gives the folder problems/ this name.
        spec = importlib.util.spec_from_file_location("sdlra_problems", ROOT / "problems" / "__init__.py")
        sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[spec.name])
    return {stage: importlib.import_module(f"tests.gpu.{stage}").CHECKS for stage in DEADLINES}


def work(stage, names, simulate, results):
    """Append a line to ``results`` for each check. A failure ends the process, since it may have harmed CUDA."""
    checks = load_checks()[stage]
    from tests.gpu.hardware import Hardware, Skipped

    for name in names:
        began, goes_on = time.perf_counter(), True
        try:
            status, detail = "ok", checks[name](Hardware(simulate))
        except Skipped as reason:
            status, detail = "skipped", str(reason)
        except Exception as error:
            traceback.print_exc()
            status, detail, goes_on = "FAILED", f"{type(error).__name__}: {error}".splitlines()[0], False
        with open(results, "a") as file:
            print(json.dumps([name, status, time.perf_counter() - began, detail]), file=file)
        if not goes_on:
            return


def run_in_processes(stage, names, simulate, deadline):
    """A row for each check, and what the processes printed. After a crash, a new process takes the remaining checks."""
    rows, log = [], ""
    environment = os.environ | ({} if stage == "timings" else {"OMP_NUM_THREADS": "1"})  # The others share the cores.
    while remaining := names[len(rows) :]:
        if (left := deadline - time.monotonic()) <= 0:
            return rows + [[name, "FAILED", 0.0, "there was no time left for it"] for name in remaining], log
        with tempfile.TemporaryDirectory() as folder:
            results, output = Path(folder, "results"), Path(folder, "output")
            results.touch()
            command = [sys.executable, "-X", "faulthandler", "-m", "tests.gpu_check", *["--simulate"] * simulate]
            with open(output, "w") as file:
                try:
                    command += ["--work", stage, str(results), *remaining]
                    ended = subprocess.run(command, cwd=ROOT, env=environment, stdout=file, stderr=file, timeout=left)
                    crash = ended.returncode and f"its process ended with the code {ended.returncode}"
                except subprocess.TimeoutExpired:
                    crash = f"its process was stopped after {left:.0f} s"
            done = [json.loads(line) for line in results.read_text().splitlines()]
            log += output.read_text(errors="replace")
        rows += done
        if crash and not done:  # Otherwise an earlier check may be to blame, so the next gets a process of its own.
            rows.append([remaining[0], "FAILED", 0.0, crash])
    return rows, log


def run_stage(stage, names, simulate, began):
    """Timings run alone. The stand-ins are as slow as the processor is, so they get more time."""
    size, deadline = CHECKS_IN_A_PROCESS[stage], began + DEADLINES[stage] * (4 if simulate else 1)
    groups = [names[k : k + size] for k in range(0, len(names), size)]
    with ThreadPoolExecutor(1 if stage == "timings" else min(4, os.cpu_count() or 1)) as pool:
        found = list(pool.map(lambda group: run_in_processes(stage, group, simulate, deadline), groups))
    return [[stage, *row] for rows, _ in found for row in rows], "".join(log for _, log in found)


def describe_machine(simulate):
    import numpy
    import scipy
    import torch

    cards = ", ".join(torch.cuda.get_device_name(k) for k in range(torch.cuda.device_count()))
    versions = ", ".join(f"{x.__name__} {x.__version__}" for x in (torch, numpy, scipy))
    try:
        git = ["git", "describe", "--always", "--dirty"]
        commit = subprocess.run(git, cwd=ROOT, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        commit = "unknown"
    where = "SIMULATED on the CPU, which says nothing of a GPU" if simulate else f"{cards}, CUDA {torch.version.cuda}"
    return f"{where}. Python {sys.version.split()[0]}, {versions}; commit {commit}."


def format_table(rows):
    lines = [["stage", "check", "result", "s", "detail"], *([*x[:3], f"{x[3]:.1f}", x[4]] for x in rows)]
    widths = [max(len(line[k]) for line in lines) for k in range(4)]
    return "\n".join("  ".join([*map(str.ljust, line, widths), line[4]]) for line in lines)


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m tests.gpu_check", description=__doc__)
    parser.add_argument("--simulate", action="store_true", help="run on stand-ins for CUDA that compute on the CPU")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run only these stages or checks")
    parser.add_argument("--report", type=Path, default=Path("runs/gpu-report.txt"), help="default: %(default)s")
    parser.add_argument("--work", nargs="+", help=argparse.SUPPRESS)
    options, began = parser.parse_args(arguments), time.monotonic()
    if options.work:
        return work(options.work[0], options.work[2:], options.simulate, options.work[1])
    try:
        import torch

        if not (options.simulate or torch.cuda.is_available()):
            print("PyTorch sees no CUDA device here, so nothing was checked; --simulate runs the checks on stand-ins.")
            return 2
        checks = load_checks()
    except ModuleNotFoundError as error:
        print(f"This Python lacks {error.name}, so nothing was checked; pyproject.toml lists the dependencies.")
        return 2
    wanted = set(options.only or checks)
    if unknown := wanted.difference(checks, *checks.values()):
        parser.error(f"--only: {sorted(unknown)} are unknown; give {', '.join(checks)}, or names from the table")
    rows, log = [], ""
    for stage, names in checks.items():
        if names := [name for name in names if wanted & {stage, name}]:
            print(f"Running {len(names)} {stage} …", file=sys.stderr, flush=True)
            found, printed = run_stage(stage, names, options.simulate, began)
            rows, log = rows + found, log + printed
    counts = [sum(row[2] == status for row in rows) for status in ("ok", "FAILED", "skipped")]
    summary = "{} passed, {} failed, {} skipped".format(*counts) + f", in {time.monotonic() - began:.0f} s."
    text = f"{describe_machine(options.simulate)}\n\n{format_table(rows)}\n\n{summary}"
    options.report.parent.mkdir(parents=True, exist_ok=True)
    options.report.write_text(f"{text}\n\nWhat the processes printed:\n\n{log}", encoding="utf-8")
    print(f"{text} The report is {options.report}.")
    return int(counts[1] > 0)


if __name__ == "__main__":
    sys.exit(main())
