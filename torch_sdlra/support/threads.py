"""Keep NumPy's and SciPy's threads from competing with PyTorch's."""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import threadpoolctl

_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@functools.cache
def _pools() -> Any:
    found = threadpoolctl.ThreadpoolController().select(user_api="blas")
    return found.select(filepath=[x["filepath"] for x in found.info() if "/torch/" not in x["filepath"]])


@contextmanager
def serial_blas() -> Iterator[None]:
    """Run the BLAS of NumPy and SciPy on one thread.

    Each pool's idle threads spin for a while. Where small calls to both libraries alternate, that triples the time.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_pools().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
