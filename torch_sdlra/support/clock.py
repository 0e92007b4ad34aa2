"""The time as users' functions get it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

_withheld: ContextVar[bool] = ContextVar("withheld time", default=False)


class TimeWasRead(BaseException):
    """Not an `Exception`, which a user's function might catch."""


class _Withheld(Tensor):
    @classmethod
    def __torch_function__(cls, *_: Any, **__: Any) -> Any:
        raise TimeWasRead


def as_time(t: float) -> Tensor:
    """A scalar tensor, as from torchdiffeq, so that both `math` and `torch` accept it."""
    time = torch.scalar_tensor(t, dtype=torch.float64, device="cpu")
    return time.as_subclass(_Withheld) if _withheld.get() else time


@contextmanager
def withheld_time() -> Iterator[None]:
    """Within, a function that uses its time raises `TimeWasRead`. So what returns does not depend on the time."""
    token = _withheld.set(True)
    try:
        yield
    finally:
        _withheld.reset(token)
