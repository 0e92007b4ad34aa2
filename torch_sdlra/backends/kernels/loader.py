"""Loading compiled code, and running the kernels on PyTorch's threads."""

import os
import sys
import threading
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from ...support.errors import warn

_FORKED_FLAG = 0x40  # Linux marks a process that has forked and not started a new program.
Trial = Callable[[torch.dtype], object]


class Loader:
    """Imports and compiles at the first use. If that fails it warns once, and is not ``available`` from then on."""

    def __init__(self, name: str) -> None:
        self.name, self.available = name, os.environ.get("SDLRA_KERNELS") != "0"
        self._lock = threading.Lock()
        self._ready: set[torch.dtype] = set()

    def ready(self, dtype: torch.dtype, trial: Trial) -> bool:
        """Whether the code for this real ``dtype`` can run. ``trial`` calls each of its functions once."""
        if self.available and dtype not in self._ready:
            with self._lock:
                try:
                    if self.available and dtype not in self._ready:
                        self._load(dtype, trial)
                        self._ready.add(dtype)
                except Exception as error:
                    self.available = False
                    cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
                    warn(
                        f"the {self.name} cannot be loaded ({cause}), so PyTorch does the work, with the same "
                        "results. Install a Numba that suits your NumPy, for several times the speed.",
                        RuntimeWarning,
                    )
        return self.available

    def _load(self, dtype: torch.dtype, trial: Trial) -> None:
        trial(dtype)


class KernelLoader(Loader):
    """GNU OpenMP does not survive a fork, and Numba ends a child that tries. There the kernels step aside."""

    passes: ModuleType

    def __init__(self) -> None:
        super().__init__("CPU kernels")
        self.calls = 0
        self._exclusive: Any = nullcontext()
        if _has_openmp_threads() and _is_forked():
            self.available = False
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forked)

    def _forked(self) -> None:
        self.available = self.available and not self._ready and not _has_openmp_threads()

    def _load(self, dtype: torch.dtype, trial: Trial) -> None:
        threads = torch.get_num_threads()
        import numba

        from . import passes

        self._numba, self.passes = numba, passes
        numba.get_num_threads()  # Starting its threads resets the count that OpenMP shares with PyTorch.
        torch.set_num_threads(threads)
        if numba.threading_layer() == "workqueue":  # It ends the process if two threads enter.
            self._exclusive = threading.Lock()
        calls = self.calls
        trial(dtype)
        self.calls = calls

    def workers(self) -> int:
        return min(torch.get_num_threads(), self._numba.config.NUMBA_NUM_THREADS)

    def run(self, name: str, *arguments: Any) -> None:
        before, wanted = self._numba.get_num_threads(), self.workers()
        if before != wanted:
            self._numba.set_num_threads(wanted)
        try:
            with self._exclusive:
                getattr(self.passes, name)(*arguments)
        finally:
            if before != wanted:
                self._numba.set_num_threads(before)
        self.calls += 1


def _has_openmp_threads() -> bool:
    """Whether any code, ours or the user's, has started Numba's OpenMP threads."""
    try:
        return bool(sys.modules["numba"].threading_layer() == "omp")
    except (KeyError, AttributeError, ValueError):
        return False


def _is_forked() -> bool:
    try:
        return bool(int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6]) & _FORKED_FLAG)
    except (OSError, ValueError, IndexError):
        return False


loader = KernelLoader()


def kernel_calls() -> int:
    """How many passes the fused CPU kernels have made in this process. Zero means that PyTorch did all the work."""
    return loader.calls
