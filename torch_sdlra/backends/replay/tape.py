"""A recording for the CPU: instructions with their final addresses, and the memory in which they work."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, UntypedStorage

from . import codes
from .calls import Call, CallLog
from .outcomes import Divergence, Outcome, Stop
from .views import Buffer, Copies, Operation, View, tensors_in

_ALIGNMENT = 64
Place = Callable[[Buffer], tuple[UntypedStorage, int]]
Interpreter = Callable[[int, int], int]


class Instruction(NamedTuple):
    """The ``words`` hold the addresses of the recorded step. ``links`` tells which word points into which buffer.

    ``event`` is what a stop here means: the number of a decision, a `Stop`, a `Call` with its decision, an `Operation`
    for PyTorch to run, or the `Loop` that begins or ends here.
    """

    words: list[int]
    links: list[tuple[int, Buffer]]
    reads: Sequence[Buffer]
    writes: Sequence[Buffer]
    event: Any = None


class Code:
    """Linked ``instructions``, which find each buffer at its ``place``."""

    def __init__(self, instructions: Sequence[Instruction], place: Place, interpreter: Interpreter) -> None:
        words: list[int] = []
        shifts: dict[Buffer, int] = {}
        self._storages: list[UntypedStorage] = []
        self._events: dict[int, Any] = {}
        self.starts, loops = [], dict[Any, Any]()

        def tensor(view: View) -> Tensor:
            return view.tensor(*place(view.buffer))

        for own, links, _, _, event in instructions:
            self.starts.append(start := len(words))
            words += own
            for position, buffer in links:
                if buffer not in shifts:
                    storage, offset = place(buffer)
                    shifts[buffer] = storage.data_ptr() + offset - buffer.address
                    self._storages.append(storage)
                words[start + position] += shifts[buffer]
            if type(event) is Loop and own:
                words[start + 3] = start - loops[event]
            elif type(event) is Loop:
                loops[event] = start
            elif event is not None:
                self._events[start] = bind_event(event, tensor)
        self.words = np.array([*words, codes.HALT, 2], np.int64)
        self._address, self._interpreter = self.words.ctypes.data, interpreter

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
    function: Callable[..., Any]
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


def bind_event(event: Any, tensor: Callable[[View], Tensor]) -> Any:
    """An operation or a call with the ``tensor`` of each view, ready to run. Any other event stays as it is."""
    if type(event) is Operation:
        outputs = None if event.mutates else list(map(tensor, event.outputs))
        return _BoundOperation(event.function, *event.bound(tensor), outputs)
    if type(event) is tuple:
        call: Call = event[0]
        arguments = [(rebuild, list(map(tensor, views))) for rebuild, views in call.arguments]
        return BoundCall(call.function, arguments, call.form, list(map(tensor, call.results)), call.trained, event[1])
    return event


class Tape:
    """A `Program`. Its first ``inputs`` instructions move the inputs in, and its last ones the ``outputs`` out.

    It reads the constants that are in ``copies`` from there.
    """

    needs_proof = False

    def __init__(
        self,
        instructions: list[Instruction],
        inputs: int,
        outputs: list[View],
        interpreter: Interpreter,
        copies: Copies,
    ) -> None:
        instructions = _needed(instructions, inputs)
        offsets, self.size = _allocate(instructions)
        arena = torch.empty(self.size, dtype=torch.uint8, device="cpu").untyped_storage()

        def place(buffer: Buffer) -> tuple[UntypedStorage, int]:
            return (arena, offsets[buffer]) if buffer.constant is None else (copies.get(buffer, buffer.constant), 0)

        self._code = Code(instructions, place, interpreter)
        self._outputs = [(view.shape, view.dtype) for view in outputs]
        starts, self._words = self._code.starts, self._code.words.data
        *self._sources, numbers = [start + 3 for start in starts[:inputs]]
        self._targets = [start + 2 for start in starts[len(starts) - len(outputs) :]]
        self._numbers = np.zeros(self._words[numbers + 1] // 8)
        self._words[numbers] = self._numbers.ctypes.data

    def run(self, inputs: Sequence[Tensor], numbers: Sequence[float], log: CallLog) -> Outcome:
        outputs = [torch.empty(shape, dtype=dtype, device="cpu") for shape, dtype in self._outputs]
        for position, tensor in zip(self._sources + self._targets, (*inputs, *outputs), strict=True):
            self._words[position] = tensor.data_ptr()
        self._numbers[:] = numbers
        return self._code.run(log) or outputs


def _needed(instructions: list[Instruction], inputs: int) -> list[Instruction]:
    """Without the instructions whose results nothing reads. One that writes nothing is a check or an output."""
    live: set[Buffer] = set()
    kept = []
    for number, instruction in reversed(list(enumerate(instructions))):
        has_effect = number < inputs or not instruction.writes or type(instruction.event) is tuple
        if has_effect or not live.isdisjoint(instruction.writes):
            kept.append(instruction)
            live.update(instruction.reads)
    return kept[::-1]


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
