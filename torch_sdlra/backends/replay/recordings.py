"""The recordings of one structure: one for each path that a piece of work has taken through its branches."""

import itertools
import threading
import traceback
import zlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...support.autodiff.detached_inputs import Twins
from ...support.cache import private_caches
from ...support.control import deferred
from ...support.control.recording import Unrecordable
from ...support.memory import without_collection
from .adjoint import Adjoint
from .calls import CallLog
from .constants import Mirrors, Prologue, Values
from .cpu import TapeBuilder
from .graph import GraphBuilder
from .outcomes import CheckFailed, Divergence, Program, Stop
from .recorder import Builder, Recorder
from .tape import Workspace

GRAPH_DEVICES = ("cuda",)
MOST_PATHS = 48
_MACHINERY = ("torch.", "torch_sdlra.backends", "torch_sdlra.support", "contextlib")
_clock = itertools.count()


class Work(NamedTuple):
    """A ``function`` from ``inputs`` and a tensor of ``numbers`` to outputs, and a note that each replay gives back.

    ``key`` holds all else that it depends on, beyond the structure. If ``trained`` is not None, the outputs have a
    gradient in the inputs and in these tensors of the field.
    """

    key: Hashable
    function: Callable[[list[Tensor], Tensor], tuple[list[Tensor], Any]]
    inputs: Sequence[Tensor]
    numbers: Sequence[float]
    values: Values
    trained: Sequence[Tensor] | None


class Ending(Enum):
    RESULT = auto()
    EAGER = auto()  # Every step that comes this far does something that cannot be recorded.
    UNKNOWN = auto()  # The recorded step failed a check here, which another step may pass.


@dataclass(eq=False)
class Recording:
    """Unless its ``ending`` is a result, ``note`` is the `Refusal`.

    ``path`` stands for the shapes and the decisions, and is the same in every process. ``operations`` measures the
    work. ``numbers`` are those with which it was recorded, and ``proven`` marks the occasions on which it has been
    compared with eager work.
    """

    decisions: tuple[Hashable, ...]
    prologue: Prologue
    program: Program
    adjoint: Adjoint | None
    ending: Ending
    note: Any
    path: int
    operations: int
    numbers: Sequence[float]
    size: int
    proven: int = 0
    last_use: int = 0


class Refusal(NamedTuple):
    """Why a step cannot be recorded, and the name of the pure function that is to blame, if one is."""

    cause: str
    culprit: str | None = None

    @classmethod
    def of(cls, reason: BaseException) -> "Refusal":
        if not isinstance(reason, Unrecordable):
            return cls(f"the step raised {reason!r}")
        if reason.culprit is not None or ";" in str(reason):  # It has its own cure.
            return cls(str(reason), reason.culprit)
        frames = [(x.f_globals.get("__name__", ""), x.f_code) for x, _ in traceback.walk_tb(reason.__traceback__)]
        names = [code.co_qualname for module, code in frames if not module.startswith(_MACHINERY)]
        return cls(f"{reason}, in {names[-1]}" if names else str(reason))


class Replay(NamedTuple):
    """The ``outputs``, or None if the work must be done eagerly. ``recorded`` tells that Python has run it.

    ``kept`` holds the values for the backward pass, if any were kept.
    """

    outputs: list[Tensor] | None
    recording: Recording | None = None
    recorded: bool = False
    kept: Tensor | None = None


class Recordings:
    """No result depends on which recordings it holds. They share their memory, so one thread holds the ``lock``.

    ``fault`` tells why none of them may be used, once one has failed its proof.
    """

    def __init__(self) -> None:
        self.mirrors, self.workspace, self.lock = Mirrors(), Workspace(), threading.Lock()
        self.by_key: dict[Hashable, list[Recording]] = {}
        self.fault: str | None = None

    def run(self, work: Work, log: CallLog) -> Replay:
        """Replay ``work``, or record it if no recording takes its path. The outputs have no gradient yet."""
        known, candidates = tuple[Hashable, ...](), self.by_key.get(work.key, [])
        for recording in candidates:
            if (known and recording.decisions[: len(known)] != known) or not recording.prologue.update(work.values):
                continue
            log.rewind()
            if recording.adjoint and recording.adjoint.split and (kept := recording.adjoint.make_room()) is not None:
                outcome = recording.adjoint.split.step.run([*work.inputs, kept], work.numbers, log)
            else:
                outcome, kept = recording.program.run(work.inputs, work.numbers, log), None
            if outcome is Stop.FAILED:
                return Replay(None)
            if isinstance(outcome, Divergence):
                known = (*recording.decisions[: outcome.number], outcome.value)
            elif recording.ending is Ending.UNKNOWN:
                known = recording.decisions
            else:
                recording.last_use = next(_clock)
                if recording is not candidates[0]:
                    self.by_key[work.key] = [recording, *(x for x in candidates if x is not recording)]
                return Replay(outcome if recording.ending is Ending.RESULT else None, recording, False, kept)
        log.rewind()
        with without_collection():  # A recording makes so many objects that Python would search all for cycles.
            outputs, new = self._record(work, log)

        def is_continued(old: Recording) -> bool:
            begun = old.ending is Ending.UNKNOWN and old.decisions == new.decisions[: len(old.decisions)]
            return begun and old.prologue.update(work.values)

        self.by_key[work.key] = [new, *itertools.filterfalse(is_continued, candidates)][:MOST_PATHS]
        return Replay(outputs, None if new.ending is Ending.UNKNOWN else new, recorded=True)

    def _record(self, work: Work, log: CallLog) -> tuple[list[Tensor] | None, Recording]:
        device, prologue, trained = work.inputs[0].device, Prologue(self.mirrors), work.trained
        inputs = [x.clone() for x in work.inputs]
        numbers = torch.tensor(work.numbers, dtype=torch.float64, device=device)
        builder: Builder = (
            GraphBuilder(device)
            if device.type in GRAPH_DEVICES
            else TapeBuilder(inputs[0].dtype.to_real(), prologue, self.workspace)
        )
        recorder = Recorder(builder, prologue, work.values, log, device, trained is not None)
        views, twins = list(map(recorder.declare, [*inputs, numbers])), [] if trained is None else [Twins(trained)]
        for x in inputs if twins else ():
            x.requires_grad_(x.dtype != torch.bool)
        ending, outputs, program, adjoint = Ending.RESULT, list[Tensor](), None, None
        try:
            with deferred.paused(), private_caches(), recorder.recording(*twins):
                results, note = work.function(list(inputs), numbers)
                outputs = [x.resolve_conj().resolve_neg().contiguous() for x in results]
            program = builder.finish(views, list(map(recorder.view, outputs)))
            decisions, operations = tuple(recorder.decisions), recorder.operations
            if twins:
                adjoint = Adjoint.record(self.lock, recorder, twins[0], inputs, numbers, outputs)
            elif any(x.requires_grad for x in outputs):
                raise Unrecordable("the step reads a trained tensor that the field does not list")
        except (Unrecordable, Exception) as reason:  # The eager step meets an error again, with its times as numbers.
            ending = Ending.UNKNOWN if isinstance(reason, CheckFailed) and not program else Ending.EAGER
            note = Refusal.of(reason)
        if program is None:
            program, decisions, operations = builder.finish(views, []), tuple(recorder.decisions), recorder.operations
        path = zlib.crc32(repr(([tuple(x.shape) for x in inputs], decisions, operations)).encode(), prologue.digest)
        size = prologue.size + program.size + (adjoint.size if adjoint else 0)
        recording = Recording(decisions, prologue, program, adjoint, ending, note, path, operations, work.numbers, size)
        recording.last_use = next(_clock)
        return [x.detach().clone() for x in outputs] if ending is Ending.RESULT else None, recording
