"""What the mathematics must know of a step that is being recorded. `backends.replay` does the recording."""

import functools
import types
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol, TypeVar

from torch import Tensor, nn

F = TypeVar("F", bound=Callable[..., Any])
Carry = tuple[Tensor, ...]
LoopBody = Callable[..., tuple[Carry, Tensor]]
_MARK = "_sdlra_pure"


class Unrecordable(BaseException):
    """The step must be taken eagerly. It is not an `Exception`, which the step's own code might catch."""


class ActiveRecorder(Protocol):
    def is_variable(self, tensor: Tensor) -> bool: ...

    def call(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any: ...

    def run_branches(self, tasks: Sequence[Callable[[], Any]]) -> list[Any]: ...

    def repeat(self, body: LoopBody, carry: Carry) -> tuple[Carry, Tensor | int]: ...


active_recorder: ContextVar[ActiveRecorder | None] = ContextVar("recorder", default=None)


def is_variable(tensor: Tensor) -> bool:
    """Whether a step is being recorded, and ``tensor`` will hold other values when it is replayed."""
    recorder = active_recorder.get()
    return recorder is not None and recorder.is_variable(tensor)


def refuse_recording(reason: str) -> None:
    """Call this before an effect that a replay would leave out."""
    if active_recorder.get() is not None:
        raise Unrecordable(reason)


def repeat(body: LoopBody, *carry: Tensor) -> tuple[Carry, Tensor | int]:
    """Run ``carry, more = body(*carry)`` until ``more`` is false. A recording holds the body once, for any count.

    Returns the last carry, and the number of passes that were made without a call of ``body``. The carry keeps its
    shapes. If a `deferred.check` in the body fails, the step is not replayed.
    """
    if (recorder := active_recorder.get()) is not None:
        return recorder.repeat(body, carry)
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


def pure(fn: F) -> F:
    """Promise that ``fn`` depends only on its arguments and, if it is a module, on its parameters and buffers.

    A replayed step then repeats its tensor operations without calling it, which is faster. It must have no side
    effect, and should compute with `torch`: a step in which it reads a value, as ``math.cos(t)`` does, is not replayed.

    Args:
        fn: a function, a module, or a class of modules. Subclasses do not inherit the promise.

    Returns:
        ``fn`` itself or, if it cannot hold a mark, a function that calls it.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function or a module, not {type(fn).__name__}")
    marked: Any = fn if isinstance(fn, types.FunctionType | nn.Module | type) else functools.partial(fn)
    # `functools.wraps` copies a function's attributes to its wrapper, for which the promise does not hold.
    setattr(marked, _MARK, marked if isinstance(marked, types.FunctionType) else True)
    return marked


def is_pure(fn: object) -> bool:
    if isinstance(fn, types.MethodType):
        fn = fn.__func__
    if isinstance(fn, nn.Module) and (fn._forward_hooks or fn._forward_pre_hooks):
        return False
    mark = getattr(fn, "__dict__", {}).get(_MARK)
    return mark is True or mark is fn or _MARK in vars(type(fn))
