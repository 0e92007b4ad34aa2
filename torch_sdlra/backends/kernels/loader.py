"""Loading the kernels, and running them on PyTorch's threads."""

import os
import threading
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from types import ModuleType
from typing import Any

import torch

from ...support.errors import warn


class Loader:
    """Imports and compiles at the first use. If that fails it warns once, and is not ``available`` from then on."""

    def __init__(self) -> None:
        self.available = os.environ.get("SDLRA_KERNELS") != "0"
        self.calls = 0
        self._lock = threading.Lock()
        self._ready: set[Hashable] = set()
        self._exclusive: Any = nullcontext()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forked)

    def _forked(self) -> None:
        # GNU OpenMP does not survive a fork, and Numba would end the child.
        self.available = self.available and not self._ready

    def ready(self, dtype: torch.dtype, trial: Callable[[torch.dtype], None]) -> bool:
        """Whether the kernels for this real ``dtype`` can run. ``trial`` calls each once."""
        if self.available and dtype not in self._ready:
            with self._lock:
                if self.available and dtype not in self._ready:
                    self._load(dtype, trial)
        return self.available

    def _load(self, dtype: torch.dtype, trial: Callable[[torch.dtype], None]) -> None:
        threads = torch.get_num_threads()
        try:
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
            self._ready.add(dtype)
        except Exception as error:
            self.available = False
            cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
            warn(
                f"the CPU kernels cannot be loaded ({cause}), so PyTorch runs in their place, with the same "
                "results. Install a Numba that suits your NumPy, for about three times the speed.",
                RuntimeWarning,
            )

    passes: ModuleType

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


loader = Loader()


def kernel_calls() -> int:
    """How many passes the fused CPU kernels have made in this process. Zero means that PyTorch did all the work."""
    return loader.calls
