"""What all operators share, and their sums and products."""

from __future__ import annotations

import functools
import numbers
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import scipy
import torch
from torch import Tensor, nn

from ..backends import tall
from ..backends.pieces import LONGEST_MATRIX, Primitive, crosses_processes, of_matrix, weighted
from ..backends.placement import complex_on_real
from ..backends.rows import Rows
from ..support import checks
from ..support.autodiff.first_order import has_derivative
from ..support.cache import TensorCache, contents, scope_token
from ..support.constants import ExactConstants
from ..support.control.modes import precise

Action = Callable[[Tensor], Tensor]
T = TypeVar("T")


class Symbol(NamedTuple):
    """The eigenvalues of an operator that the FFT over ``grid`` diagonalizes. The ``values`` broadcast to the grid."""

    grid: tuple[int, ...]
    values: Tensor


def take_real_part(symbol: Symbol) -> Symbol:
    """The symbol of the real part of its matrix: the mean of values[k] and conj(values[−k])."""
    axes = list(range(-len(symbol.grid), 0))
    mirrored = symbol.values.flip(axes).roll([1] * len(axes), axes)
    return symbol._replace(values=(symbol.values + mirrored.conj()) / 2)


class Pencil(NamedTuple):
    """The operator mass⁻¹ · matrix, of SciPy sparse matrices. A missing ``mass`` is the identity."""

    matrix: Any
    mass: Any = None

    @staticmethod
    def over_one_mass(pencils: Sequence[Pencil | None]) -> tuple[list[Any], Any] | None:
        """Their matrices for a common mass, and that mass. None unless all exist, and have one mass or none."""
        known = [x for x in pencils if x is not None]
        mass = next((x.mass for x in known if x.mass is not None), None)
        if len(known) < len(pencils) or any(x.mass is not None and (x.mass != mass).nnz for x in known):
            return None
        return [mass @ x.matrix if x.mass is None and mass is not None else x.matrix for x in known], mass

    @staticmethod
    def sum(weights: Sequence[complex], pencils: Sequence[Pencil | None]) -> Pencil | None:
        if (common := Pencil.over_one_mass(pencils)) is None:
            return None
        return Pencil(functools.reduce(operator.add, map(operator.mul, weights, common[0])), common[1])


class Operator(ExactConstants):
    """A ``size × size`` matrix that is applied to tall blocks ``(..., size, r)``.

    A subclass implements `action` and `adjoint`. It may offer `symbol`, `diagonal` or `sparse`, by which
    `Exponential` treats it exactly. Operators add, scale and compose with ``+``, ``*`` and ``@``.

    Args:
        size: the number of its rows and columns.
    """

    __array_ufunc__ = None
    batch: tuple[int, ...] = ()
    _defined_by_tensors = False  # Whether nothing but its tensors defines it, so that results may be cached.
    _changes_variables = False  # Whether it only undoes the scaling of a weighted tree.

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "_defined_by_tensors" not in vars(cls) and not vars(cls).keys().isdisjoint(("action", "bind", "multiply")):
            cls._defined_by_tensors = False

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = checks.integer(size, "size")
        self.cache = TensorCache()

    def action(self, like: Tensor) -> Action:
        """The product with whole blocks that resemble ``like``."""
        raise NotImplementedError

    def adjoint(self) -> Operator:
        """The conjugate transpose."""
        raise NotImplementedError

    def bind(self, like: Tensor, rows: Rows) -> Action:
        """The product with the local rows of such blocks. By default, processes trade rows for columns."""
        action = self.action(like)
        if not rows.distributed:
            return action
        return lambda block: rows.from_columns(action(rows.to_columns(block)), block.shape[-1])

    def _as_primitives(self, like: Tensor, rows: Rows) -> list[Primitive] | None:
        """Its structure on the local rows, if it has one that spares a product with `action`."""
        if self.size > LONGEST_MATRIX or self.batch or rows.distributed or not all(map(_ours, contents(self))):
            return None
        return self.derived(("pieces", like.dtype, like.device), lambda: of_matrix(self.dense(like.dtype, like.device)))

    def multiply(self, block: Any, rows: Rows | None = None) -> Tensor:
        block = checks.as_data(block, "block")
        return self.bind(block, rows or Rows.whole(self.size))(block)

    @precise
    def forward(self, block: Any) -> Tensor:
        """The product with a vector, a matrix or a batch of matrices."""
        block = checks.as_tensor(block, "block")
        is_vector = block.ndim == 1
        block = checks.as_matrix(block.unsqueeze(-1) if is_vector else block, "block")
        if block.shape[-2] != self.size:
            raise ValueError(f"block has {block.shape[-2]} rows; this operator takes {self.size}")
        return self.multiply(block).squeeze(-1) if is_vector else self.multiply(block)

    def dense(self, dtype: torch.dtype = torch.float64, device: torch.device | str | None = None) -> Tensor:
        return self.multiply(torch.eye(self.size, dtype=dtype, device=device))

    @property
    def hermitian(self) -> bool:
        """Whether it is known to equal its adjoint, now and under any change that training can make."""
        return False

    def symbol(self) -> Symbol | None:
        return None

    def diagonal(self) -> Tensor | None:
        return None

    def sparse(self) -> scipy.sparse.sparray | None:
        return None

    def _as_pencil(self) -> Pencil | None:
        matrix = self.sparse()
        return None if matrix is None else Pencil(matrix)

    def tensors(self) -> list[Tensor]:
        return [x for x in contents(self) if isinstance(x, Tensor)]

    def _defining_data(self) -> list[Any]:
        """All that defines it. A user's class may be defined by anything."""
        found = contents(self)
        return found if all(map(_ours, found)) else [*found, scope_token()]

    def _is_constant(self) -> bool:
        """Whether its action stays the same for as long as its tensors do, and carries no gradient."""
        return all(not has_derivative(x) if isinstance(x, Tensor) else _ours(x) for x in contents(self))

    def derived(self, key: Hashable, compute: Callable[[], T]) -> T:
        """``compute()``, remembered until this operator changes."""
        return self.cache.get(key, self._defining_data()[1:], compute)

    def _check_sizes(self) -> None:
        """Raise ValueError if data or a part has been replaced by one of another size."""

    def _require_size(self, name: str, size: int, expected: int) -> None:
        if size != expected:
            raise ValueError(f"{type(self).__name__}'s {name} has size {size}, not {expected}; build a new operator")

    def hold(self, name: str, tensor: Tensor) -> None:
        checks.check_finite(tensor, name)
        checks.register(self, name, tensor)

    def __add__(self, other: Operator) -> Operator:
        return Combination([1, 1], [self, other]) if isinstance(other, Operator) else NotImplemented

    def __sub__(self, other: Operator) -> Operator:
        return Combination([1, -1], [self, other]) if isinstance(other, Operator) else NotImplemented

    def __mul__(self, weight: complex) -> Operator:
        if not isinstance(weight, numbers.Complex):
            raise TypeError("an operator is scaled by a number; for a tensor, scale the term: weight * Linear(A, B)")
        return Combination([weight], [self])

    __rmul__ = __mul__

    def __neg__(self) -> Operator:
        return self * -1

    def __matmul__(self, other: Any) -> Any:
        return Chain([self, other]) if isinstance(other, Operator) else self(other)

    def extra_repr(self) -> str:
        return f"size={self.size}"


def _ours(item: Any) -> bool:
    return not isinstance(item, Operator) or item._defined_by_tensors


def plain_number(value: Any, name: str) -> float | complex:
    """A finite Python float, or a complex if it has an imaginary part."""
    number = complex(value)
    checks.real(abs(number), name)
    return number if number.imag else number.real


class _Compound(Operator):
    def __init__(self, parts: Sequence[Operator]) -> None:
        if len({part.size for part in parts}) != 1:
            raise ValueError(f"operators of sizes {[part.size for part in parts]} cannot be combined; make them equal")
        super().__init__(parts[0].size)
        self.held = nn.ModuleList(parts)

    @property
    def parts(self) -> list[Any]:
        return list(self.held)

    @property
    def batch(self) -> tuple[int, ...]:  # type: ignore[override]
        return max((part.batch for part in self.parts), key=len)

    def _check_sizes(self) -> None:
        for part in self.parts:
            self._require_size("part", part.size, self.size)

    def merge(self, values: list[Any], product: Callable[[Any, Any], Any] = operator.mul) -> Any:
        raise NotImplementedError

    def symbol(self) -> Symbol | None:
        symbols = [symbol for part in self.parts if (symbol := part.symbol()) is not None]
        if len(symbols) < len(self.parts) or len({symbol.grid for symbol in symbols}) > 1:
            return None
        return Symbol(symbols[0].grid, self.merge([symbol.values for symbol in symbols]))

    def diagonal(self) -> Tensor | None:
        diagonals = [part.diagonal() for part in self.parts]
        known = [checks.as_data(x, "diagonal") for x in diagonals if x is not None]
        return self.merge(known) if len(known) == len(diagonals) else None

    def sparse(self) -> scipy.sparse.sparray | None:
        matrices = [part.sparse() for part in self.parts]
        return None if any(x is None for x in matrices) else self.merge([x * 1.0 for x in matrices], operator.matmul)


class Combination(_Compound):
    """Σ weightₖ · partₖ."""

    _defined_by_tensors = True

    def __init__(self, weights: Sequence[Any], parts: Sequence[Operator]) -> None:
        super().__init__(parts)
        self._hold_constants("weights", checks.as_data([plain_number(x, "weight") for x in weights], "weights"))

    @property
    def _numbers(self) -> list[Any]:
        self._refuse_training("weights", "scale the term instead: weight * Linear(A, B)")
        return self._list_constants("weights")

    def merge(self, values: list[Any], product: Callable[[Any, Any], Any] = operator.mul) -> Any:
        return functools.reduce(operator.add, (w * x for w, x in zip(self._numbers, values, strict=True)))

    def bind(self, like: Tensor, rows: Rows) -> Action:
        if not like.is_complex() and any(isinstance(weight, complex) for weight in self._numbers):
            raise complex_on_real()
        actions, weights = [part.bind(like, rows) for part in self.parts], self._numbers

        def multiply(block: Tensor) -> Tensor:
            total = tall.scaled(actions[0](block), weights[0])
            for weight, action in zip(weights[1:], actions[1:], strict=True):
                total = tall.add_scaled(total, action(block), weight)
            return total

        return multiply

    def _as_primitives(self, like: Tensor, rows: Rows) -> list[Primitive] | None:
        found = [part._as_primitives(like, rows) for part in self.parts]
        # Each part exchanges its own halos, so that a process without the kernels sends the same messages.
        if any(x is None for x in found) or sum(any(map(crosses_processes, x or [])) for x in found) > 1:
            return None
        return [piece for weight, x in zip(self._numbers, found, strict=True) for piece in weighted(x or [], weight)]

    def _as_pencil(self) -> Pencil | None:
        with torch.no_grad():
            return Pencil.sum(self._numbers, [part._as_pencil() for part in self.parts])

    def adjoint(self) -> Operator:
        return Combination([weight.conjugate() for weight in self._numbers], [part.adjoint() for part in self.parts])

    @property
    def hermitian(self) -> bool:
        return all(isinstance(w, float) and part.hermitian for w, part in zip(self._numbers, self.parts, strict=True))


class Chain(_Compound):
    """The product of the parts, of which the last acts first."""

    _defined_by_tensors = True

    def merge(self, values: list[Any], product: Callable[[Any, Any], Any] = operator.mul) -> Any:
        return functools.reduce(product, values)

    def bind(self, like: Tensor, rows: Rows) -> Action:
        actions = [part.bind(like, rows) for part in reversed(self.parts)]
        return lambda block: functools.reduce(lambda result, action: action(result), actions, block)

    def _as_pencil(self) -> Pencil | None:
        first, rest = self.parts[0]._as_pencil(), [part.sparse() for part in self.parts[1:]]
        if first is None or any(x is None for x in rest):
            return None
        return first._replace(matrix=functools.reduce(operator.matmul, rest, first.matrix * 1.0))

    def adjoint(self) -> Operator:
        return Chain([part.adjoint() for part in reversed(self.parts)])
