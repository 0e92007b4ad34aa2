"""Keep NumPy's and SciPy's threads from competing with PyTorch's."""

import functools
import threading
from pathlib import PureWindowsPath
from typing import Any

import scipy.linalg.cython_lapack  # noqa: F401  # SciPy's BLAS must be loaded before it is looked for.
import threadpoolctl


def belongs_to_torch(library: str) -> bool:
    """Whether the file ``library`` lies in PyTorch's package. A Windows path is split at both kinds of slash."""
    return not {"torch", "torch.libs"}.isdisjoint(PureWindowsPath(library).parts[-3:-1])


class _SerialBlas:
    """Within, the BLAS of NumPy and SciPy run on one thread.

    Each pool's idle threads spin for a while. Where small calls to both libraries alternate, that triples the time.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._before: list[tuple[Any, int]] = []

    @functools.cached_property
    def _libraries(self) -> list[Any]:
        found = threadpoolctl.ThreadpoolController().lib_controllers
        return [x for x in found if x.user_api == "blas" and not belongs_to_torch(x.filepath)]

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._before = [(x, count) for x in self._libraries if (count := x.get_num_threads()) != 1]
                for library, _ in self._before:
                    library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for library, count in self._before:
                    library.set_num_threads(count)


serial_blas = _SerialBlas()
