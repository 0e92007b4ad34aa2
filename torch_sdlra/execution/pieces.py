"""A piece of a step: the work between two decisions of the host, which an executor runs as a whole."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ..formats import StepInterval
from ..states.base import State
from ..support.control.recording import Unrecordable, take_apart

_PLAIN = {bool, int, float, str, type(None)}


class Piece(NamedTuple):
    """The call ``function(field, span, *arguments)``. Its result depends on nothing else but the plan of ``span``.

    The arguments and the result are states, tensors, plain values and tuples of those. A float among the arguments may
    become a tensor, as the times do. A working state in the result lies in the spaces of the first among the arguments.
    """

    function: Callable[..., Any]
    field: Any
    span: StepInterval
    arguments: tuple[Any, ...]

    @property
    def plan(self) -> Any:
        """The whole `PartPlan`, of which the mathematics sees only `Plan`."""
        return self.span.plan

    def __call__(self) -> Any:
        return self.function(self.field, self.span, *self.arguments)


class Executor(Protocol):
    def run(self, piece: Piece) -> Any:
        """The result of ``piece``."""


@dataclass(frozen=True)
class _Public:
    form: Hashable
    count: int
    rebuilds: Callable[[Sequence[Tensor]], Any] = field(compare=False)


class Flattened:
    """A value taken apart into its ``tensors``, ``numbers`` and working ``states``, and the ``form`` of the rest."""

    def __init__(self, value: Any, takes_numbers: bool = True) -> None:
        self.tensors: list[Tensor] = []
        self.numbers: list[Any] = []
        self.states: list[Any] = []
        self._takes_numbers = takes_numbers
        self.form = self._describe(value)

    def _describe(self, value: Any) -> Hashable:
        kind = type(value)
        if kind is tuple or kind is list:
            return "tuple", *map(self._describe, value)
        if kind is float and self._takes_numbers:
            self.numbers.append(value)
            return ("number",)
        if kind in _PLAIN:
            return "plain", value
        if isinstance(value, Tensor):
            self.tensors.append(value)
            return ("tensor",)
        if isinstance(value, State):
            if (public := take_apart(value)) is None:
                raise Unrecordable("a recording cannot hold a stage that has weights")
            self.tensors += public.tensors
            return "public", _Public(public.form, len(public.tensors), public.rebuilds)
        self.states.append(value)
        self.tensors += (parts := value.parts())
        return "working", len(parts)


def rebuild(form: Any, tensors: Iterator[Tensor], numbers: Iterator[Any], states: Iterator[Any]) -> Any:
    """The inverse of `Flattened`. Each working state resembles the next of ``states``."""
    match form[0]:
        case "working":
            return next(states).rebuilt(list(itertools.islice(tensors, form[1])))
        case "tuple":
            return tuple([rebuild(x, tensors, numbers, states) for x in form[1:]])
        case "public":
            return form[1].rebuilds(list(itertools.islice(tensors, form[1].count)))
        case "plain":
            return form[1]
    return next(tensors if form[0] == "tensor" else numbers)


class FlatPiece:
    """A ``piece`` as a function of contiguous ``inputs`` and of ``numbers``. ``key`` stands for the rest of it."""

    def __init__(self, piece: Piece) -> None:
        span, flat = piece.span, Flattened((piece.span.active, piece.arguments))
        self.piece, self._form, self._states = piece, flat.form, flat.states
        self.inputs = [x.resolve_conj().resolve_neg().contiguous() for x in reversed(flat.tensors)]
        self.numbers = [span.start, span.end, *span.smooth, *flat.numbers]
        self.key = (
            getattr(piece.function, "__func__", piece.function),
            flat.form,
            *[x.form() for x in flat.states],
            *[(x.shape, x.dtype, x.device) for x in self.inputs],
        )

    def call(self, inputs: Sequence[Tensor], numbers: Sequence[Any], number: Any) -> Any:
        """The piece's result for other inputs. ``number`` is that of the step."""
        start, end, first, last, *others = numbers
        active, arguments = rebuild(self._form, reversed(inputs), iter(others), iter(self._states))
        span = StepInterval(start, end, number, active, (first, last), self.piece.span.plan)
        return self.piece.function(self.piece.field, span, *arguments)

    def result(self, form: Hashable, outputs: Sequence[Tensor]) -> Any:
        return rebuild(form, iter(outputs), iter(()), itertools.cycle(self._states[:1]))


class UnknownNumber:
    """Stands for the number of a step that is being recorded, since a replay serves every number."""

    def _refuse(self, *_: Any) -> Any:
        raise Unrecordable("the step depends on its number")

    __index__ = __int__ = __float__ = __bool__ = __hash__ = __repr__ = __neg__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __and__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = __rpow__ = _refuse
    __mod__ = __floordiv__ = __truediv__ = __rtruediv__ = _refuse
