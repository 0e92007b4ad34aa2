"""A cache for values computed from tensors that users may change in place."""

import threading
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .checks import has_values

T = TypeVar("T")


class Derived:
    """Remembers a few values, each until one of its source tensors is replaced or written to."""

    def __init__(self, capacity: int = 8) -> None:
        self._capacity = capacity
        self._entries: dict[Hashable, tuple[list[tuple[int, int]], list[Tensor], Any]] = {}
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Derived, (self._capacity,)

    def get(self, key: Hashable, sources: Iterable[Tensor], compute: Callable[[], T]) -> T:
        tensors = list(sources)
        # Optimizers and gradient checks can write to trainable tensors without leaving a trace.
        if any(x.requires_grad for x in tensors):
            return compute()
        key = (key, torch.is_inference_mode_enabled())
        stamp = [(id(x), 0 if x.is_inference() else x._version) for x in tensors]
        with self._lock:
            entry = self._entries.get(key)
            if entry is not None and entry[0] == stamp:
                return entry[2]
            value = compute()
            if isinstance(value, Tensor):
                if not has_values(value):
                    return value
                if value.is_cuda:  # The other branch may read it at once, on its own stream.
                    torch.cuda.current_stream(value.device).synchronize()
            if entry is None and len(self._entries) >= self._capacity:
                del self._entries[next(iter(self._entries))]
            self._entries[key] = (stamp, tensors, value)
            return value
