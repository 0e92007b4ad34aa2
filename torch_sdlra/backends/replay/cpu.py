"""The builder of recordings for the CPU."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ...support.memory import without_collection
from ..kernels.loader import Loader
from . import codes as c
from . import matrices, transforms  # noqa: F401  # They register their rules.
from .assembler import Assembler, Declined
from .calls import Call, CallLog
from .constants import Prologue
from .lowering import ENTRYWISE, RULES
from .outcomes import CheckFailed, Split, Stop
from .tape import Code, Instruction, Interpreter, Kept, Loop, Tape, Workspace, calls_user
from .views import Buffer, Launch, Operation, View, drop_dead

_MOST_KEPT = 2**24  # The bytes that one step may keep for its backward pass.
loader = Loader("interpreter of recorded steps")


@functools.cache
def load_interpreter(real: torch.dtype) -> Interpreter:
    """Import the interpreter, and compile it unless Numba has it in its cache."""
    like, halt = np.zeros(1, str(real).removeprefix("torch.")), np.array([c.HALT, 2], np.int64)
    with without_collection():  # Numba makes so many objects that Python would search all of PyTorch's for cycles.
        from . import machine

        machine.run(halt.ctypes.data, 0, like)
    return lambda program, place: machine.run(program, place, like)


class TapeBuilder:
    """A `Builder` that makes a `Tape`. An operation that has no instruction is left to PyTorch."""

    runs_on_host = True
    branch: int | None = None  # One thread runs all branches.

    def __init__(self, real: torch.dtype, prologue: Prologue, workspace: Workspace) -> None:
        self._asm, self._workspace = Assembler(real, load_interpreter(real), prologue), workspace
        self._step: tuple[Sequence[View], list[Instruction], Sequence[View]]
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
                Code(asm.instructions[-1:], asm.interpreter).run(CallLog(()))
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
        if source is None:
            return
        target, old = (View(x, 0, (x.size,), (1,), torch.uint8) for x in (buffer, source))
        if source.sources or source.constant is None or old.tensor(source.constant).any():
            self._asm.append(self._asm.instruction(c.MOVE, [target, old, buffer.size], [target]))
        else:  # The recording need not keep a block of zeros.
            self._asm.append(self._asm.instruction(c.CLEAR, [target, buffer.size], [target]))

    def guard(self, view: View, value: int, decision: int | None) -> None:
        if view.dtype not in c.KINDS:
            view = self._asm.packed(view, torch.int64)
        event = Stop.FAILED if decision is None else decision
        self._asm.append(self._asm.instruction(c.GUARD, [view, c.KINDS[view.dtype], int(value), 0], event=event))

    def call(self, call: Call, decision: int) -> None:
        self._halt((call, decision), [x for _, views in call.arguments for x in views], call.results)

    def launch(self, launch: Launch, written: list[View]) -> None:
        if not self._loops:
            self._asm.alive.clear()
        self._halt(launch, launch.views, written)

    def begin_loop(self, carry: list[View]) -> None:
        self._loops.append((loop := Loop(), len(self._asm.instructions), [x.buffer for x in carry]))
        self._asm.append(Instruction([], [], [], [], loop))

    def end_loop(self, more: View, log: CallLog) -> None:
        asm, (loop, start, carry) = self._asm, self._loops.pop()
        jump = asm.instruction(c.REPEAT_IF, [more, 0], event=loop)
        asm.append(jump._replace(reads=[more.buffer, *carry]))
        asm.forget_copies()
        storage: Any = more.buffer.storage()  # The loop's tensors are still alive.
        if more.tensor(storage) and Code(asm.instructions[start:], asm.interpreter).run(log):
            raise CheckFailed("a later pass of a loop failed")

    def finish(self, inputs: Sequence[View], outputs: Sequence[View], repeats: bool = False) -> Tape:
        body = [x for x in self._asm.instructions if not (repeats and x.words[:1] == [c.GUARD])]
        if not repeats:
            self._step = inputs, body, outputs
        return self._tape(inputs, body, outputs)

    def split(self, seeds: Sequence[View], gradients: Sequence[View]) -> Split | None:
        asm, (inputs, step, outputs) = self._asm, self._step
        ends = [self._move_out(x) for x in gradients]
        backward = [x for x in asm.instructions[len(step) :] if x.words[:1] != [c.GUARD]]
        made = {x.buffer for x in inputs[:-1]}.union(*(x.writes for x in step))
        read = (buffer for instruction in drop_dead(backward + ends, (), calls_user) for buffer in instruction.reads)
        kept = [View(x, 0, (x.size,), (1,), torch.uint8) for x in dict.fromkeys(read) if x in made]
        *offsets, size = itertools.accumulate((-(-x.size // 64) * 64 for x in kept), initial=0)
        if size > _MOST_KEPT:
            return None
        first = self._tape(inputs, step, outputs, kept, Kept(offsets, size, stores=True))
        return Split(
            first, self._tape([*seeds, inputs[-1]], backward, gradients, kept, Kept(offsets, size, False)), size
        )

    def _move_out(self, x: View) -> Instruction:
        return self._asm.instruction(c.MOVE, [0, x, x.size * x.dtype.itemsize])

    def _tape(
        self,
        inputs: Sequence[View],
        body: list[Instruction],
        outputs: Sequence[View],
        values: Sequence[View] = (),
        kept: Kept | None = None,
    ) -> Tape:
        loaded, stored = ((), values) if kept and kept.stores else (values, ())
        into = [self._asm.instruction(c.MOVE, [x, 0, x.size * x.dtype.itemsize], [x]) for x in (*inputs, *loaded)]
        out_of = [self._move_out(x) for x in (*outputs, *stored)]
        return Tape(into, body, out_of, outputs, self._asm.interpreter, self._workspace, kept)
