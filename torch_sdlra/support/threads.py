"""Keep NumPy's and SciPy's threads from competing with PyTorch's."""

import functools
import importlib
from contextlib import AbstractContextManager
from typing import Any

import threadpoolctl


@functools.cache
def _find_libraries() -> Any:
    """The wheels of NumPy and SciPy bring their own OpenBLAS. PyTorch's BLAS keeps its threads."""
    importlib.import_module("scipy.linalg")  # Its BLAS must be loaded before it is looked for.
    return threadpoolctl.ThreadpoolController().select(prefix="libscipy_openblas")


def serial_blas() -> AbstractContextManager[Any]:
    """Within, the BLAS of NumPy and SciPy run on one thread.

    Each pool's idle threads spin for a while. Where small calls to both libraries alternate, that triples the time.
    """
    return _find_libraries().limit(limits=1)
