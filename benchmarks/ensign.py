"""Runs existing binaries of Ensign's examples on Landau damping."""

import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from .measure import peak_megabytes


def _watch(
    binary: Path, flags: dict[str, Any], threads: int, log_name: str, is_done: Callable[[list[str]], bool]
) -> tuple[list[str], list[float], float]:
    """The lines of its log, their arrival times, which leave its set-up out, and its peak memory."""
    command = [str(binary.resolve()), *(text for name, value in flags.items() for text in (f"--{name}", str(value)))]
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "OMP_PROC_BIND": "true"}
    lines, stamps, peak, has_ended = list[str](), list[float](), 0.0, False
    with tempfile.TemporaryDirectory() as folder, Path(folder, "output").open("w") as output:
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=output, stderr=subprocess.STDOUT)
        try:
            while not is_done(lines):
                if has_ended:
                    raise RuntimeError(f"{binary} ended early:\n{Path(output.name).read_text()}")
                time.sleep(0.004)
                has_ended = process.poll() is not None
                with suppress(OSError, psutil.Error):
                    peak = max(peak, peak_megabytes(process.pid))
                lines = "".join(log.read_text() for log in Path(folder).glob(log_name)).split("\n")[:-1]
                stamps += [time.perf_counter()] * (len(lines) - len(stamps))
        finally:
            process.kill()
            process.wait()
    return lines, stamps, peak


def _grid(nx: int, nv: int) -> dict[str, Any]:
    return {"nx": f"{nx} {nx} {nx}", "nv": f"{nv} {nv} {nv}"}


def run(binary: Path, nx: int, nv: int, rank: int, steps: int, dt: float, threads: int) -> dict[str, Any]:
    """The example vlasov_poisson, of first order. It flushes a line of electric energy after each step."""
    flags = {"problem": "ll", "rank": rank, "deltat": dt, "final_time": (steps - 1e-6) * dt, "omp_threads": threads}
    _, stamps, peak = _watch(binary, _grid(nx, nv) | flags, threads, "evolution.data", lambda x: len(x) >= steps)
    return {"s/step": float(statistics.median(np.diff(stamps))), "MB": peak}


def run_second_order(binary: Path, n: int, end: float, threads: int) -> dict[str, Any]:
    """The example linear_landau_3d up to the time ``end``. Its rank, its step and its threads are constants.

    Its log holds its last time, its step, and then the electric energy at the start of each step.
    """

    def is_done(lines: list[str]) -> bool:
        return len(lines) > 2 and len(lines) - 3 >= round(end / float(lines[1]))

    lines, stamps, _ = _watch(binary, _grid(n, n), threads, "el_energy_order2_*", is_done)
    step = float(statistics.median(np.diff(stamps[2:])))
    return {"dt": float(lines[1]), "s/step": step, "energies": np.array(lines[2:], float)}
