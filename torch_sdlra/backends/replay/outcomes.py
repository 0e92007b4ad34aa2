"""How a replay can end."""

from collections.abc import Hashable, Sequence
from enum import Enum, auto
from typing import NamedTuple, Protocol

from torch import Tensor

from ...support.recording import Unrecordable
from .calls import CallLog


class CheckFailed(Unrecordable):
    """This step must be taken eagerly, but the next one with the same decisions need not."""


class Stop(Enum):
    FAILED = auto()  # A requirement does not hold, so the step is to be taken eagerly.
    STALE = auto()  # A tensor from which constants were computed has changed.


class Divergence(NamedTuple):
    """The decision of this ``number`` came out as ``value``, and the recording has another."""

    number: int
    value: Hashable


Outcome = list[Tensor] | Divergence | Stop


class Program(Protocol):
    """A finished recording. ``size`` is the memory that it holds, in bytes.

    If it ``needs_proof``, its first replay is compared with the eager step.
    """

    size: int
    needs_proof: bool

    def run(self, inputs: Sequence[Tensor], numbers: Sequence[float], log: CallLog) -> Outcome:
        """Replay it on contiguous ``inputs``. The outputs are new tensors."""
