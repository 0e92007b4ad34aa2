"""Clocks and memory gauges."""

import json
import math
import multiprocessing
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

import psutil
import torch

import torch_sdlra as sd

# The steps in which a run from a padded state finds its directions.
WARM_STEPS = 12


def now() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def seconds(function: Callable[[], Any]) -> float:
    start = now()
    function()
    return now() - start


def side_by_side(functions: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Median times. The functions take turns, so that a noisy spell hits them alike."""
    samples = [{name: seconds(function) for name, function in functions.items()} for _ in range(rounds)]
    return {name: statistics.median(sample[name] for sample in samples) for name in functions}


def peak_megabytes(pid: int | None = None) -> float:
    """The most resident memory that a process has had; where the system does not say, what it has now."""
    status = Path(f"/proc/{pid or 'self'}/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1.024e-3 if found else psutil.Process(pid).memory_info().rss / 1e6


def used_megabytes(device: torch.device) -> float:
    """The peak memory of this process on ``device``."""
    return torch.cuda.max_memory_allocated(device) / 1e6 if device.type == "cuda" else peak_megabytes()


def _measured(function: Callable[..., dict[str, Any]], threads: int, arguments: tuple[Any, ...]) -> dict[str, Any]:
    torch.set_num_threads(threads)
    baseline = peak_megabytes()
    result = function(*arguments)
    used = torch.cuda.max_memory_allocated() / 1e6 if torch.cuda.is_initialized() else peak_megabytes() - baseline
    return result | {"MB": used}


def spread(values: Iterable[float]) -> str:
    """The range of some measurements. Empty if there are none."""
    found = sorted(x for x in values if not math.isnan(x))
    return "–".join(dict.fromkeys(f"{x:.0f}" if x >= 100 else f"{x:.3g}" for x in found[:1] + found[-1:]))


def isolated(function: Callable[..., dict[str, Any]], *arguments: Any, release: Path | None = None) -> dict[str, Any]:
    """Run ``function`` in a new process, and add its peak memory above the imports, as ``"MB"``.

    The process imports the library from the folder ``release``, if that is given.
    """
    path = [str(Path(__file__).parents[1]), *sys.path]
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        for package in release.resolve().glob("*sdlra*") if release else ():
            Path(folder, package.name).symlink_to(package)
        stack.enter_context(mock.patch.object(sys, "path", [folder, *path]))  # A new process inherits it.
        pool = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
        return pool.submit(_measured, function, torch.get_num_threads(), arguments).result()


def torchrun(count: int, module: str, *arguments: Any) -> dict[str, Any]:
    """Run ``module`` in ``count`` processes of one thread on loopback, and read the last line of its output as JSON."""
    launcher = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={count}", "--local-addr=127.0.0.1"]
    command = [*launcher, "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "-m", module, *map(str, arguments)]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


class StepClock(sd.Callback):
    """Times each step. The first ``skipped``, which compile and fill the buffers, are reported apart."""

    def __init__(self, skipped: int) -> None:
        self.skipped = skipped

    def on_start(self, run: sd.Run) -> None:
        self.stamps, self.phases = [now()], [{}]

    def on_step(self, run: sd.Run) -> None:
        self.stamps.append(now())
        self.phases.append(run.stats["phase_seconds"])

    def results(self) -> dict[str, float]:
        steps = [b - a for a, b in zip(self.stamps, self.stamps[1:], strict=False)]
        first, last, count = self.phases[self.skipped], self.phases[-1], len(steps) - self.skipped
        phases = {name: (last[name] - first.get(name, 0)) / count for name in last}
        return {"s/step": statistics.median(steps[self.skipped :]), **phases, "first step": steps[0]}


def timed_steps(
    problem: Any, y0: Any, integrator: sd.Integrator, steps: int, skipped: int, dt: float | None = None
) -> dict[str, float]:
    clock, dt = StepClock(skipped), dt or problem.dt
    sd.solve(problem.field, y0, [0, (steps + skipped) * dt], dt, integrator, [clock])
    return clock.results()


def timed_call(
    problem: Any, y0: Any, integrator: sd.Integrator, steps: int, dt: float | None = None
) -> dict[str, float]:
    """The time of a whole call in a warm process, divided by its ``steps``. A short call loads the kernels first."""
    dt = dt or problem.dt

    def call(count: int = steps) -> sd.Solution:
        return sd.solve(problem.field, y0, [0, count * dt], dt, integrator)

    call(min(steps, 2))
    return {"s/step": seconds(call) / steps}
