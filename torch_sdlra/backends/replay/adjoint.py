"""The backward pass of a replayed step.

It is recorded together with the step, and runs no Python of the step. As long as the memory for it is small, a step
keeps the values that its backward pass reads. Else it keeps nothing but its inputs, and the backward pass repeats it
first.
"""

import threading
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...support.autodiff.detached_inputs import Twins, leaves_of
from ...support.autodiff.first_order import VisibleFunction, final_gradient, pull_back
from ...support.control.modes import full_precision
from ...support.control.recording import Unrecordable
from ...support.threads import serial_blas
from .. import buffers
from .calls import CallLog, UserFailure
from .constants import Prologue, Values
from .outcomes import Program, Split
from .recorder import Recorder

MOST_WAITING = 2**27  # The bytes that all steps together may keep.
_BYTES = torch.empty(0, dtype=torch.uint8, device="cpu")
_waiting: dict[int, int] = {}


class Occasion(NamedTuple):
    """All that a step has read besides its input tensors, and the values that it has ``kept``."""

    numbers: Sequence[float]
    values: Values
    log: CallLog
    kept: Tensor | None = None


class Adjoint(NamedTuple):
    """From a step's inputs and the gradients of its outputs, the ``program`` gives the gradients of its sources.

    The sources are the inputs, the field's trained tensors, and the trained results of users' functions. ``used`` marks
    those that have a gradient, and ``trained`` the outputs that have one. ``lock`` guards the program's memory.
    """

    program: Program
    split: Split | None
    prologue: Prologue
    lock: threading.Lock
    trained: list[bool]
    used: list[bool]

    @classmethod
    def record(
        cls,
        lock: threading.Lock,
        recorder: Recorder,
        twins: Twins,
        inputs: list[Tensor],
        times: Tensor,
        outputs: list[Tensor],
    ) -> "Adjoint":
        """Record the backward pass of the step that ``recorder`` has just seen under ``twins``."""
        sources, decisions = [*inputs, *twins.tensors, recorder.anchor], len(recorder.decisions)
        if not set(map(id, leaves_of(outputs))) <= set(map(id, sources)):
            raise Unrecordable("a trained tensor enters the step unlisted, or through a custom autograd function")
        trained = [x for x in outputs if x.requires_grad]
        seeds = [torch.ones_like(x, memory_format=torch.contiguous_format) for x in trained]
        of_seeds = list(map(recorder.declare, seeds))
        given = [*map(recorder.view, inputs), *of_seeds, recorder.view(times)]
        with torch.autograd.set_multithreading_enabled(False), recorder.recording():
            pulled = pull_back(trained, sources, seeds)[:-1] if trained else [None] * (len(sources) - 1)
            found = [*pulled, *recorder.gradients_of_calls]
            gradients = [x.resolve_conj().resolve_neg().contiguous() for x in found if x is not None]
        if len(recorder.decisions) > decisions:
            raise Unrecordable("the backward pass depends on values")
        views = list(map(recorder.view, gradients))
        program, split = recorder.builder.finish(given, views, repeats=True), recorder.builder.split(of_seeds, views)
        return cls(
            program, split, recorder.prologue, lock, [x.requires_grad for x in outputs], [x is not None for x in found]
        )

    @property
    def size(self) -> int:
        return self.program.size + (self.split.step.size + self.split.backward.size if self.split else 0)

    def make_room(self) -> Tensor | None:
        """A block for the values that a step keeps, unless too many are waiting for their backward pass."""
        if self.split is None or sum(list(_waiting.values())) + self.split.size > MOST_WAITING:
            return None
        block = buffers.empty((self.split.size,), _BYTES)
        storage = block.untyped_storage()
        _waiting[id(storage)] = max(self.split.size, 2**17)  # That bounds the number of blocks too.
        weakref.finalize(storage, _waiting.pop, id(storage), None).atexit = False
        return block

    def run(self, inputs: Sequence[Tensor], seeds: Sequence[Tensor], occasion: Occasion) -> list[Tensor | None]:
        """The gradient of each source. The caller holds the lock."""
        numbers, values, log, kept = occasion
        with torch.no_grad(), full_precision(inputs[0].dtype), serial_blas:
            program, given = self.program, (*inputs, *seeds)
            if self.split is not None and kept is not None:
                program, given = self.split.backward, (*seeds, kept)
            plain = [x.resolve_conj().resolve_neg().contiguous() for x in given]
            log.rewind()
            try:
                outcome = self.prologue.update(values) and program.run(plain, numbers, log)
            except UserFailure as failure:
                raise failure.__cause__ from None  # type: ignore[misc]
        if not isinstance(outcome, list):
            raise RuntimeError(
                "an operation failed in the backward pass of a replayed step; set SDLRA_REPLAY=0 to see it"
            )
        found = iter(outcome)
        return [next(found) if used else None for used in self.used]

    def attach(
        self, outputs: list[Tensor], inputs: Sequence[Tensor], trained: Sequence[Tensor], occasion: Occasion
    ) -> list[Tensor]:
        """The ``outputs`` of a replay, with their gradient."""
        if not any(self.trained):
            return outputs
        sources = zip((*inputs, *trained, *occasion.log.trained_results()), self.used, strict=True)
        used = [x if is_used else None for x, is_used in sources]
        return list(_ReplayedStep.run(self, outputs, list(inputs), occasion, *used))


class _ReplayedStep(VisibleFunction):
    @staticmethod
    def forward(
        context: Any, adjoint: Adjoint, outputs: list[Tensor], inputs: list[Tensor], occasion: Occasion, *_: Tensor
    ) -> tuple[Tensor, ...]:
        context.adjoint, context.occasion = adjoint, occasion._replace(kept=None)
        output = next(x for x, y in zip(outputs, adjoint.trained, strict=True) if y)
        context.save_for_backward(*inputs, output, occasion.kept)
        context.mark_non_differentiable(*(x for x, y in zip(outputs, adjoint.trained, strict=True) if not y))
        return tuple(outputs)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        adjoint, (*inputs, output, kept) = context.adjoint, context.saved_tensors
        seeds = [x for x, trained in zip(gradients, adjoint.trained, strict=True) if trained]
        with adjoint.lock:
            found = adjoint.run(inputs, seeds, context.occasion._replace(kept=kept))
        return *[None] * 4, *(final_gradient(x, output, *seeds) for x in found)
