"""Values that one branch of a step makes on its CUDA streams, and another reads on its own."""

from contextvars import ContextVar
from typing import Any, NamedTuple

import torch


class Branch(NamedTuple):
    """A branch's stream on each GPU, and what it has borrowed, which must outlive its work on those streams."""

    streams: list[torch.cuda.Stream]
    borrowed: list[Any]


branch: ContextVar[Branch | None] = ContextVar("branch", default=None)


class Shared:
    """A value just computed. `get` makes the present streams wait for it, and does not hold up the host."""

    def __init__(self, value: Any) -> None:
        self.value, here = value, branch.get()
        self._streams = [] if here is None else here.streams
        self._events = [stream.record_event() for stream in self._streams]
        if here is not None:
            here.borrowed.append(value)

    def get(self) -> Any:
        here = branch.get()
        if here is not None and here.streams is not self._streams:
            for event in self._events:
                for stream in here.streams:
                    stream.wait_event(event)
            here.borrowed.append(self.value)
        return self.value


def share(value: Any) -> Any:
    """Return ``value`` wrapped in `Shared` if a branch has made it on its CUDA streams, and else as it is."""
    here = branch.get()
    return Shared(value) if here is not None and here.streams else value


def complete() -> None:
    """Wait for this branch's work, before something rare is published without a `Shared`."""
    for stream in [] if (here := branch.get()) is None else here.streams:
        stream.synchronize()
