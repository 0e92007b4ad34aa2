"""What can stand on the left in a product A Z C with a tall block Z."""

from collections.abc import Callable, Container
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ..support.cache import entries_of
from ..support.control import streams
from . import buffers
from .pieces import Primitive, crosses_processes
from .rows import Rows


class RowMap(Protocol):
    """What this layer needs of an operator."""

    def bind(self, like: Tensor, rows: Rows) -> Callable[[Tensor], Tensor]: ...

    def _as_primitives(self, like: Tensor, rows: Rows) -> list[Primitive] | None: ...

    def adjoint(self) -> "RowMap": ...

    def tensors(self) -> list[Tensor]: ...

    @property
    def hermitian(self) -> bool: ...


class Bound:
    """An operator, ready for blocks with the dtype and device of ``like``.

    It has ``pieces`` if the kernels can apply it. Finding them pays only if it ``is_kept``, or acts on a large block. A
    trained operator has none, since its own action carries its derivative.
    """

    records: bytes | None = None  # The pieces as the kernels read them.

    def __init__(self, operator: RowMap, like: Tensor, rows: Rows, is_kept: bool = False) -> None:
        self.operator, self.like, self.rows = operator, like.new_empty(0, 0), rows
        self.action, self.pieces = operator.bind(like, rows), None
        self.tables: dict[tuple[Bound, ...], Any] = {}  # Of its pairings, by the operators that follow it.
        is_large = buffers.is_large(rows.total * like.shape[-1])
        if like.is_cpu and type(like) is Tensor and (is_kept or (is_large and not buffers.needs_grad(*self.tensors))):
            self.pieces = operator._as_primitives(self.like, rows)
        self.has_halos = rows.distributed and any(map(crosses_processes, self.pieces or ()))

    @cached_property
    def hermitian(self) -> bool:
        return self.operator.hermitian

    @cached_property
    def tensors(self) -> list[Tensor]:
        return self.operator.tensors()

    @cached_property
    def adjoint(self) -> "Bound":
        return self if self.hermitian else Bound(self.operator.adjoint(), self.like, self.rows, is_kept=True)


class BoundOperators:
    """Binds operators for one side of a state. Those listed in ``constant`` are bound only once."""

    def __init__(self, constant: Container[RowMap] = ()) -> None:
        self.reset(constant)

    def reset(self, constant: Container[RowMap]) -> None:
        self._constant = constant
        self._bound: dict[object, Bound] = {}

    def get(self, operator: RowMap, like: Tensor, rows: Rows) -> Bound:
        known = entries_of(self._bound)
        if (bound := known.get(operator)) is not None:
            return bound
        if operator not in self._constant:
            return Bound(operator, like, rows)
        bound = Bound(operator, like.new_empty(0, 0), rows, is_kept=True)
        streams.complete()  # Another branch will use it on its own stream.
        return known.setdefault(operator, bound)


class Diagonals(NamedTuple):
    """k diagonal matrices ``(..., k, m)``. The small matrices that go with them are ``(..., k, r, r)``."""

    values: Tensor


class Matrices(NamedTuple):
    """k small matrices ``(..., k, m, m)``. Those that go with them on the right are ``(..., k, r, r)``."""

    values: Tensor


class Image(NamedTuple):
    """An operator that has been applied already, and has given this ``block``."""

    block: Tensor


Left = Bound | Diagonals | Matrices | Image | Tensor | None
# weight · left · Z · right, where None stands for the identity. The weight is a tensor only if there is no right.
Summand = tuple[Left, Tensor | None, Any]
