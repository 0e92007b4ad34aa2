"""The time as users' functions get it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

_withheld: ContextVar[bool] = ContextVar("withheld time", default=False)


class TimeWasRead(BaseException):
    """Not an `Exception`, which a user's function might catch."""


class _Withheld(Tensor):
    @classmethod
    def __torch_function__(cls, *_: Any, **__: Any) -> Any:
        raise TimeWasRead


def as_time(t: float | Tensor) -> Tensor:
    """Return the time as a scalar tensor, as torchdiffeq passes it, so that both `math` and `torch` accept it."""
    if type(t) is not float and isinstance(t, Tensor):
        return t
    time = torch.from_numpy(np.array(t, float))  # It takes a third of the time of `torch.tensor`.
    return time.as_subclass(_Withheld) if _withheld.get() else time


# The golden section. A time at this share of a step is in step with no periodic drive, as the middle may be.
UNEVEN_SHARE = 0.381966


def clamp_time(t: float, first: float, last: float) -> float:
    return first if t < first else last if t > last else t


@contextmanager
def withheld_time() -> Iterator[None]:
    """Within, a function that uses its time raises `TimeWasRead`. So what returns does not depend on the time."""
    token = _withheld.set(True)
    try:
        yield
    finally:
        _withheld.reset(token)
