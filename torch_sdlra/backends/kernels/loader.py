"""Loading the kernels at their first use, and running them on PyTorch's threads."""

import functools
import importlib
import os
import threading
from typing import Any

import torch

# A pass of fewer multiplications ends before a second thread has started.
THREADED_WORK = 2**20


class Loader:
    """The kernels serve the CPU if they are ``available``. ``calls`` counts their calls."""

    def __init__(self) -> None:
        self.available, self.calls = os.environ.get("SDLRA_KERNELS") != "0", 0
        self._kernels: dict[str, Any] = {}
        self._most_workers, self._lock = 0, threading.Lock()
        os.register_at_fork(after_in_child=self._stop_threading)

    def _stop_threading(self) -> None:
        """OpenMP does not survive a fork, and Numba ends a child that uses it."""
        self._most_workers, self._lock = 1, threading.Lock()

    def _load(self, name: str) -> Any:
        with self._lock:
            threads, self._numba = torch.get_num_threads(), importlib.import_module("numba")
            self._numba.get_num_threads()  # Starting its threads resets the count that OpenMP shares with PyTorch.
            torch.set_num_threads(threads)
            self._most_workers = self._most_workers or self._numba.config.NUMBA_NUM_THREADS
            module, _, function = name.partition(".")
            self._kernels[name] = getattr(importlib.import_module(f"{__package__}.{module}"), function)
        return self._kernels[name]

    def bind(self, name: str, work: int) -> tuple[Any, int]:
        """A kernel, and the number of threads that this much ``work`` deserves, which is its last argument."""
        kernel = self._kernels.get(name) or self._load(name)
        self.calls += 1
        if work < THREADED_WORK or (workers := min(torch.get_num_threads(), self._most_workers)) == 1:
            return kernel, 1
        return functools.partial(self._run_threaded, kernel, workers), workers

    def _run_threaded(self, kernel: Any, workers: int, *arguments: Any) -> None:
        with self._lock:  # Numba's own pool of threads ends the process if two callers enter it.
            before = self._numba.get_num_threads()
            self._numba.set_num_threads(workers)
            try:
                kernel(*arguments)
            finally:
                self._numba.set_num_threads(before)


loader = Loader()


def kernel_calls() -> int:
    """How many calls the CPU kernels have served in this process. Zero means that PyTorch did all the work."""
    return loader.calls
