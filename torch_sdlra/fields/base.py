"""The field protocol, its dense fallback, and sums and multiples of fields."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor, nn

from ..blocks import tall
from ..blocks.placement import complex_on_real, transfer
from ..operators import Operator
from ..states.basis import Basis, Space
from ..states.lowrank import LowRank
from ..support import checks
from ..support.clock import as_time
from ..support.constants import HoldsNumbers
from ..support.memory import require_memory
from ..support.modes import call_user
from .pairs import Pair
from .restricted import Restricted

Function = Callable[[float, Tensor], Tensor]


class Field(HoldsNumbers):
    """The right-hand side F(t, A) of a matrix differential equation.

    A subclass needs only ``forward(t, A)`` on dense matrices. To avoid the m × n array it overrides
    `restrict_factor`, and perhaps `restrict_core`. Fields add with ``+``, and are scaled by a number, a
    tensor or a function of time with ``*``.
    """

    __array_ufunc__ = None

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if len(arguments) == 2 and isinstance(arguments[1], Tensor | np.ndarray | list):
            arguments = arguments[0], checks.as_data(arguments[1], "A")
        elif "A" in keywords:
            keywords["A"] = checks.as_data(keywords["A"], "A")
        return super().__call__(*arguments, **keywords)

    def forward(self, t: Any, A: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(t, A)")

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Function:
        """The equation of the K substep (``moving.side`` is 0) or the L substep (it is 1).

        With V the frozen vectors, it is K ↦ frozen.coordinates(F(t, K Vᵀ)ᵀ)ᵀ. For L, F is replaced by the
        transposed field Z ↦ F(t, Zᵀ)ᵀ. It is called once a substep, so small matrices are computed here.
        """
        vectors = moving.vectors
        instead = "Write the field as a sum of Linear, Hadamard, Polynomial, Pointwise and Source terms."
        if moving.rows.distributed or frozen.rows.distributed:
            raise ValueError(f"field is dense, so it cannot act on a row-distributed state. {instead}")
        what = f"a dense field on a {moving.rows.total} × {frozen.rows.total} state"
        require_memory(2 * vectors.shape[:-1].numel() * frozen.rows.total, vectors.dtype, moving.device, what, instead)
        # The user's function runs on the left device, where the field's own data is.
        home = (moving, frozen)[moving.side].device
        basis, dual = transfer(frozen.vectors, home), transfer(frozen.dual, home).conj()

        def equation(t: float, block: Tensor) -> Tensor:
            block = transfer(block, home)
            matrix = basis @ block.mT if moving.side else block @ basis.mT
            value = checked_result(call_user(self, as_time(t), matrix), matrix, "field(t, A)")
            return transfer((value.mT if moving.side else value) @ dual, moving.device)

        return Restricted(terms=[equation], rows=moving.rows)

    def restrict_core(self, left: Basis, right: Basis) -> Function:
        """The equation of the S substep. By default it projects that of the K substep."""
        return projected(factor_equation(self, left, right), left)

    @property
    def has_factors(self) -> bool:
        """Whether `in_factors` gives its value."""
        return False

    def in_factors(self, t: float, y: Pair) -> Pair:
        """F(t, Y) as a pair of tall blocks, at a cost linear in m + n."""
        raise NotImplementedError

    def operators_on(self, side: int) -> list[Operator]:
        """The operators that a restriction to a basis of ``side`` will ask for."""
        return []

    def check(self, shape: tuple[int, int]) -> None:
        """Raise ValueError if this term cannot act on a state of ``shape``."""

    def check_on(self, y: LowRank) -> None:
        """The checks that need the state's dtype and device."""

    def __add__(self, other: Any) -> Field:
        if isinstance(other, int) and other == 0:  # The built-in sum() starts there.
            return self
        return _algebra().Sum([self, as_field(other)])

    def __radd__(self, other: Any) -> Field:
        return self + other

    def __sub__(self, other: Any) -> Field:
        return self + -as_field(other)

    def __rsub__(self, other: Any) -> Field:
        return -self + other

    def __neg__(self) -> Field:
        return self * -1.0

    def __mul__(self, weight: Any) -> Field:
        return _algebra().product(self, weight)

    __rmul__ = __mul__

    def __matmul__(self, inner: Any) -> Field:
        """X ↦ self(inner(X)), for a linear ``inner`` term."""
        if not hasattr(inner, "before"):
            raise TypeError(f"only Linear(A, B) or Kronecker can follow a field and @, not {type(inner).__name__}")
        return inner.before(self)

    def __truediv__(self, divisor: complex) -> Field:
        if isinstance(divisor, nn.Parameter):
            return self * _algebra().Reciprocal(divisor)
        return self * (1 / divisor)


def _algebra() -> Any:
    """The module of sums and products, which are fields themselves and so come after this one."""
    from . import algebra

    return algebra


def __getattr__(name: str) -> Any:
    """Release 0.1.0 had these here, and its pickles say so."""
    if name in ("Sum", "Scaled"):
        return getattr(_algebra(), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def checked_result(value: Any, argument: Tensor, call: str) -> Tensor:
    if isinstance(value, np.ndarray):
        value = checks.as_tensor(value, call).to(argument.device)
    if not isinstance(value, Tensor):
        raise TypeError(f"{call} returned {type(value).__name__}; it must return a tensor")
    if value.shape != argument.shape:
        if value.shape != argument.shape[-2:]:
            raise ValueError(f"{call} has shape {tuple(value.shape)}; it must be that of A, {tuple(argument.shape)}")
        value = value.expand(argument.shape)
    if value.dtype != argument.dtype or value.device != argument.device:
        if value.is_complex() and not argument.is_complex():
            raise complex_on_real()
        checks.check_matches(value, call, argument, "the state")
    return value.to(argument.dtype)


def projected(equation: Function, left: Basis) -> Restricted:
    """The equation of the S substep, from that of the K substep."""
    return Restricted(terms=[lambda t, core: left.coordinates(equation(t, tall.times(left.vectors, core)))])


def foreign(field: Field, method: str) -> bool:
    """Whether a user has written this ``method`` of the field."""
    return not getattr(type(field), method).__module__.startswith("torch_sdlra.")


def _through_true_basis(field: Field, moving: Basis, frozen: Basis) -> Restricted:
    """A user's term may take the coordinates of a basis in itself for the identity. So it gets one where they are."""
    wide = Space(frozen.side, frozen.rows).span(frozen.vectors, frozen.test)
    into = transfer(wide.coordinates(frozen.vectors), moving.device).mT
    back = transfer(frozen.coordinates(wide.vectors), moving.device).mT
    equation = factor_equation(field, moving.untested, wide)
    return Restricted(terms=[lambda t, block: tall.times(equation(t, tall.times(block, into)), back)], rows=moving.rows)


def factor_equation(field: Field, moving: Basis, frozen: Basis) -> Restricted:
    if frozen.tested and foreign(field, "restrict_factor"):
        return _through_true_basis(field, moving, frozen)
    return Restricted.of(field.restrict_factor(moving, frozen), moving.rows)


def core_equation(field: Field, left: Basis, right: Basis) -> Restricted:
    if (left.tested or right.tested) and foreign(field, "restrict_core"):
        return projected(factor_equation(field, left, right), left)
    return Restricted.of(field.restrict_core(left, right))


def check_size(name: str, size: int, shape: tuple[int, int], side: int) -> None:
    if size != shape[side]:
        raise ValueError(
            f"field: {name} has size {size}, but the state has {shape[side]} {('rows', 'columns')[side]}; "
            "build both on the same grid"
        )


def as_field(field: Any) -> Field:
    if isinstance(field, Field):
        return field
    if not callable(field):
        raise TypeError(f"field must be a Field or a function f(t, A), not {type(field).__name__}")
    return DenseFunction(field)


class DenseFunction(Field):
    """Any callable ``f(t, A)``. Each evaluation forms the m × n matrix."""

    def __init__(self, function: Callable[[Any, Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.function(t, A)
