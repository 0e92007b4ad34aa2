"""The exceptions and warnings of the library."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

Held = list[tuple[str, type[Warning]]]
_held: ContextVar[Held | None] = ContextVar("held warnings", default=None)
_MOST_HELD = 8


class IntegrationError(RuntimeError):
    """A run blew up or stalled. ``solution``, a `Solution`, holds all that was computed, up to the last good step."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class TooLargeError(MemoryError, ValueError):
    """A call was refused because it would need more memory than there is."""


class CheckpointError(ValueError):
    """A file is truncated, foreign, too new, or belongs to another run."""


class RankWarning(UserWarning):
    """A fixed rank is plainly too small, or ``max_rank`` has kept a run from meeting its tolerance."""


class ObliqueWarning(UserWarning):
    """An oblique run no longer follows classical DLRA."""


class StabilityWarning(RuntimeWarning):
    """The method, and not the equation, makes the solution grow."""


class ConvergenceWarning(RuntimeWarning):
    """An iteration or an approximation has not met its tolerance, and its best result is used.

    That can be ``solve(tol=…)``, Parareal, the steps of `Exponential`, a cross approximation, or the
    interpolation of an operator in time.
    """


@contextmanager
def muted() -> Iterator[Held]:
    """Hold back the warnings of work that the user does not see, and yield them. Unlike a filter, it suits threads."""
    held: Held = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's own line, however deep in the library the cause lies."""
    if (held := _held.get()) is not None:
        return held.append((message, category)) if len(held) < _MOST_HELD else None
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("torch_sdlra", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Breakdown(Exception):
    """A failure inside a step. The time loop turns it into an `IntegrationError`.

    ``members`` marks the members of an ensemble that are to blame, where that is known.
    """

    def __init__(self, cause: str, cure: str, members: Tensor | ArrayLike | None = None) -> None:
        super().__init__(cause)
        self.cause, self.cure = cause, cure
        self.members = members if isinstance(members, Tensor | None) else torch.as_tensor(np.array(members))
        self.substep = "step"
        self.dissipative = False

    def describe(self, t: float) -> str:
        return f"the {self.substep} failed at t = {t:.6g}: {self.cause}. {self.cure}"

    @classmethod
    def non_finite(cls, members: Tensor | None) -> "Breakdown":
        cure = "The solution probably blows up here. If not, check that the field is finite, or reduce dt."
        return cls("the values are no longer finite", cure, members)
