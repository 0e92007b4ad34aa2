"""A cache for values computed from tensors that users may change in any way.

A write through ``.data``, through a NumPy view or to an inference tensor leaves no trace in PyTorch. So a copy of each
source is kept and compared: at every use, or within `settled` at the first.
"""

import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from . import ahead, streams
from .checks import has_values
from .first_order import has_tangent

T = TypeVar("T")
_scope: ContextVar[object | None] = ContextVar("settled", default=None)


@contextmanager
def settled() -> Iterator[None]:
    """Within, tensors change only in ways that PyTorch counts."""
    token = _scope.set(object())
    try:
        yield
    finally:
        _scope.reset(token)


def unsettle() -> None:
    """Compare all sources once more."""
    if _scope.get() is not None:
        _scope.set(object())


def opaque() -> object:
    """A source that stands for data out of sight. What comes from it is kept only within one `settled`."""
    return _scope.get() or object()


def version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def contents(module: nn.Module) -> list[Any]:
    """``module``, the modules within it, and their tensors. This is many times as fast as the built-in walks."""
    found: list[Any] = [module, *module._parameters.values(), *module._buffers.values()]
    for child in module._modules.values():
        if child is not None:
            found += contents(child)
    return found


class _Copy:
    def __init__(self, tensor: Tensor, marks: tuple[Any, ...]) -> None:
        self.value, self.marks, self.scope = tensor.detach().clone(), marks, _scope.get()


_copies: dict[int, _Copy] = {}


def _identity(tensor: Tensor) -> object:
    """An object that is the same for as long as the values of ``tensor`` are."""
    known, scope = _copies.get(id(tensor)), _scope.get()
    try:
        marks = version(tensor), tensor.data_ptr(), tensor.shape, tensor.dtype, tensor.device
    except RuntimeError:  # It is sparse, or belongs to a transform of torch.func.
        return object()
    if known is not None and known.marks == marks:
        if scope is not None and known.scope is scope:
            return known
        changed = (known.value != tensor.detach()).any()
        if not has_values(changed) or ahead.holds(lambda changed: not changed, changed):
            known.scope = scope
            return known
    copy = _Copy(tensor, marks)
    if has_values(copy.value):
        if known is None:
            weakref.finalize(tensor, _copies.pop, id(tensor), None).atexit = False
        streams.complete()
        _copies[id(tensor)] = copy
    return copy


class Derived:
    """Remembers a few values, each until one of its sources changes. A source that is no tensor counts by identity."""

    def __init__(self, capacity: int = 8) -> None:
        self._capacity = capacity
        self._entries: dict[Hashable, tuple[list[Any], streams.Shared]] = {}
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Derived, (self._capacity,)

    def get(self, key: Hashable, sources: Iterable[Any], compute: Callable[[], T]) -> T:
        if torch.compiler.is_dynamo_compiling():
            return compute()
        stamp, grad = [], torch.is_grad_enabled()
        for source in sources:
            if isinstance(source, Tensor):
                if (grad and source.requires_grad) or not has_values(source) or has_tangent(source):
                    return compute()
                source = _identity(source)
            stamp.append(source)
        key = (key, torch.is_inference_mode_enabled())
        with self._lock:
            entry = self._entries.get(key)
            if entry is not None and entry[0] == stamp:
                return entry[1].get()
            value = compute()
            if isinstance(value, Tensor) and not has_values(value):
                return value
            if entry is None and len(self._entries) >= self._capacity:
                del self._entries[next(iter(self._entries))]
            self._entries[key] = stamp, streams.Shared(value)
            return value
