"""The executor that replays a recording of each piece. The recordings serve every later call of the same structure."""

from __future__ import annotations

import functools
import os
import time
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import buffers
from ..backends.compiler import Kernel
from ..backends.kernels.loader import loader as kernel_loader
from ..backends.replay import capture, recordings
from ..backends.replay.adjoint import Occasion
from ..backends.replay.cache import cache
from ..backends.replay.calls import CallLog, UserFailure
from ..backends.replay.capture import CaptureFailed
from ..backends.replay.constants import Values
from ..backends.replay.cpu import load_interpreter, loader
from ..backends.replay.recordings import Recording, Recordings, Refusal, Replay, Work
from ..support import internals
from ..support.checks import has_values
from ..support.control.clock import is_time_withheld
from ..support.control.modes import active_autocasts, function_modes
from ..support.control.recording import Unrecordable, active_recorder
from ..support.errors import warn
from .allowance import Allowance
from .pieces import Executor, FlatPiece, Flattened, Piece, UnknownNumber
from .proof import Proof
from .stats import Stats
from .structure import Structure

# A recording is proven when it is made, and when it is first replayed: at all, at another time, and with other values.
_MADE, _REPLAYED, _MOVED, _CHANGED = 1, 2, 4, 8
# On a CPU, a replay of blocks of this many entries would save no time, and would hold copies of them.
MOST_ENTRIES = 2**19
_REPORT = "Set SDLRA_REPLAY=0 to skip the attempt, and please report this"


class Binding:
    """A ``field`` and an integrator, with the recordings of their structure and the present values of their tensors."""

    def __init__(self, field: Any, *settings: Any) -> None:
        self.field, self.structure = field, Structure(field, *settings)
        self.hash = hash(self.structure.key)
        self.use(0)

    def use(self, sibling: int) -> None:
        self.recordings = cache.find((self.structure.key, sibling))
        self._read_values()

    def _read_values(self) -> None:
        self._versions, self._values = self.structure.versions(), Values(self.structure.memory, self.recordings.mirrors)

    def values(self) -> Values:
        if self._versions != self.structure.versions():
            self._read_values()
        return self._values

    def is_current(self) -> bool:
        """After user code that may have changed anything by any means. The values in the tensors may differ."""
        return self.structure.is_current() and not self.recordings.mirrors.has_stale_loans()

    def notice_values(self) -> bool:
        """Compare the tensors' values, which may have been written through ``.data``. Return whether they differ."""
        if changed := not self._values.are_current():
            self._read_values()
        return changed

    def lock(self) -> Recordings:
        """Its recordings, for this thread alone. If they are in use, it moves to another set of the same structure."""
        sibling = 0
        while not self.recordings.lock.acquire(blocking=False):
            self.use(sibling := sibling + 1)
        return self.recordings


class _Note(NamedTuple):
    """What a recorded piece has left besides tensors: the ``form`` of its result, and its share of the statistics."""

    form: Hashable
    fixed_counts: dict[str, int]
    variable_counts: list[str]
    phases: dict[str, float]


class _Eager(NamedTuple):
    reason: str | None


class RecordedExecutor:
    """Leaves to ``fallback`` what it cannot replay, and tells the statistics why."""

    def __init__(self, stats: Stats, fallback: Executor) -> None:
        self.allowance, self.replayed, self.declined = Allowance(), 0, 0
        self.pays = False  # Whether the pieces belong to a step, and so count against the allowance.
        self.switched_off: str | None = None
        self._stats, self._fallback = stats, fallback
        self._structures: dict[int, int] = {}
        self._blamed: set[str] = set()
        if os.environ.get("SDLRA_REPLAY") == "0":
            self.switched_off = "SDLRA_REPLAY=0 turns replay off"
        elif internals.missing_for_replay:
            self.switched_off = f"this PyTorch lacks {internals.missing_for_replay[0]}; use version 2.13"

    def obstacle(self, parts: tuple[Tensor, ...]) -> str | None:
        """Why nothing can be replayed now for a state with these ``parts``, whatever its field."""
        device = parts[0].device
        if self.switched_off:
            return self.switched_off
        if modes := function_modes.get():
            return str(modes[0].eager_reason)
        if internals.count_dispatch_modes() or active_recorder.get() or is_time_withheld() or not has_values(parts[0]):
            return "something else follows the operations of the step, such as a dispatch mode or Parareal's batches"
        if internals.in_forward_mode() or internals.transforms():
            return "forward mode and torch.func follow the operations of the step; use backward()"
        if device.type in recordings.GRAPH_DEVICES:
            return capture.captures.failure and f"a CUDA graph could not be captured ({capture.captures.failure})"
        if device.type != "cpu":
            return f"nothing is replayed on {device.type}"
        if max(map(Tensor.numel, parts)) >= MOST_ENTRIES:
            return "the blocks are so large that Python's share of a step is negligible"
        if not loader.ready(parts[0].dtype.to_real(), load_interpreter):
            return "the interpreter needs Numba, which has failed or is turned off by SDLRA_KERNELS=0"
        return None

    def run(self, piece: Piece) -> Any:
        binding = piece.plan.binding(piece.field)
        try:
            result = _Eager(binding.structure.refusal) if binding.structure.refusal else self._replay(piece, binding)
        except UserFailure as failure:
            result = failure
        except Unrecordable as reason:
            result = _Eager(str(reason))
        except CaptureFailed as failure:
            harm = "This process captures no more graphs, and if CUDA's random numbers now fail, restart it."
            result = _Eager(f"a step could not be captured as a CUDA graph ({failure})")
            warn(f"{result.reason}, so the run goes on eagerly. {harm} {_REPORT} with make test-gpu.", RuntimeWarning)
            self.switched_off = result.reason
        if type(result) is UserFailure:  # Raised here, it has no context of ours.
            raise result.__cause__  # type: ignore[misc]
        if type(result) is not _Eager:
            self.replayed += 1
            return result
        self.decline(result.reason)
        return self._fallback.run(piece)

    def decline(self, reason: str | None) -> None:
        self.declined += 1
        if self.pays:
            self._stats.eager_reason = self._stats.eager_reason or reason

    def _replay(self, piece: Piece, binding: Binding) -> Any:
        began, flat, trained = time.perf_counter(), FlatPiece(piece), binding.structure.trained
        differentiates = torch.is_grad_enabled() and (bool(trained) or any(x.requires_grad for x in flat.inputs))
        key = flat.key, differentiates, frozenset(self._stats.given), _modes()
        log = CallLog(binding.structure.functions)
        inputs = [x.detach() if x.requires_grad else x for x in flat.inputs]
        function, owner = functools.partial(self._call_as_tensors, flat), binding.lock()
        try:
            if owner.fault:
                return self._give_up(owner.fault)
            values = binding.values()
            work = Work(key, function, inputs, flat.numbers, values, trained if differentiates else None)
            outputs, recording, recorded, kept = replay = owner.run(work, log)
            occasion = Occasion(flat.numbers, values, log, kept)
            if outputs is not None and self._fails_proof(replay, flat, trained, occasion):
                owner.fault, owner.by_key = "a replayed step gave another result or gradient than the eager one", {}
                return self._give_up(owner.fault)
        finally:
            owner.lock.release()
        if recorded:
            cache.trim(owner)
        if recording is not None and self.pays:
            self.allowance.pay(recording, self._number_of(binding), is_shared=self.replayed > 0)
        if outputs is None or recording is None:
            return self._explain(recording)
        note: _Note = recording.note
        counts = dict(zip(note.variable_counts, outputs[-1].tolist(), strict=True)) if note.variable_counts else {}
        self._stats.add_replay(note.fixed_counts | counts, note.phases, time.perf_counter() - began)
        if recording.adjoint is not None:
            outputs = recording.adjoint.attach(outputs, flat.inputs, trained, occasion)
        return flat.result(note.form, outputs)

    def _call_as_tensors(self, piece: FlatPiece, inputs: list[Tensor], numbers: Tensor) -> tuple[list[Tensor], _Note]:
        with self._stats.apart() as (counts, seconds):
            result = Flattened(piece.call(inputs, numbers.unbind(), UnknownNumber()), takes_numbers=False)
        variable: dict[str, Any] = {name: x for name, x in counts.items() if isinstance(x, Tensor)}
        fixed = {name: x for name, x in counts.items() if name not in variable}
        outputs = result.tensors + ([torch.stack([x.double() for x in variable.values()])] if variable else [])
        return outputs, _Note(result.form, fixed, list(variable), dict.fromkeys(seconds, 0.0))

    def _fails_proof(self, replay: Replay, piece: FlatPiece, trained: list[Tensor], occasion: Occasion) -> bool:
        recording: Any = replay.recording
        marks = _MADE if replay.recorded else _REPLAYED
        marks |= _MOVED * (piece.numbers[0] != recording.numbers[0]) | _CHANGED * recording.prologue.has_rerun
        if not marks & ~recording.proven:
            return False
        proof = Proof(piece, recording.note.form, replay.outputs or [], recording.adjoint, trained, occasion)
        failed, recording.proven = proof.fails(), recording.proven | marks
        return failed

    def _number_of(self, binding: Binding) -> int:
        """The structures of a run are numbered as they come."""
        if binding.hash not in self._structures:
            self._structures[binding.hash] = max(self._structures.values(), default=-1) + 1
            if len(self._structures) > 64:
                del self._structures[next(iter(self._structures))]
        return self._structures[binding.hash]

    def _explain(self, recording: Recording | None) -> _Eager:
        if recording is None:
            return _Eager("a check failed within a step, which then took a rare path")
        refusal: Refusal = recording.note
        if refusal.culprit is None:
            return _Eager(refusal.cause)
        reason = f"{refusal.culprit} is marked pure but cannot be recorded, since {refusal.cause}"
        reason += "; let it compute with torch alone, as in torch.cos(t), or take sd.pure off it"
        if refusal.culprit not in self._blamed:
            self._blamed.add(refusal.culprit)
            warn(f"{reason}. Its steps run eagerly, with the same results.", RuntimeWarning)
        return _Eager(reason)

    def _give_up(self, fault: str) -> _Eager:
        self.switched_off = f"{fault}; a function that is marked pure may not be"
        warn(f"{fault}, so the run goes on eagerly. If all that is marked pure is so: {_REPORT}.", RuntimeWarning)
        return _Eager(self.switched_off)


def _modes() -> Hashable:
    """The settings of the process that a recording depends on."""
    grad = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    kernels = buffers.TALL_ENTRIES, buffers.LARGE_ENTRIES, kernel_loader.available, Kernel.available
    return grad, *active_autocasts(), torch.get_default_dtype(), torch.get_num_threads(), kernels
