"""Runs an existing binary of Ensign's vlasov_poisson example on Landau damping."""

import os
import re
import statistics
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from .measure import peak_megabytes


def run(binary: Path, nx: int, nv: int, rank: int, steps: int, dt: float, threads: int) -> dict[str, Any]:
    """It flushes a line of electric energy after each step, so the lines' arrival times leave its set-up out."""
    flags = {"problem": "ll", "nx": f"{nx} {nx} {nx}", "nv": f"{nv} {nv} {nv}", "rank": rank, "deltat": dt}
    flags |= {"final_time": (steps - 1e-6) * dt, "omp_threads": threads}
    command = [
        str(binary.resolve()),
        *(text for name, value in flags.items() for text in (f"--{name}", str(value))),
    ]
    environment = os.environ | {
        "OPENBLAS_VERBOSE": "2",
        "OMP_NUM_THREADS": str(threads),
        "OMP_PROC_BIND": "true",
    }
    with tempfile.TemporaryDirectory() as folder:
        log, stamps, peak = Path(folder, "evolution.data"), [], 0.0
        process = subprocess.Popen(
            command, cwd=folder, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        while process.poll() is None:
            time.sleep(0.02 if nx > 32 else 0.004)
            with suppress(OSError, psutil.Error):
                peak = max(peak, peak_megabytes(process.pid))
                stamps += [time.perf_counter()] * (log.read_text().count("\n") - len(stamps))
        output = process.communicate()[0]
        if process.returncode:
            raise RuntimeError(f"{binary} failed:\n{output}")
        energies = np.loadtxt(log)[:, 1]
    kernel = re.search(r"Core: (\w+)", output)
    return {
        "s/step": float(statistics.median(np.diff(stamps))),
        "MB": peak,
        "BLAS kernels": kernel[1] if kernel else "unknown",
        "energies": energies,
    }
