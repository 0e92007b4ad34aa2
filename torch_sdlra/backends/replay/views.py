"""The tensors of a recording: pieces of memory, and strided views of them."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, UntypedStorage

from ...support.internals import negated_view


class Buffer:
    """The memory of one storage. Unless it is ``variable``, every replay finds the same values in ``constant``.

    It is ``own`` if the step has made it, and ``blank`` while nothing has been written to it. A constant follows from
    the parts of the field's memory that are its ``sources``. A mirror begins at the byte ``start`` of its original.
    """

    __slots__ = (
        "size",
        "address",
        "device",
        "storage",
        "variable",
        "own",
        "blank",
        "constant",
        "writes",
        "sources",
        "start",
    )

    def __init__(self, storage: UntypedStorage, variable: bool, own: bool = True) -> None:
        self.size, self.address, self.device = storage.nbytes(), storage.data_ptr(), storage.device
        self.storage, self.variable, self.own = weakref.ref(storage), variable, own
        self.constant: UntypedStorage | None = None
        self.blank, self.writes, self.start = False, 0, 0
        self.sources: frozenset[int] = frozenset()


Step = TypeVar("Step", bound=Any)


def drop_dead(steps: Sequence[Step], outputs: Iterable[Buffer], has_effect: Callable[[Step], bool]) -> list[Step]:
    """``steps``, each with its ``reads`` and ``writes``, without those whose results nothing reads.

    One that writes nothing is a check, and stays.
    """
    live, kept = set(outputs), []
    for step in reversed(steps):
        if not step.writes or has_effect(step) or not live.isdisjoint(step.writes):
            kept.append(step)
            live.update(step.reads)
    return kept[::-1]


class View(NamedTuple):
    """A tensor as a place in a `Buffer`. The offset and the strides count entries."""

    buffer: Buffer
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype
    conj: bool = False
    neg: bool = False

    @classmethod
    def of(cls, tensor: Tensor, buffer: Buffer) -> View:
        place = (
            int(tensor.storage_offset()) - buffer.start // tensor.element_size(),
            tuple(tensor.shape),
            tensor.stride(),
        )
        return cls(buffer, *place, tensor.dtype, tensor.is_conj(), tensor.is_neg())

    def tensor(self, storage: UntypedStorage, start: int = 0) -> Tensor:
        """The tensor, if its buffer begins at the byte ``start`` of ``storage``."""
        tensor = torch.empty(0, dtype=self.dtype, device=storage.device)
        tensor.set_(storage, start // self.dtype.itemsize + self.offset, self.shape, self.strides)
        tensor = tensor.conj() if self.conj else tensor
        return negated_view(tensor) if self.neg else tensor

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def laid_out(self, shape: tuple[int, ...], strides: tuple[int, ...], shift: int = 0) -> View:
        return View(self.buffer, self.offset + shift, shape, strides, self.dtype, self.conj, self.neg)

    def permuted(self, order: list[int]) -> View:
        return self.laid_out(tuple(self.shape[k] for k in order), tuple(self.strides[k] for k in order))

    @property
    def transposed(self) -> View:
        shape, strides = self.shape, self.strides
        return self.laid_out((*shape[:-2], shape[-1], shape[-2]), (*strides[:-2], strides[-1], strides[-2]))

    def narrowed(self, dim: int, start: int, length: int) -> View:
        shape = list(self.shape)
        shape[dim] = length
        return self.laid_out(tuple(shape), self.strides, start * self.strides[dim])

    def unsqueezed(self, dim: int) -> View:
        dim %= len(self.shape) + 1
        return self.laid_out((*self.shape[:dim], 1, *self.shape[dim:]), (*self.strides[:dim], 0, *self.strides[dim:]))

    def strides_for(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Its strides when it is broadcast to ``shape``."""
        if shape == self.shape:
            return self.strides
        own = (0 if n == 1 else stride for n, stride in zip(self.shape, self.strides, strict=True))
        return (*[0] * (len(shape) - len(self.shape)), *own)

    def as_real(self) -> View:
        """A complex view as a real one with a last dimension of length 2."""
        strides = (*(2 * stride for stride in self.strides), 1)
        return View(self.buffer, 2 * self.offset, (*self.shape, 2), strides, self.dtype.to_real())

    def has_contiguous_rows(self) -> bool:
        return self.shape[-1] == 1 or self.strides[-1] == 1


class Operation(NamedTuple):
    """A call of an ATen ``function``, with views for its tensors. It makes its ``outputs``, or ``mutates`` them."""

    function: Any
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    outputs: list[View]
    mutates: bool

    def inputs(self) -> Iterator[View]:
        for argument in (*self.arguments, *self.keywords.values()):
            yield from (x for x in (argument if type(argument) is list else (argument,)) if type(x) is View)

    def bound(self, tensor: Callable[[View], Tensor]) -> tuple[list[Any], dict[str, Any]]:
        """Its arguments and keywords, with the ``tensor`` of each view."""

        def convert(x: Any) -> Any:
            return tensor(x) if type(x) is View else list(map(convert, x)) if type(x) is list else x

        return list(map(convert, self.arguments)), {name: convert(x) for name, x in self.keywords.items()}


class Launch(NamedTuple):
    """A call of compiled code, which ``link`` makes for the tensors of these ``views``."""

    link: Callable[[Sequence[Tensor]], Callable[[], None]]
    views: list[View]


def tensors_in(value: Any) -> list[Tensor]:
    """The tensors among the arguments or the results of an ATen function."""
    if isinstance(value, Tensor):
        return [value]
    found = []
    for item in value if isinstance(value, tuple | list) else ():
        if isinstance(item, Tensor):
            found.append(item)
        elif type(item) is list or type(item) is tuple:
            found += (x for x in item if isinstance(x, Tensor))
    return found
