"""What the mathematics must know of a step that is being recorded. `backends.replay` does the recording."""

import functools
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .deferred import check

Carry = tuple[Tensor, ...]
LoopBody = Callable[..., tuple[Carry, Tensor]]


class Unrecordable(BaseException):
    """The step must be taken eagerly. It is not an `Exception`, which the step's own code might catch.

    ``culprit`` names the pure function in which it arose.
    """

    culprit: str | None = None


class ActiveRecorder(Protocol):
    """Follows a step: to record it or, unless it ``records``, to repeat it eagerly for the proof of a recording."""

    records: bool

    @property
    def runs_on_host(self) -> bool: ...

    def launch(self, link: Any, tensors: Sequence[Tensor], written: Sequence[int], is_traced: bool) -> None: ...

    def call(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any: ...

    def run_branches(self, tasks: Sequence[Callable[[], Any]]) -> list[Any]: ...

    def repeat(self, body: LoopBody, carry: Carry) -> tuple[Carry, Tensor | int]: ...


active_recorder: ContextVar[ActiveRecorder | None] = ContextVar("recorder", default=None)


def is_recording() -> bool:
    """For the back ends. Numerical code does not ask."""
    return (recorder := active_recorder.get()) is not None and recorder.records


def refuse_recording(reason: str) -> None:
    """Call this before an effect that a replay would leave out."""
    if active_recorder.get() is not None:
        raise Unrecordable(reason)


def as_number(scalar: Tensor) -> Any:
    """The value of ``scalar``. In a recording it stays a tensor, as the time does, so that a replay takes any value."""
    return scalar if is_recording() else scalar.item()


def repeat(body: LoopBody, *carry: Tensor) -> tuple[Carry, Tensor | int]:
    """Run ``carry, more = body(*carry)`` until ``more`` is false. A recording holds the body once, for any count.

    Returns the last carry, and the number of passes that were made without a call of ``body``. The carry keeps its
    shapes. If a `deferred.check` in the body fails, the step is not replayed.
    """
    recorder = active_recorder.get()
    return repeat_eagerly(body, carry) if recorder is None else recorder.repeat(body, carry)


def repeat_times(count: Any, body: LoopBody, *carry: Tensor) -> tuple[Carry | None, Tensor | int]:
    """`repeat` for ``carry, passed = body(k, *carry)`` with k = 0, …, ``count`` − 1, where ``count`` is `as_number`.

    ``passed`` is a `check`, so a GPU waits for no pass. The carry is None if one has failed.
    """
    if not isinstance(count, Tensor):
        for k in range(int(count)):
            carry, passed = body(k, *carry)
            if not check(passed):
                return None, 0
        return carry, 0

    def counted(k: Tensor, _: Tensor, *carry: Tensor) -> tuple[Carry, Tensor]:
        carry, passed = body(k, *carry)
        return (k + 1, passed, *carry), passed & (k + 1 < count)

    (_, passed, *last), unseen = repeat(counted, torch.zeros_like(count), count > 0, *carry)
    return tuple(last) if check(passed) else None, unseen


def repeat_eagerly(body: LoopBody, carry: Carry) -> tuple[Carry, int]:
    while True:
        carry, more = body(*carry)
        if not more:
            return carry, 0


class Parts(NamedTuple):
    """A value taken apart: its ``tensors``, and a function that ``rebuilds`` it. ``form`` identifies all the rest."""

    form: Hashable
    tensors: Sequence[Tensor]
    rebuilds: Callable[[Sequence[Tensor]], Any]


@functools.singledispatch
def take_apart(value: object) -> Parts | None:
    """The parts of an argument or a result of a user's function. None if a recording cannot hold its type."""
    return None
