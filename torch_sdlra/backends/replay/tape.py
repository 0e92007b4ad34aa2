"""A recording for the CPU: instructions with their final addresses, and the memory in which they work."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, UntypedStorage

from .. import buffers
from . import codes
from .calls import Call, CallLog
from .outcomes import Divergence, Outcome, Stop
from .views import Buffer, Launch, Operation, View, drop_dead, tensors_in

_ALIGNMENT = 64
# These spare a new tensor and a copy, and give the same bits.
_WRITES_DIRECTLY = {
    getattr(torch.ops.aten, name).default: getattr(torch, name)
    for name in ("tanh", "exp", "log", "sin", "cos", "sqrt", "abs", "sigmoid", "mm", "bmm")
}
Interpreter = Callable[[int, int], int]


class Instruction(NamedTuple):
    """The ``words`` hold the addresses of the recorded step. ``links`` tells which word points into which buffer.

    ``event`` is what a stop here means: the number of a decision, a `Stop`, a `Call` with its decision, an `Operation`
    for PyTorch to run, a `Launch` of a fused pass, or the `Loop` that begins or ends here.
    """

    words: list[int]
    links: list[tuple[int, Buffer]]
    reads: Sequence[Buffer]
    writes: Sequence[Buffer]
    event: Any = None


class Code:
    """Linked ``instructions``. A buffer that has one of the ``offsets`` lies in an arena, and any other where it is."""

    def __init__(
        self, instructions: Sequence[Instruction], interpreter: Interpreter, offsets: dict[Buffer, int] | None = None
    ) -> None:
        words: list[int] = []
        self._offsets, self._interpreter = offsets or {}, interpreter
        self._storages: dict[Buffer, UntypedStorage] = {}
        self._unbound: dict[int, Any] = {}
        self.starts, loops, in_arena = [], dict[Any, Any](), []
        for own, links, reads, writes, event in instructions:
            self.starts.append(start := len(words))
            words += own
            for position, buffer in links:
                if buffer in self._offsets:
                    in_arena.append(start + position)
                    words[start + position] += self._offsets[buffer] - buffer.address
                else:
                    words[start + position] += self._hold(buffer).data_ptr() - buffer.address
            if type(event) is Loop and own:
                words[start + 3] = start - loops[event]
            elif type(event) is Loop:
                loops[event] = start
            elif event is not None:
                self._unbound[start] = event
                for buffer in (x for x in (*reads, *writes) if x not in self._offsets):
                    self._hold(buffer)
        self.words, self._in_arena = np.array([*words, codes.HALT, 2], np.int64), np.array(in_arena, np.int64)
        self._address, self._base = self.words.ctypes.data, 0
        self._arena: UntypedStorage | None = None
        self.size = 2 * self.words.nbytes + sum(x.size for x in self._storages if not x.sources)
        of_events = {x for _, _, reads, writes, event in instructions if event is not None for x in (*reads, *writes)}
        self._offsets = {x: self._offsets[x] for x in of_events if x in self._offsets}
        if offsets is None:
            self.move_to(UntypedStorage(0))

    def _hold(self, buffer: Buffer) -> UntypedStorage:
        if buffer not in self._storages:
            storage = buffer.storage() if buffer.constant is None else buffer.constant
            assert storage is not None
            self._storages[buffer] = storage
        return self._storages[buffer]

    def move_to(self, arena: UntypedStorage) -> None:
        if arena is self._arena:
            return

        def tensor(view: View) -> Tensor:
            offset = self._offsets.get(view.buffer)
            return view.tensor(self._storages[view.buffer]) if offset is None else view.tensor(arena, offset)

        self.words[self._in_arena] += arena.data_ptr() - self._base
        self._arena, self._base = arena, arena.data_ptr()
        self._events = {place: bind_event(event, tensor) for place, event in self._unbound.items()}

    def run(self, log: CallLog) -> Divergence | Stop | None:
        place, furthest = 0, -1
        while (event := self._events.get(place := self._interpreter(self._address, place))) is not None:
            if type(event) is int:
                return Divergence(event, int(self.words[place + 5]))
            if type(event) is Stop:
                return event
            if type(event) is BoundCall:
                if divergence := event.run(log):  # Only the first pass of a loop makes a decision.
                    return divergence if place > furthest else Stop.FAILED
                furthest = max(furthest, place)
            elif not event.run():
                return Stop.FAILED
            place += 2
        return None


class Loop:
    """The event of the empty instruction before a loop, and of the jump at its end."""


class BoundCall(NamedTuple):
    function: Any
    arguments: list[tuple[Any, list[Tensor]]]
    form: Any
    results: list[Tensor]
    trained: list[bool] | None
    decision: int

    def run(self, log: CallLog) -> Divergence | None:
        parts = log.call(self.function, self.arguments, self.trained)
        if (form := parts and parts.form) != self.form:
            return Divergence(self.decision, form)
        for target, value in zip(self.results, parts.tensors if parts else (), strict=True):
            target.copy_(value.detach() if value.requires_grad else value)
        return None


class _BoundOperation(NamedTuple):
    function: Any
    arguments: list[Any]
    keywords: dict[str, Any]
    outputs: list[Tensor] | None

    def run(self) -> bool:
        try:
            results = self.function(*self.arguments, **self.keywords)
        except Exception:  # The eager step will meet it again, and knows what to do.
            return False
        for target, value in zip(self.outputs or (), tensors_in(results), strict=False):
            target.copy_(value)
        return True


class _BoundLaunch(NamedTuple):
    call: Callable[[], None]

    def run(self) -> bool:
        self.call()
        return True


def bind_event(event: Any, tensor: Callable[[View], Tensor]) -> Any:
    """An operation, a launch or a call with the ``tensor`` of each view, ready to run. Any other event is kept."""
    if type(event) is Operation:
        outputs = None if event.mutates else list(map(tensor, event.outputs))
        arguments, keywords = event.bound(tensor)
        if outputs and (direct := _WRITES_DIRECTLY.get(event.function)):
            return _BoundOperation(direct, arguments, keywords | {"out": outputs[0]}, None)
        return _BoundOperation(event.function, arguments, keywords, outputs)
    if type(event) is Launch:
        return _BoundLaunch(event.link(list(map(tensor, event.views))))
    if type(event) is tuple:
        call: Call = event[0]
        given = [(rebuild, list(map(tensor, views))) for rebuild, views in call.arguments]
        return BoundCall(call.function, given, call.form, list(map(tensor, call.results)), call.trained, event[1])
    return event


class Workspace:
    """The memory in which all tapes of one structure work, one at a time."""

    def __init__(self) -> None:
        self.size, self.storage = 0, UntypedStorage(0)

    def reserve(self, size: int) -> UntypedStorage:
        """A tape keeps the memory that it last ran in, so it grows in few and large steps."""
        if size > self.size:
            self.size = max(size + size // 2, 2 * self.size)
            self.storage = torch.empty(self.size, dtype=torch.uint8, device="cpu").untyped_storage()
        return self.storage


class Kept(NamedTuple):
    """The values that a step keeps for its backward pass, in one block of ``size`` bytes at these ``offsets``.

    The tape of the step ``stores`` them, and that of the backward pass loads them.
    """

    offsets: list[int]
    size: int
    stores: bool


class Tape:
    """A `Program`. Its instructions are the moves of the inputs ``into`` it, its ``body``, and the moves ``out_of`` it.

    The moves of the ``kept`` values come last on their side. Their block is then one more input, after all the others.
    """

    def __init__(
        self,
        into: list[Instruction],
        body: list[Instruction],
        out_of: list[Instruction],
        outputs: Sequence[View],
        interpreter: Interpreter,
        workspace: Workspace,
        kept: Kept | None = None,
    ) -> None:
        instructions = into + drop_dead(body + out_of, (), calls_user)
        offsets, self._needed = _allocate(instructions)
        self._code, self._workspace = Code(instructions, interpreter, offsets), workspace
        self._outputs = list(map(_maker_of, outputs))
        starts, self._words = self._code.starts, self._code.words.data
        sources = [start + 3 for start in starts[: len(into)]]
        targets = [start + 2 for start in starts[len(starts) - len(out_of) :]]
        self._kept = None
        if kept is not None:
            side = targets if kept.stores else sources
            self._kept = np.array([side.pop() for _ in kept.offsets][::-1], np.int64), np.array(kept.offsets, np.int64)
        self._addresses, numbers = sources[:-1] + targets, sources[-1]
        self._numbers = np.zeros(self._words[numbers + 1] // 8)
        self._words[numbers] = self._numbers.ctypes.data
        self.size = self._code.size

    def run(self, inputs: Sequence[Tensor], numbers: Sequence[float], log: CallLog) -> Outcome:
        self._code.move_to(self._workspace.reserve(self._needed))
        if self._kept is not None:
            *inputs, block = inputs
            self._code.words[self._kept[0]] = self._kept[1] + block.data_ptr()
        outputs = [make() for make in self._outputs]
        for position, tensor in zip(self._addresses, (*inputs, *outputs), strict=True):
            self._words[position] = tensor.data_ptr()
        self._numbers[:] = numbers
        return self._code.run(log) or outputs


def _maker_of(view: View) -> Callable[[], Tensor]:
    if buffers.is_large(view.size):
        return functools.partial(buffers.empty, view.shape, torch.empty(0, dtype=view.dtype, device="cpu"))
    return functools.partial(torch.empty, view.shape, dtype=view.dtype, device="cpu")


def calls_user(instruction: Instruction) -> bool:
    return type(instruction.event) is tuple


def _allocate(instructions: list[Instruction]) -> tuple[dict[Buffer, int], int]:
    """Offsets in one arena, and its size. A buffer takes the place that was freed last, which is still in the cache."""
    first: dict[Buffer, int] = {}
    last: dict[Buffer, int] = {}
    loops: dict[Loop, int] = {}
    for number, (_, _, reads, writes, event) in enumerate(instructions):
        for buffer in (*reads, *writes):
            if buffer.constant is None:
                first.setdefault(buffer, number)
                last[buffer] = number
        if type(event) is Loop and (start := loops.setdefault(event, number)) < number:
            # What a loop takes from before it must last for all its passes.
            used = (buffer for instruction in instructions[start:number] for buffer in instruction.reads)
            last.update((buffer, number) for buffer in used if first.get(buffer, number) < start)
    moments = sorted(
        [(number, 0, k, x) for k, (x, number) in enumerate(first.items())]
        + [(number, 1, k, x) for k, (x, number) in enumerate(last.items())]
    )
    offsets: dict[Buffer, int] = {}
    free, total = defaultdict(list), 0
    for _, ends, _, buffer in moments:
        size = -(-buffer.size // _ALIGNMENT) * _ALIGNMENT
        if ends:
            free[size].append(offsets[buffer])
        elif free[size]:
            offsets[buffer] = free[size].pop()
        else:
            offsets[buffer], total = total, total + size
    return offsets, total
