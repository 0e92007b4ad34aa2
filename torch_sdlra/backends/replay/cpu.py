"""The builder of recordings for the CPU."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import UntypedStorage

from ..kernels.loader import Loader
from . import codes as c
from . import matrices  # noqa: F401  # It registers its rules.
from .assembler import Assembler, Declined
from .calls import Call, CallLog
from .foreign import OneThread
from .lowering import ENTRYWISE, RULES
from .outcomes import CheckFailed, Stop
from .tape import Code, Instruction, Interpreter, Loop, Tape
from .views import Buffer, Operation, View, copy_borrowed

one_thread = functools.cache(OneThread)
loader = Loader("interpreter of recorded steps")


@functools.cache
def load_interpreter(real: torch.dtype) -> Interpreter:
    """Import the interpreter, and compile it unless Numba has it in its cache."""
    from . import machine

    like, halt = np.zeros(1, str(real).removeprefix("torch.")), np.array([c.HALT, 2], np.int64)
    machine.run(halt.ctypes.data, 0, like)
    return lambda program, place: machine.run(program, place, like)


class TapeBuilder:
    """A `Builder` that makes a `Tape`. An operation that has no instruction is left to PyTorch."""

    has_loops = True
    branch: int | None = None  # One thread runs all branches.

    def __init__(self, real: torch.dtype) -> None:
        self._asm = Assembler(real, load_interpreter(real))
        self._loops: list[tuple[Loop, int, list[Buffer]]] = []

    def add(self, operation: Operation) -> bool:
        asm, start = self._asm, len(self._asm.instructions)
        if not self._loops:
            asm.alive.clear()
        try:
            self._lower(operation)
        except Declined:
            # What the rule has written before it declined must be replaced by PyTorch's own result.
            written = {buffer for instruction in asm.instructions[start:] for buffer in instruction.writes}
            self._halt(operation, list(operation.inputs()), operation.outputs)
            if not operation.mutates and any(x.buffer in written for x in operation.outputs):
                Code(asm.instructions[-1:], _in_place, asm.interpreter).run(CallLog())
            return False
        return True

    def _lower(self, operation: Operation) -> None:
        function, arguments, keywords, outputs, mutates = operation
        name = function.overloadpacket.__name__
        if mutates:
            name, keywords = name.removesuffix("_"), {key: x for key, x in keywords.items() if key != "out"}
        is_tuple = name in ("max", "min") and len(outputs) > 1
        if name not in (ENTRYWISE if mutates else RULES) or is_tuple or function.namespace != "aten":
            raise Declined
        if outputs and not any(x.size for x in outputs[:2]):
            raise Declined
        RULES[name](self._asm, *outputs, *arguments, **keywords)

    def _halt(self, event: object, reads: list[View], writes: list[View]) -> None:
        self._asm.append(Instruction([c.HALT, 2], [], [x.buffer for x in reads], [x.buffer for x in writes], event))

    def initialize(self, buffer: Buffer, source: Buffer | None) -> None:
        if source is not None:
            target, old = (View(x, 0, (), (), torch.uint8) for x in (buffer, source))
            self._asm.append(self._asm.instruction(c.MOVE, [target, old, buffer.size], [target]))

    def watch(self, storage: UntypedStorage) -> None:
        if storage.device.type == "cpu":
            self._asm.watch(storage)

    def guard(self, view: View, value: int, decision: int | None) -> None:
        if view.dtype not in c.KINDS:
            view = self._asm.packed(view, torch.int64)
        event = Stop.FAILED if decision is None else decision
        self._asm.append(self._asm.instruction(c.GUARD, [view, c.KINDS[view.dtype], int(value), 0], event=event))

    def call(self, call: Call, decision: int) -> None:
        self._halt((call, decision), [x for _, views in call.arguments for x in views], call.results)

    def begin_loop(self, carry: list[View]) -> None:
        self._loops.append((loop := Loop(), len(self._asm.instructions), [x.buffer for x in carry]))
        self._asm.append(Instruction([], [], [], [], loop))

    def end_loop(self, more: View, log: CallLog) -> None:
        asm, (loop, start, carry) = self._asm, self._loops.pop()
        jump = asm.instruction(c.REPEAT_IF, [more, 0], event=loop)
        asm.append(jump._replace(reads=[more.buffer, *carry]))
        asm.forget_copies()
        if more.tensor(*_in_place(more.buffer)) and Code(asm.instructions[start:], _in_place, asm.interpreter).run(log):
            raise CheckFailed("a later pass of a loop failed")

    def finish(self, inputs: Sequence[View], outputs: Sequence[View], repeats: bool = False) -> Tape:
        asm = self._asm
        moves_in = [asm.instruction(c.MOVE, [x, 0, x.size * x.dtype.itemsize], [x]) for x in inputs]
        moves_out = [asm.instruction(c.MOVE, [0, x, x.size * x.dtype.itemsize]) for x in outputs]
        if repeats:
            body = [x for x in asm.instructions if x.words[0] != c.GUARD]
        else:
            body = [*(x._replace(event=Stop.STALE) for x in asm.watches), *asm.instructions]
        copies = copy_borrowed(x for instruction in body for x in instruction.reads) if repeats else {}
        return Tape(moves_in + body + moves_out, len(moves_in), list(outputs), asm.interpreter, copies)


def _in_place(buffer: Buffer) -> tuple[UntypedStorage, int]:
    """Where a buffer lies in the step that is being recorded."""
    storage = buffer.storage() if buffer.constant is None else buffer.constant
    assert storage is not None
    return storage, 0
