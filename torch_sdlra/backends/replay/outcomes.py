"""How a replay can end."""

from collections.abc import Hashable, Sequence
from enum import Enum, auto
from typing import NamedTuple, Protocol

from torch import Tensor

from ...support.control.recording import Unrecordable
from .calls import CallLog


class CheckFailed(Unrecordable):
    """This step must be taken eagerly, but the next one with the same decisions need not."""


class Stop(Enum):
    FAILED = auto()  # A requirement does not hold, so the step is to be taken eagerly.


class Divergence(NamedTuple):
    """The decision of this ``number`` came out as ``value``, and the recording has another."""

    number: int
    value: Hashable


Outcome = list[Tensor] | Divergence | Stop


class Program(Protocol):
    """A finished recording. ``size`` is the memory that it alone holds, in bytes."""

    size: int

    def run(self, inputs: Sequence[Tensor], numbers: Sequence[float], log: CallLog) -> Outcome:
        """Replay it on contiguous ``inputs``. The outputs are new tensors."""


class Split(NamedTuple):
    """A ``step`` that keeps values, and a ``backward`` pass that reads them and so need not repeat the step.

    The last input of both is a block of ``size`` bytes for those values. The others of the backward pass are the
    gradients of the step's outputs.
    """

    step: Program
    backward: Program
    size: int
