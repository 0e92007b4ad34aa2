"""Calls of compiled code on the CPU. A recording holds each as one instruction, with its tables already linked."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..support import internals
from ..support.control.recording import active_recorder

# From the tensors of a launch, to the call that works on just those. It holds no other tensor.
Link = Callable[[Sequence[Tensor]], Callable[[], None]]


class Address(NamedTuple):
    """In a table: where the tensor with this ``number`` lies, plus ``shift`` bytes."""

    number: int
    shift: int = 0


class Operands:
    """The ``tensors`` of one launch, and the numbers of those that are ``written``."""

    def __init__(self) -> None:
        self.tensors: list[Tensor] = []
        self.written: list[int] = []

    def add(self, tensor: Tensor, written: bool = False) -> Address:
        self.written += [len(self.tensors)] * written
        self.tensors.append(tensor)
        return Address(len(self.tensors) - 1)

    def launch(self, link: Link, is_traced: bool = False) -> None:
        """Code that ``is_traced`` by `torch.compile` must find none of the recorder's modes."""
        if (recorder := active_recorder.get()) is not None:
            recorder.launch(link, self.tensors, self.written, is_traced)
        else:
            link(self.tensors)()


def can_launch() -> bool:
    """False while a CUDA graph is recorded, which holds only PyTorch's operations."""
    return (recorder := active_recorder.get()) is None or recorder.runs_on_host


@contextmanager
def outside_recording() -> Iterator[None]:
    """For work that is done once in a process, and is no part of the step that happens to ask for it."""
    with ExitStack() as stack:
        if active_recorder.get() is not None:
            stack.callback(active_recorder.reset, active_recorder.set(None))
            stack.enter_context(internals.without_dispatch_modes())
            stack.enter_context(internals.without_function_modes())
        yield


def linked(rows: Sequence[Sequence[Any]], width: int, tensors: Sequence[Tensor]) -> np.ndarray:
    """A table of integers, with the present address for each `Address`."""
    words = [tensors[x.number].data_ptr() + x.shift if type(x) is Address else x for row in rows for x in row]
    return np.array(words, np.int64).reshape(-1, width)
