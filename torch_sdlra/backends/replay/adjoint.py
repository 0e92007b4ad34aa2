"""The backward pass of a replayed step.

It is recorded together with the step, as one program that repeats the step and then runs its adjoint. So a replayed
step keeps nothing but its inputs, and the backward pass runs no Python of the step.
"""

import threading
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ...support.detached_inputs import DetachedInputs, leaves_of
from ...support.first_order import VisibleFunction, final_gradient, pull_back
from ...support.modes import full_precision
from ...support.recording import Unrecordable
from .calls import CallLog, UserFailure
from .cpu import one_thread
from .graph import CaptureFailed
from .outcomes import Program
from .recorder import Recorder
from .views import View


class Adjoint:
    """From a step's inputs and the gradients of its outputs, the ``program`` gives the gradients of its sources.

    The sources are the inputs, the ``parameters``, and the trained results of users' functions. ``used`` marks those
    that have a gradient, and ``trained`` the outputs that have one.
    """

    def __init__(self, program: Program, parameters: list[Tensor], trained: list[bool], used: list[bool]) -> None:
        self.program, self.parameters, self.trained, self.used = program, parameters, trained, used
        self._lock = threading.Lock()

    @classmethod
    def record(
        cls, recorder: Recorder, detached: DetachedInputs, inputs: list[Tensor], times: Tensor, outputs: list[Tensor]
    ) -> "Adjoint":
        """Record the backward pass of the step that ``recorder`` has just seen under ``detached``."""
        parameters, decisions = detached.originals(), len(recorder.decisions)
        if not all(x is recorder.anchor or detached.made(x) for x in leaves_of(outputs)):
            raise Unrecordable("a trained tensor enters the step through a custom autograd function")
        trained = [x for x in outputs if x.requires_grad]
        seeds = [torch.ones_like(x, memory_format=torch.contiguous_format) for x in trained]
        given: list[View] = [*map(recorder.view, inputs), *map(recorder.declare, seeds), recorder.view(times)]
        sources = [*inputs, *map(detached.of, parameters), recorder.anchor]
        with torch.autograd.set_multithreading_enabled(False), recorder.recording():
            found = [*pull_back(trained, sources, seeds)[:-1], *recorder.gradients_of_calls]
            gradients = [x.resolve_conj().resolve_neg().contiguous() for x in found if x is not None]
        if len(recorder.decisions) > decisions:
            raise Unrecordable("the backward pass depends on values")
        program = recorder.builder.finish(given, list(map(recorder.view, gradients)), repeats=True)
        self = cls(program, parameters, [x.requires_grad for x in outputs], [x is not None for x in found])
        if program.needs_proof:
            self._prove([*inputs, *seeds], times.tolist(), recorder.log, gradients)
        return self

    @torch.no_grad()
    def _prove(self, inputs: list[Tensor], numbers: list[float], log: CallLog, expected: list[Tensor]) -> None:
        """The backward pass has no eager step to fall back on, so a CUDA graph must show now that it works."""
        for found, wanted in zip(self.run(inputs, numbers, log), expected, strict=True):
            if not (found - wanted).norm() <= torch.finfo(found.dtype).eps ** 0.5 * wanted.norm():
                raise CaptureFailed("its backward pass gave another result than eagerly")

    def run(self, inputs: list[Tensor], numbers: Sequence[float], log: CallLog) -> list[Tensor]:
        with self._lock, full_precision(inputs[0].dtype), one_thread() if inputs[0].is_cpu else nullcontext():
            log.rewind()
            try:
                outcome = self.program.run(inputs, numbers, log)
            except UserFailure as failure:
                raise failure.__cause__ from None  # type: ignore[misc]
        if not isinstance(outcome, list):
            raise RuntimeError(
                "an operation failed in the backward pass of a replayed step; set SDLRA_REPLAY=0 to see it"
            )
        return outcome

    def attach(
        self, outputs: list[Tensor], inputs: Sequence[Tensor], numbers: Sequence[float], log: CallLog
    ) -> list[Tensor]:
        """The ``outputs`` of a replay, with their gradient."""
        sources = *inputs, *self.parameters, *log.trained_results()
        return list(_ReplayedStep.run(self, outputs, len(inputs), numbers, log, *sources))


class _ReplayedStep(VisibleFunction):
    @staticmethod
    def forward(
        context: Any, adjoint: Adjoint, outputs: list[Tensor], count: int, numbers: Any, log: CallLog, *sources: Tensor
    ) -> tuple[Tensor, ...]:
        context.adjoint, context.count, context.numbers, context.log = adjoint, count, numbers, log
        context.save_for_backward(*sources[:count], next(x for x, y in zip(outputs, adjoint.trained, strict=True) if y))
        context.mark_non_differentiable(*(x for x, y in zip(outputs, adjoint.trained, strict=True) if not y))
        return tuple(outputs)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        adjoint, (*inputs, output) = context.adjoint, context.saved_tensors
        seeds = [x for x, trained in zip(gradients, adjoint.trained, strict=True) if trained]
        with torch.no_grad():
            plain = [x.resolve_conj().resolve_neg().contiguous() for x in (*inputs, *seeds)]
            found = iter(adjoint.run(plain, context.numbers, context.log))
        return *[None] * 5, *(final_gradient(next(found), output, *seeds) if used else None for used in adjoint.used)
