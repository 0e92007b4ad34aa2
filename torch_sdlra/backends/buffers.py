"""A caching allocator for tall blocks on the CPU.

The system allocator returns large blocks to the kernel, so each new tall tensor costs more in page
faults than the arithmetic that fills it. CUDA has such a cache already. A buffer goes back to the pool
only when the last tensor that views it is gone, so callers never have to think about aliasing.
"""

import math
import threading
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from ..support.autodiff.first_order import has_tangent
from ..support.internals import in_forward_mode

# From the first size on, an inner solver saves evaluations and a QR saves passes. From the second, memory is pooled.
TALL_ENTRIES, LARGE_ENTRIES = 2**14, 2**17
_ALIGNMENT = 64
# An idle buffer is dropped after so many requests. Before a new one is made, the idle ones are cut to so many bytes.
_IDLE_REQUESTS, _IDLE_BYTES = 400, 2**30

_lock = threading.Lock()
_free: list[tuple[np.ndarray, int]] = []
# Finalizers can run at any point of any thread, so they append here and take no lock.
_returned: deque[np.ndarray] = deque()
_requests = _frugal = 0


def is_large(entries: int) -> bool:
    """Whether a block of this size costs more in passes over memory than in calls.

    Never under a compiler, which plans the memory itself.
    """
    return entries >= LARGE_ENTRIES and not torch.compiler.is_dynamo_compiling()


def needs_grad(*tensors: object) -> bool:
    """Whether an operation on these arguments has a derivative, in either mode. Then no buffer may be reused."""
    if in_forward_mode() and any(isinstance(x, Tensor) and has_tangent(x) for x in tensors):
        return True
    for x in tensors:
        if isinstance(x, Tensor) and x.requires_grad:
            return torch.is_grad_enabled()
    return False


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """An uninitialized contiguous tensor with the dtype and device of ``like``."""
    entries = math.prod(shape)
    if entries < LARGE_ENTRIES or not is_large(entries) or not like.is_cpu or type(like) is not Tensor:
        return like.new_empty(*shape) if shape else like.new_empty(())  # PyTorch parses separate sizes faster.
    size = entries * like.element_size()
    backing = _take(size + _ALIGNMENT)
    offset = -backing.ctypes.data % _ALIGNMENT
    window = backing[offset : offset + size]
    weakref.finalize(window, _returned.append, backing).atexit = False
    strides = [math.prod(shape[i + 1 :]) for i in range(len(shape))]
    return like.new_empty(0).set_(torch.from_numpy(window).untyped_storage(), 0, tuple(shape), strides)


def output(shape: Sequence[int], like: Tensor, *others: object) -> Tensor | None:
    """The ``out=`` of an operation on ``like`` and ``others``: a pooled buffer where that pays."""
    if not is_large(math.prod(shape)) or needs_grad(like, *others):
        return None
    return empty(shape, like)


def _take(size: int) -> np.ndarray:
    global _requests
    with _lock:
        _requests += 1
        while _returned:
            _free.append((_returned.popleft(), _requests))
        _free[:] = [entry for entry in _free if _requests - entry[1] < _IDLE_REQUESTS]
        # The smallest that fits, and of those the latest, which may still be in the cache.
        if fitting := [(x.size, -k) for k, (x, _) in enumerate(_free) if size <= x.size <= 1.9 * size]:
            return _free.pop(-min(fitting)[1])[0]
        owed = size if _frugal else sum(x.size for x, _ in _free) - _IDLE_BYTES
        while owed > 0 and _free:
            owed -= _free.pop(0)[0].size
    return np.empty(size, dtype=np.uint8)  # NumPy asks the kernel for huge pages


@contextmanager
def frugal() -> Iterator[None]:
    """For work that is done once, on blocks of passing widths: a new buffer replaces idle ones, and none is kept."""
    global _frugal
    with _lock:
        _frugal += 1
    try:
        yield
    finally:
        with _lock:
            _frugal -= 1
        empty_cache()


def empty_cache() -> None:
    """Give the idle CPU work buffers back to the system. `solve` does so when it ends."""
    with _lock:
        _returned.clear()
        _free.clear()
