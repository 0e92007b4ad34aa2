"""Calls of users' functions, which interrupt a replay."""

import numbers
from collections.abc import Callable, Hashable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...support.recording import Parts, take_apart
from ..rows import Rows
from .views import View

_FIRST = itemgetter(0)


class UserFailure(BaseException):
    """Carries the exception of a user's function past the handlers of a step, as its cause."""


class Call(NamedTuple):
    """A call of ``function``. Each argument is rebuilt from views. A result of this ``form`` goes to ``results``."""

    function: Callable[..., Any]
    arguments: list[tuple[Callable[[Sequence[Tensor]], Any], list[View]]]
    form: Hashable
    results: list[View]


class CallLog:
    """The results of one step's calls. A step may start again on another recording, and must not repeat a call."""

    def __init__(self) -> None:
        self._results: list[Parts | None] = []
        self._next = 0

    def rewind(self) -> None:
        self._next = 0

    def call(self, function: Callable[..., Any], arguments: Sequence[tuple[Any, Sequence[Tensor]]]) -> Parts | None:
        """The parts of the result, or None if a recording cannot hold them. Both sides get copies to keep."""
        if self._next == len(self._results):
            try:
                parts = take_apart(function(*[rebuild([x.clone() for x in tensors]) for rebuild, tensors in arguments]))
            except Exception as error:
                raise UserFailure from error
            if parts is not None and torch.is_grad_enabled() and any(x.requires_grad for x in parts.tensors):
                parts = None
            self._results.append(parts and Parts(parts.form, [x.clone() for x in parts.tensors], parts.rebuilds))
        self._next += 1
        return self._results[self._next - 1]


@take_apart.register
def _(value: Tensor) -> Parts | None:
    if type(value) not in (Tensor, nn.Parameter) or value.layout != torch.strided:
        return None
    return Parts((value.shape, value.dtype, value.device), (value,), _FIRST)


@take_apart.register
def _(value: numbers.Complex) -> Parts | None:
    """A number becomes a tensor, since the next call may give another."""
    if isinstance(value, numbers.Real):
        return take_apart(torch.scalar_tensor(float(value), dtype=torch.float64, device="cpu"))
    return take_apart(torch.scalar_tensor(complex(value), dtype=torch.complex128, device="cpu"))


@take_apart.register
def _(value: np.ndarray) -> Parts | None:
    return (
        take_apart(torch.tensor(np.ascontiguousarray(value).reshape(value.shape)))
        if value.dtype.char in "fdFD"
        else None
    )


@take_apart.register
def _(value: Rows) -> Parts | None:
    return Parts(None, (), lambda _: value)
