"""Calls of users' functions, which interrupt a replay."""

import numbers
from collections.abc import Callable, Hashable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...support.autodiff.first_order import pull_back
from ...support.control import call_user
from ...support.control.recording import Parts, Unrecordable, take_apart
from ..rows import Rows
from .views import View

_FIRST = itemgetter(0)


class UserFailure(BaseException):
    """Carries the exception of a user's function past the handlers of a step, as its cause."""


class Call(NamedTuple):
    """A call of a `CallLog`'s ``function``. Each argument is rebuilt from views. A result of this ``form`` goes to
    ``results``.

    ``trained`` tells which of the arguments' tensors have a gradient. It is None if the step has none.
    """

    function: "int | Pullback"
    arguments: list[tuple[Callable[[Sequence[Tensor]], Any], list[View]]]
    form: Hashable
    results: list[View]
    trained: list[bool] | None


class Pullback(NamedTuple):
    """In place of a function: the backward pass of the step's call with this ``number``."""

    number: int


class CallLog:
    """The results of one step's calls. A step may start again on another recording, and must not repeat a call.

    A recording knows the field's ``functions`` by their numbers, so that it serves a field with other ones too. In a
    step with a gradient, the results keep the graphs that lead to them from the arguments and from parameters. While it
    ``holds_results``, they count as constants.
    """

    def __init__(self, functions: Sequence[Any]) -> None:
        self._functions, self.holds_results = functions, False
        self._called: list[int] = []
        self._results: list[Parts | None] = []
        self._sources: list[list[Tensor]] = []
        self.position = 0

    def rewind(self) -> None:
        self.position = 0

    def number_of(self, function: Any) -> int:
        for number, known in enumerate(self._functions):
            if known is function:
                return number
        raise Unrecordable("a pure function makes a function that is not marked pure")

    def repeat_call(self, function: Any) -> Any:
        """The result of the next call again, as a constant. It must have been one of ``function``."""
        if self._called[self.position : self.position + 1] != [self.number_of(function)]:
            raise Unrecordable("the step makes another call")
        parts, self.position = self._results[self.position], self.position + 1
        assert parts is not None
        return parts.rebuilds([x.detach().clone() for x in parts.tensors])

    def call(
        self, function: Any, arguments: Sequence[tuple[Any, Sequence[Tensor]]], trained: list[bool] | None
    ) -> Parts | None:
        """The parts of the result, or None if a recording cannot hold them. Both sides get copies to keep."""
        try:
            if type(function) is Pullback:
                return self._pull_back(function.number, arguments[0][1])
            if self.position == len(self._results):
                self._results.append(self._evaluate(self._functions[function], arguments, trained))
                self._called.append(function)
        except Exception as error:
            raise UserFailure from error
        self.position += 1
        return self._results[self.position - 1]

    def _evaluate(
        self, function: Any, arguments: Sequence[tuple[Any, Sequence[Tensor]]], trained: list[bool] | None
    ) -> Parts | None:
        flags, sources = iter(trained or ()), list[Tensor]()

        def copy(x: Tensor) -> Tensor:
            if not next(flags, False):
                return x.clone()
            sources.append(x.detach().clone().requires_grad_())
            return sources[-1].clone()

        first, *rest = [rebuild(list(map(copy, tensors))) for rebuild, tensors in arguments]
        if isinstance(first, Tensor) and first.is_cuda and not first.ndim:
            first = first.cpu()  # A CUDA graph keeps the time on its device, and users' functions get it on the host.
        parts = take_apart(call_user(function, first, *rest))
        self._sources.append(sources)
        if parts is None:
            return None
        copies = [x.clone() for x in parts.tensors]
        if not any(with_gradient := tuple(x.requires_grad for x in copies)):
            return Parts(parts.form, copies, parts.rebuilds)
        return None if trained is None else Parts((parts.form, with_gradient), copies, parts.rebuilds)

    def _pull_back(self, number: int, seeds: Sequence[Tensor]) -> Parts:
        sources, results = self._sources[number], _trained(self._results[number])
        if self.holds_results:
            return Parts(None, list(map(torch.zeros_like, sources)), list)
        found = pull_back(
            results, sources, [seed.to(x.device, copy=True) for seed, x in zip(seeds, results, strict=True)]
        )
        return Parts(None, [torch.zeros_like(x) if y is None else y for x, y in zip(sources, found, strict=True)], list)

    def trained_results(self) -> list[Tensor]:
        return [x for parts in self._results for x in _trained(parts)]


def _trained(parts: Parts | None) -> list[Tensor]:
    return [x for x in parts.tensors if x.requires_grad] if parts else []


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
