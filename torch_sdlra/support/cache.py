"""A cache for values computed from tensors that users may change in any way.

A write through ``.data``, through a NumPy view or to an inference tensor leaves no trace in PyTorch. So a copy of each
source is kept and compared: at every use, or within `assume_unchanged` at the first.
"""

import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain
from operator import attrgetter, is_
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .autodiff.first_order import has_tangent
from .checks import has_storage, has_values
from .control import streams
from .internals import is_faked, is_traced, without_function_modes

K = TypeVar("K")
T = TypeVar("T")
_MARKS = attrgetter("_version", "requires_grad")
_scope: ContextVar[object | None] = ContextVar("settled", default=None)
_private: ContextVar[dict[int, tuple[Any, Any]] | None] = ContextVar("private caches", default=None)


@contextmanager
def private_caches() -> Iterator[None]:
    """Within, all caches start empty, and what they gain is dropped at the end. So all derived values are computed."""
    token = _private.set({})
    try:
        yield
    finally:
        _private.reset(token)


def entries_of(table: dict[K, T]) -> dict[K, T]:
    """The ``table`` of a cache, or its stand-in within `private_caches`."""
    private = _private.get()
    return table if private is None else private.setdefault(id(table), (table, {}))[1]


@contextmanager
def assume_unchanged() -> Iterator[None]:
    """Assume that, within this block, tensors change only in ways that their version counters show."""
    token = _scope.set(object())
    try:
        yield
    finally:
        _scope.reset(token)


def compare_again() -> None:
    """Compare all sources once more."""
    if _scope.get() is not None:
        _scope.set(object())


def scope_token() -> object:
    """Return a source that stands for unknown data. Values derived from it last for one `assume_unchanged` block."""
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


class Snapshot:
    """The modules, attributes and tensors' values of a module at one moment."""

    def __init__(self, module: nn.Module) -> None:
        found = contents(module)
        self.modules = [x for x in found if isinstance(x, nn.Module)]
        self.tensors = [x for x in found if isinstance(x, Tensor)]
        self._tables: list[Any] = [
            x for own in self.modules for x in (own._parameters, own._buffers, own._modules) if x
        ]
        self._tables += [vars(x) for x in self.modules if getattr(x, "_defined_by_attributes", False)]
        self._counted = [x for x in self.tensors if not x.is_inference()]
        # Assigning to ``.data`` changes only the address.
        self._stored = [x for x in self.tensors if has_storage(x)]
        self._entries, self._marks = self._look()
        self._values: list[object] = []

    def _look(self) -> tuple[list[object], list[object]]:
        with without_function_modes():
            marks = [*map(_MARKS, self._counted), *map(Tensor.data_ptr, self._stored)]
        return list(chain.from_iterable(map(dict.values, self._tables))), marks

    def is_current(self) -> bool:
        """Whether nothing has been replaced or written to since, as far as PyTorch's version counters tell."""
        entries, marks = self._look()
        return marks == self._marks and len(entries) == len(self._entries) and all(map(is_, entries, self._entries))

    def has_same_values(self) -> bool:
        """Whether the tensors hold the values that they held at the last call. This also sees writes to ``.data``."""
        before, self._values = self._values, [_identity(x) for x in self.tensors if has_values(x)]
        return before == self._values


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
        if is_faked() or torch.equal(known.value, tensor):
            known.scope = scope
            return known
    copy = _Copy(tensor, marks)
    if has_values(copy.value):
        if known is None:
            weakref.finalize(tensor, _copies.pop, id(tensor), None).atexit = False
        streams.complete()
        _copies[id(tensor)] = copy
    return copy


def constant_table(make: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Remember the tensors that ``make`` builds from hashable arguments, so that each is uploaded to a GPU once."""

    @functools.lru_cache(maxsize=64)
    def keep(*arguments: Hashable) -> streams.Shared:
        with torch.inference_mode(False), torch.no_grad():
            return streams.Shared(make(*arguments))

    @functools.wraps(make)
    def table(*arguments: Hashable) -> Tensor:
        return make(*arguments) if is_traced() or is_faked() else keep(*arguments).get()

    return table


class TensorCache:
    """Remembers a few values, each until one of its sources changes. A source that is no tensor counts by identity."""

    def __init__(self, capacity: int = 8) -> None:
        self._capacity = capacity
        self._entries: dict[Hashable, tuple[list[Any], streams.Shared]] = {}
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return TensorCache, (self._capacity,)

    def get(self, key: Hashable, sources: Iterable[Any], compute: Callable[[], T]) -> T:
        if torch.compiler.is_dynamo_compiling():
            return compute()
        stamp, grad, entries = [], torch.is_grad_enabled(), entries_of(self._entries)
        if entries is not self._entries:  # The block is short, so a source counts by its identity and its version.
            sources = list(sources)
            key = key, grad, *((id(x), isinstance(x, Tensor) and version(x)) for x in sources)
            if key not in entries:
                entries[key] = sources, streams.Shared(compute())
            return entries[key][1].get()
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
