"""The recordings of one run: a complete one for each path that its steps have taken through their branches."""

import gc
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...support import deferred
from ...support.detached_inputs import DetachedInputs
from ...support.recording import Unrecordable
from .adjoint import Adjoint
from .calls import CallLog, UserFailure
from .cpu import TapeBuilder, one_thread
from .graph import CaptureFailed, GraphBuilder
from .outcomes import CheckFailed, Divergence, Program, Stop
from .recorder import Recorder

GRAPH_DEVICES = ("cuda",)
MOST_RECORDINGS, _MOST_BYTES = 48, 2**28
# From the inputs and a tensor of numbers, to the outputs and a note that each of their replays gives back.
Step = Callable[[list[Tensor], Tensor], tuple[list[Tensor], Any]]


class Ending(Enum):
    RESULT = auto()
    EAGER = auto()  # Every step that comes this far does something that cannot be recorded.
    UNKNOWN = auto()  # The recorded step failed a check here, which another step may pass.


class Recording(NamedTuple):
    """``path`` stands for the shapes and the decisions, and is the same in every process."""

    key: Hashable
    decisions: tuple[Hashable, ...]
    program: Program
    ending: Ending
    note: Any
    path: int
    adjoint: Adjoint | None

    @property
    def size(self) -> int:
        return self.program.size + (self.adjoint.program.size if self.adjoint else 0)


class Replay(NamedTuple):
    """The ``outputs`` of a step, or None if it must be taken eagerly. ``recorded`` tells that Python has run it."""

    outputs: list[Tensor] | None
    recording: Recording | None = None
    recorded: bool = False
    stale: bool = False


class Recordings:
    """Holds the most recent recordings, the latest first. No result depends on which ones it holds."""

    def __init__(self) -> None:
        self._recordings: list[Recording] = []

    def run(
        self,
        key: Hashable,
        step: Step,
        inputs: Sequence[Tensor],
        numbers: Sequence[float],
        differentiates: bool = False,
    ) -> Replay:
        """Replay ``step``, or record it if no recording takes its path. ``key`` holds all else that it depends on.

        If it ``differentiates``, the outputs have a gradient in the inputs and in all trained tensors that it reads.
        """
        log, plain = CallLog(), [x.detach() for x in inputs] if differentiates else inputs
        try:
            with nullcontext() if inputs[0].device.type in GRAPH_DEVICES else one_thread():
                replay = self._search((key, differentiates), step, plain, numbers, log, differentiates)
        except UserFailure as failure:
            error: Any = failure.__cause__
        else:
            if replay.outputs is None or replay.recording is None or replay.recording.adjoint is None:
                return replay
            return replay._replace(outputs=replay.recording.adjoint.attach(replay.outputs, inputs, numbers, log))
        raise error

    def _search(
        self,
        key: Hashable,
        step: Step,
        inputs: Sequence[Tensor],
        numbers: Sequence[float],
        log: CallLog,
        differentiates: bool,
    ) -> Replay:
        known = tuple[Hashable, ...]()
        for position, recording in enumerate(self._recordings):
            if recording.key != key or (known and recording.decisions[: len(known)] != known):
                continue
            log.rewind()
            outcome = recording.program.run(inputs, numbers, log)
            if isinstance(outcome, Stop):
                return Replay(None, stale=outcome is Stop.STALE)
            if isinstance(outcome, Divergence):
                known = (*recording.decisions[: outcome.number], outcome.value)
            elif recording.ending is Ending.UNKNOWN:
                known = recording.decisions
            else:
                self._recordings.insert(0, self._recordings.pop(position))
                return Replay(outcome if recording.ending is Ending.RESULT else None, recording)
        log.rewind()
        with _without_collection():
            outputs, recording = _record(key, step, inputs, numbers, log, differentiates)
        self._keep(recording)
        return Replay(outputs, None if recording.ending is Ending.UNKNOWN else recording, recorded=True)

    def _keep(self, recording: Recording) -> None:
        def is_begun(old: Recording) -> bool:
            same = old.key == recording.key and old.decisions == recording.decisions[: len(old.decisions)]
            return same and old.ending is Ending.UNKNOWN

        self._recordings = [recording, *(x for x in self._recordings if not is_begun(x))][:MOST_RECORDINGS]
        while len(self._recordings) > 1 and sum(x.size for x in self._recordings[1:]) > _MOST_BYTES:
            self._recordings.pop()


@contextmanager
def _without_collection() -> Iterator[None]:
    """A recording makes so many short-lived objects that Python would search all of PyTorch's for cycles."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _record(
    key: Hashable, step: Step, inputs: Sequence[Tensor], numbers: Sequence[float], log: CallLog, differentiates: bool
) -> tuple[list[Tensor] | None, Recording]:
    device, ending, outputs, note = inputs[0].device, Ending.RESULT, list[Tensor](), None
    *copies, times = [*(x.detach().clone() for x in inputs), torch.tensor(numbers, dtype=torch.float64, device=device)]
    builder = GraphBuilder(device) if device.type in GRAPH_DEVICES else TapeBuilder(inputs[0].dtype.to_real())
    recorder, modes = Recorder(builder, log, device, differentiates), [DetachedInputs()] if differentiates else []
    views, program, adjoint = list(map(recorder.declare, [*copies, times])), None, None
    for detached in modes:
        detached.adopt([x.requires_grad_() for x in copies if x.dtype != torch.bool])
    try:
        with deferred.paused(), recorder.recording(*modes):
            results, note = step(list(copies), times)
            outputs = [x.resolve_conj().resolve_neg().contiguous() for x in results]
        program, decisions = builder.finish(views, list(map(recorder.view, outputs))), tuple(recorder.decisions)
        if differentiates:
            adjoint = Adjoint.record(recorder, modes[0], copies, times, outputs)
        elif any(x.requires_grad for x in outputs):
            raise Unrecordable("the step has a gradient")
    except CaptureFailed:
        raise
    except (Unrecordable, Exception) as reason:  # The eager step meets an error again, with its times as numbers.
        ending, note = Ending.UNKNOWN if isinstance(reason, CheckFailed) and not program else Ending.EAGER, repr(reason)
    if program is None:
        program, decisions = builder.finish(views, []), tuple(recorder.decisions)
    path = zlib.crc32(repr(([tuple(x.shape) for x in inputs], list(decisions))).encode())
    recording = Recording(key, decisions, program, ending, note, path, adjoint)
    return [x.detach().clone() for x in outputs] if ending is Ending.RESULT else None, recording
