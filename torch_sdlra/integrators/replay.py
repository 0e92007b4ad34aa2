"""Which steps of a run are replayed, and how a step becomes a function of tensors for the recorder.

A replay rounds differently from an eager step. So the choice between them follows from the course of the run alone,
and a checkpoint holds the little that it needs to go on alike.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..backends import buffers
from ..backends.replay import recordings
from ..backends.replay.cpu import load_interpreter, loader
from ..backends.replay.graph import CaptureFailed
from ..backends.replay.recordings import MOST_RECORDINGS, Recordings, Replay
from ..fields import Dependent, Field, System
from ..fields.base import overrides
from ..formats import StepInterval, Working, format_of, to_public
from ..operators import Operator
from ..sketches import Sketch
from ..support import deferred
from ..support.checks import has_values
from ..support.clock import is_time_withheld
from ..support.errors import warn
from ..support.first_order import has_tangent, transforms
from ..support.modes import function_mode
from ..support.recording import active_recorder, is_pure
from .settings import Settings
from .stats import Stats

# Steps that are taken eagerly before the first recording, so that a short run pays for none.
WARM_UP = 10
# A training loop repeats its run. With fewer steps than this, a recording costs each repetition more than it saves.
FEWEST_TRAINED = 50
# The credit counts the time of eager steps: what a replay saves, a failed one wastes, and a recording costs.
_SAVED, _WASTED, _RECORDING, _FIRST_CREDIT, _MOST_CREDIT, _REFILL = 1.0, 0.5, 16.0, 96.0, 1024.0, 0.125
Advance = Callable[[Any, StepInterval], Any]


class Budget:
    """Lets a run record as long as that pays. It remembers the ``paths`` that have been paid for, the latest last."""

    def __init__(self, age: int = 0, credit: float = _FIRST_CREDIT, paths: Iterable[int] = ()) -> None:
        self.age, self.credit, self.paths = age, credit, dict.fromkeys(paths)

    def allows(self) -> bool:
        """Count a step, and say whether to try its replay."""
        if self.age < WARM_UP:
            self.age += 1
            return False
        if self.credit <= 0:
            self.credit += _REFILL
            return False
        return True

    def settle(self, replay: Replay) -> None:
        self.credit = min(self.credit + (-_WASTED if replay.outputs is None else _SAVED), _MOST_CREDIT)
        if replay.recording is not None:
            if self.paths.pop(replay.recording.path, True):
                self.credit -= _RECORDING
            self.paths[replay.recording.path] = None
            if len(self.paths) > MOST_RECORDINGS:
                del self.paths[next(iter(self.paths))]

    def saved(self) -> dict[str, Any]:
        """The arguments that make it again."""
        return {"age": self.age, "credit": self.credit, "paths": list(self.paths)}


class _Note(NamedTuple):
    """What a recorded step has left besides tensors: a ``state`` like its result, and the counts for the statistics."""

    state: Working
    fixed_counts: dict[str, int]
    variable_counts: list[str]


class Replayer:
    """Replays the steps of one plan, where it can. ``forget`` drops what the plan has computed from trained tensors."""

    def __init__(self, integrator: Settings, stats: Stats, forget: Callable[[], None], duration: float) -> None:
        self._forget, self._duration = forget, duration
        self._stats, self.budget, self._recordings = stats, Budget(), Recordings()
        self._enabled = os.environ.get("SDLRA_REPLAY") != "0" and _is_recordable_method(integrator)
        self._devices = set(integrator._devices or ())
        self._modules: list[nn.Module] = []
        self._recordable: bool | None = None
        self._trained = False

    def reset(self, modules: list[nn.Module], tensors: list[Tensor]) -> None:
        """Start again for a field with these ``modules`` and ``tensors``."""
        self.budget, self._recordings = Budget(), Recordings()
        self._modules, self._tensors, self._recordable = modules, tensors, None

    def restart(self, saved: dict[str, Any] | None = None) -> None:
        """Go on with the budget of a new run, or with a ``saved`` one. The recordings stay."""
        self.budget = Budget(**saved or {})

    def _suits(self, parts: tuple[Tensor, ...]) -> bool:
        if self._recordable is None:
            self._recordable = all(map(_is_recordable, self._modules)) and not any(map(has_tangent, self._tensors))
            self._trained = any(x.requires_grad for x in self._tensors)
        device = parts[0].device
        if not self._recordable or not self._devices <= {device} or _is_observed():
            return False
        if torch.autograd.forward_ad._current_level >= 0 or not has_values(parts[0]):
            return False
        if device.type in recordings.GRAPH_DEVICES:
            return True
        small = device.type == "cpu" and max(map(Tensor.numel, parts)) < buffers.LARGE_ENTRIES
        return small and loader.ready(parts[0].dtype.to_real(), load_interpreter)

    def step(self, advance: Advance, y: Working, span: StepInterval) -> tuple[Any, list[float]] | None:
        """``advance(y, span)`` and the norms of both states' matrices; or None, if the step is to be eager."""
        if not (self._enabled and self.budget.allows() and self._suits(parts := y.parts())):
            return None
        differentiates = torch.is_grad_enabled() and (self._trained or any(x.requires_grad for x in parts))
        if differentiates and self._duration < FEWEST_TRAINED * span.length:
            return None
        began, inputs = time.perf_counter(), [x.resolve_conj().contiguous() for x in parts]
        inputs += [] if span.active is None else [span.active.contiguous()]
        key = [(x.shape, x.dtype) for x in inputs], y.form(), inputs[0].device, _modes()

        def recorded(tensors: list[Tensor], times: Tensor) -> tuple[list[Tensor], _Note]:
            start, end, *smooth = times.unbind()
            active = None if span.active is None else tensors.pop()
            interval: Any = span._replace(start=start, end=end, smooth=tuple(smooth), active=active)  # type: ignore[arg-type]
            with self._apart_from_plan() if differentiates else nullcontext():
                return self._as_tensors(advance, y.rebuilt(tensors), interval)

        try:
            replay = self._recordings.run(key, recorded, inputs, (span.start, span.end, *span.smooth), differentiates)
        except CaptureFailed as failure:
            self._give_up(f"could not be captured as a CUDA graph ({failure})")
            return None
        self.budget.settle(replay)
        if replay.stale:
            self.reset(self._modules, self._tensors)
        if replay.outputs is None or replay.recording is None:
            return None
        note, (*outputs, scalars) = replay.recording.note, replay.outputs
        result, values = note.state.rebuilt(outputs), scalars.tolist()
        if replay.recording.program.needs_proof and not replay.recorded:
            if not self._agrees(result, advance, y, span):
                self._give_up("gave another result as a CUDA graph than eagerly")
                return None
            replay.recording.program.needs_proof = False
        counts = dict(zip(note.variable_counts, map(int, values), strict=False))
        self._stats.add_replay(note.fixed_counts | counts, time.perf_counter() - began)
        return result, values[len(counts) :]

    @contextmanager
    def _apart_from_plan(self) -> Iterator[None]:
        """A recording differentiates twins of the trained tensors, so it must share nothing with eager steps."""
        self._forget()
        try:
            yield
        finally:
            self._forget()

    def _as_tensors(self, advance: Advance, y: Working, span: StepInterval) -> tuple[list[Tensor], _Note]:
        with self._stats.apart() as counts:
            result, format = advance(y, span), format_of(y)
        variable: dict[str, Any] = {name: x for name, x in counts.items() if isinstance(x, Tensor)}
        scalars = [x.reshape(-1).double() for x in (*variable.values(), *format.norms(y), *format.norms(result))]
        fixed = {name: x for name, x in counts.items() if name not in variable}
        joined = torch.cat(scalars) if scalars else y.parts()[0].new_zeros(0, dtype=torch.float64)
        like = result.rebuilt([x.detach() for x in result.parts()])
        return [*result.parts(), joined], _Note(like, fixed, list(variable))

    def _agrees(self, result: Working, advance: Advance, y: Working, span: StepInterval) -> bool:
        """Whether the eager step gives ``result``, to far less than any error of the method."""
        with self._stats.apart(), deferred.paused(), torch.no_grad():
            expected = to_public(advance(y, span))
            gap, size = to_public(result).distance(expected), expected.norm()
        return bool((gap <= torch.finfo(size.dtype).eps ** 0.5 * size).all())

    def _give_up(self, cause: str) -> None:
        self._enabled, self._recordings = False, Recordings()
        cure = "Set SDLRA_REPLAY=0 to skip the attempt, and please report this with the output of make test-gpu."
        warn(f"a step {cause}, so the run goes on eagerly, with the same results. {cure}", RuntimeWarning)


def _modes() -> tuple[bool, ...]:
    return torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch._C._is_any_autocast_enabled()


def _is_observed() -> bool:
    """Whether something follows the step's operations, or other processes take part in them."""
    traced = torch._C._len_torch_dispatch_stack() or transforms() or active_recorder.get() or function_mode.get()
    return bool(
        traced or is_time_withheld() or (torch.distributed.is_available() and torch.distributed.is_initialized())
    )


def _is_ours(value: object) -> bool:
    return type(value).__module__.startswith("torch_sdlra.") or is_pure(value)


def _is_recordable_method(integrator: Settings) -> bool:
    """A user's subclass may read anything, and redrawn sketches follow the number of the step."""
    sketches = [x for x in integrator.sketching.choices if isinstance(x, Sketch)]
    ours = all(map(_is_ours, [integrator, integrator.substeps, *sketches])) and "advance" not in vars(integrator)
    return ours and integrator._replays and not integrator.sketching.resample


def _is_recordable(module: nn.Module) -> bool:
    """False if a step runs a user's code of ``module`` that a replay can neither call nor leave out."""
    if isinstance(module, System):
        return all(isinstance(x.rule, Field) or is_pure(x.rule) for x in module.rules)
    if isinstance(module, Dependent):
        return is_pure(module.rule) and (module.predict is None or is_pure(module.predict))
    if isinstance(module, Field):
        return is_pure(module) or not overrides(module, "restrict_factor", "restrict_core")
    return _is_ours(module) or not isinstance(module, Operator)
