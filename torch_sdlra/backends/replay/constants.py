"""The tensors that a recording reads besides its inputs, and what it has derived from them.

A recording serves every field of one structure, so it reads no user's memory. It reads a *mirror* of each of the
field's tensors. Its *prologue* computes again what follows from those alone, when their values have changed.
"""

from __future__ import annotations

import itertools
import weakref
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, UntypedStorage

from ...support.checks import has_storage
from ...support.control import deferred
from .views import Buffer, Operation, View, tensors_in

_epochs = itertools.count()
_unchanging: weakref.WeakSet[UntypedStorage] = weakref.WeakSet()


def vouch_for(tensors: Iterable[Tensor]) -> None:
    """Promise that nothing will write to these tensors, so that a recording needs no copy of them."""
    _unchanging.update(x.untyped_storage() for x in tensors if has_storage(x))


def bytes_of(storage: UntypedStorage) -> Tensor:
    """All of ``storage``, in the widest integers that fit, since those compare fastest."""
    return torch.empty(0, dtype=torch.uint8 if storage.nbytes() % 8 else torch.int64, device=storage.device).set_(
        storage
    )


def _copy(data: Tensor) -> Tensor:
    with torch.inference_mode(False):
        return data.clone()


class Mirrors:
    """The copies that all recordings of one structure read.

    Memory that a step reads and its field does not list, such as a state's weights, is *borrowed*: it is copied once.
    """

    def __init__(self) -> None:
        self.latest: dict[int, Tensor] = {}
        self.loads = 0
        self._mirrors: dict[int, Tensor] = {}
        self._loaded: dict[int, Tensor] = {}
        self._borrowed: weakref.WeakKeyDictionary[UntypedStorage, Tensor] = weakref.WeakKeyDictionary()

    def load(self, number: int, values: Values) -> UntypedStorage:
        """The mirror of the field's memory with this ``number``, which now holds its ``values``."""
        if (value := values[number]) is not self._loaded.get(number):
            if number in self._mirrors:
                self._mirrors[number].copy_(value)
            else:
                self._mirrors[number] = _copy(value)
            self._loaded[number], self.loads = value, self.loads + 1
        return self._mirrors[number].untyped_storage()

    def borrow(self, storage: UntypedStorage) -> UntypedStorage:
        if storage in _unchanging:
            return storage
        if storage not in self._borrowed:
            self._borrowed[storage] = _copy(bytes_of(storage))
        return self._borrowed[storage].untyped_storage()

    def has_stale_loans(self) -> bool:
        """Whether the owner of some borrowed memory has changed it."""
        return not all(torch.equal(bytes_of(storage), copy) for storage, copy in list(self._borrowed.items()))

    @property
    def size(self) -> int:
        return 2 * sum(x.nbytes for x in list(self._mirrors.values()))


class Values:
    """The contents of a field's ``memory`` at one moment. A backward pass finds them here after the field has changed.

    Each part is copied when it is first needed. Equal contents are one object, in later calls too.
    """

    def __init__(self, memory: Sequence[Tensor], mirrors: Mirrors) -> None:
        self.memory, self.epoch, self._latest = memory, next(_epochs), mirrors.latest
        self._copies: dict[int, Tensor] = {}

    def __getitem__(self, number: int) -> Tensor:
        if number not in self._copies:
            known, data = self._latest.get(number), self.memory[number]
            same = known is not None and torch.equal(known, data)
            self._copies[number] = self._latest[number] = known if same else _copy(data)  # type: ignore[assignment]
        return self._copies[number]

    def are_current(self) -> bool:
        """A GPU is asked once, for all parts together."""
        pairs = [(copy, self.memory[number]) for number, copy in self._copies.items()]
        on_gpus = [(x == y).all() for x, y in pairs if not x.is_cpu]
        return all(torch.equal(x, y) for x, y in pairs if x.is_cpu) and (not on_gpus or all(deferred.read(*on_gpus)))


class _Step(NamedTuple):
    """``run`` follows a change of one of the ``sources``, and returns whether the recording still holds."""

    sources: frozenset[int]
    run: Callable[[], bool]


def _constant(view: View) -> Tensor:
    assert view.buffer.constant is not None
    return view.tensor(view.buffer.constant)


class Prologue:
    """The operations of one recording on the field's tensors alone. PyTorch runs them.

    Where Python has read such a value, the recording holds only for that value. ``digest`` stands for all of these.
    It ``has_rerun`` once the values have changed.
    """

    def __init__(self, mirrors: Mirrors) -> None:
        self.mirrors, self.digest, self.has_rerun = mirrors, 0, False
        self._steps: list[_Step] = []
        self._seen: dict[int, Tensor | None] = {}
        self._pinned: set[Buffer] = set()
        self._made: set[Buffer] = set()
        self._checked, self._holds = (-1, -1), True

    def mirror(self, number: int, values: Values) -> UntypedStorage:
        self._seen[number] = values[number]
        return self.mirrors.load(number, values)

    def _add(self, reads: Sequence[View], writes: Sequence[View], run: Callable[[], bool]) -> None:
        if sources := frozenset[int]().union(*(x.buffer.sources for x in reads)):
            self._steps.append(_Step(sources, run))
            for view in writes:
                view.buffer.sources = sources
                self._made.add(view.buffer)

    def compute(self, operation: Operation, answer: object = None) -> None:
        """Note an operation that has run. If it has no outputs, Python has got its ``answer``."""
        bound: list = []

        def run() -> bool:
            if not bound:
                bound.extend((*operation.bound(_constant), list(map(_constant, operation.outputs))))
            try:
                result = operation.function(*bound[0], **bound[1])
            except Exception:  # A new recording meets it again, and knows what to do.
                return False
            return _store(bound[2], tensors_in(result)) if bound[2] else bool(result == answer)

        if answer is not None:
            self.digest = zlib.crc32(repr(answer).encode(), self.digest)
        self._add(list(operation.inputs()), operation.outputs, run)

    def derive(self, function: Callable[[Tensor], list[Tensor]], source: View, results: list[View]) -> None:
        """Note that ``function(source)`` has given the ``results``."""
        self._add([source], results, lambda: _store(list(map(_constant, results)), function(_constant(source))))

    def initialize(self, buffer: Buffer, source: Buffer, sources: frozenset[int]) -> None:
        """Note that ``buffer`` begins as a copy of ``source``, before an operation on ``sources`` overwrites it."""
        first, second = (View(x, 0, (x.size,), (1,), torch.uint8) for x in (buffer, source))
        self._steps.append(_Step(sources, lambda: _store([_constant(first)], [_constant(second)])))

    def pin(self, buffer: Buffer) -> None:
        """Note that the recording holds only for the present contents of ``buffer``."""
        if buffer.sources and buffer not in self._pinned:
            self._pinned.add(buffer)
            whole = View(buffer, 0, (buffer.size,), (1,), torch.uint8)
            copy = _copy(_constant(whole))
            self.digest = zlib.crc32(copy.numpy(force=True).data, self.digest)
            self._add([whole], (), lambda: torch.equal(_constant(whole), copy))

    def update(self, values: Values) -> bool:
        """Bring the constants up to ``values``. Return whether the recording holds for these."""
        if self._checked != (values.epoch, self.mirrors.loads):
            for number in self._seen:
                self.mirrors.load(number, values)
            changed = {number for number, seen in self._seen.items() if seen is not values[number]}
            self._holds = (
                all(run() for sources, run in self._steps if not changed.isdisjoint(sources)) if changed else True
            )
            self._seen.update((number, values[number] if self._holds else None) for number in changed)
            self.has_rerun |= bool(changed)
            self._checked = values.epoch, self.mirrors.loads
        return self._holds

    @property
    def size(self) -> int:
        return sum(x.size for x in (*self._made, *self._pinned))


def _store(targets: Sequence[Tensor], results: Sequence[Tensor]) -> bool:
    if [x.shape for x in targets] != [x.shape for x in results]:
        return False
    for target, result in zip(targets, results, strict=True):
        target.copy_(result)
    return True
