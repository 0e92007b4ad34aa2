"""What all operators share, and their sums and products."""

from __future__ import annotations

import functools
import numbers
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import scipy.sparse
import torch
from torch import Tensor, nn

from ..blocks import tall
from ..blocks.pieces import LONGEST_MATRIX, Piece, of_matrix, weighted
from ..blocks.placement import complex_on_real
from ..blocks.rows import Rows
from ..support import checks
from ..support.derived import Derived

Action = Callable[[Tensor], Tensor]
T = TypeVar("T")


class Symbol(NamedTuple):
    """The eigenvalues of an operator that the FFT over ``grid`` diagonalizes, broadcastable to the grid."""

    grid: tuple[int, ...]
    values: Tensor


class Operator(nn.Module):
    """A ``size × size`` matrix that is applied to tall blocks ``(..., size, r)``.

    A subclass implements `action` and `adjoint`. It may offer `symbol`, `diagonal` or `sparse`, by which
    `Exponential` treats it exactly. Operators add, scale and compose with ``+``, ``*`` and ``@``.
    """

    __array_ufunc__ = None
    batch: tuple[int, ...] = ()

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = checks.integer(size, "size")
        self.cache = Derived()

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

    def pieces(self, like: Tensor, rows: Rows) -> list[Piece] | None:
        """Its structure on the local rows, if it has one that spares a product with `action`."""
        if self.size > LONGEST_MATRIX or self.batch or rows.distributed or not self.own:
            return None
        return self.derived(("pieces", like.dtype, like.device), lambda: of_matrix(self.dense(like.dtype, like.device)))

    @property
    def own(self) -> bool:
        """Whether it is made of the library's classes alone, whose tensors are all that defines them."""
        return all(type(x).__module__.startswith(("torch_sdlra.", "torch.nn.")) for x in self.modules())

    def multiply(self, block: Tensor, rows: Rows | None = None) -> Tensor:
        return self.bind(block, rows or Rows.whole(self.size))(block)

    def forward(self, block: Any) -> Tensor:
        """The product with a vector, a matrix or a batch of matrices."""
        block = checks.as_tensor(block, "block")
        if block.ndim == 1:
            return self(block[:, None])[..., 0]
        block = checks.as_matrix(block, "block")
        if block.shape[-2] != self.size:
            raise ValueError(f"block has {block.shape[-2]} rows; this operator takes {self.size}")
        return self.multiply(block)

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

    def tensors(self) -> list[Tensor]:
        return [*self.parameters(), *self.buffers()]

    def derived(self, key: Hashable, compute: Callable[[], T]) -> T:
        """``compute()``, remembered until this operator's data changes."""
        return self.cache.get(key, self.tensors(), compute)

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
        self.held, self.parts = nn.ModuleList(parts), list(parts)
        self.batch = max((part.batch for part in parts), key=len)

    def merge(self, values: list[Any], product: Callable[[Any, Any], Any] = operator.mul) -> Any:
        raise NotImplementedError

    def symbol(self) -> Symbol | None:
        symbols = [symbol for part in self.parts if (symbol := part.symbol()) is not None]
        if len(symbols) < len(self.parts) or len({symbol.grid for symbol in symbols}) > 1:
            return None
        return Symbol(symbols[0].grid, self.merge([symbol.values for symbol in symbols]))

    def diagonal(self) -> Tensor | None:
        diagonals = [part.diagonal() for part in self.parts]
        return None if any(x is None for x in diagonals) else self.merge(diagonals)

    def sparse(self) -> scipy.sparse.sparray | None:
        matrices = [part.sparse() for part in self.parts]
        return None if any(x is None for x in matrices) else self.merge(matrices, operator.matmul)


class Combination(_Compound):
    """Σ weightₖ · partₖ."""

    def __init__(self, weights: Sequence[Any], parts: Sequence[Operator]) -> None:
        super().__init__(parts)
        self.weights = [plain_number(weight, "weight") for weight in weights]

    def merge(self, values: list[Any], product: Callable[[Any, Any], Any] = operator.mul) -> Any:
        return functools.reduce(operator.add, (w * x for w, x in zip(self.weights, values, strict=True)))

    def bind(self, like: Tensor, rows: Rows) -> Action:
        if not like.is_complex() and any(isinstance(weight, complex) for weight in self.weights):
            raise complex_on_real()
        actions = [part.bind(like, rows) for part in self.parts]

        def multiply(block: Tensor) -> Tensor:
            total = tall.scaled(actions[0](block), self.weights[0])
            for weight, action in zip(self.weights[1:], actions[1:], strict=True):
                total = tall.add_scaled(total, action(block), weight)
            return total

        return multiply

    def pieces(self, like: Tensor, rows: Rows) -> list[Piece] | None:
        found = [part.pieces(like, rows) for part in self.parts]
        if any(x is None for x in found):
            return None
        return [piece for weight, x in zip(self.weights, found, strict=True) for piece in weighted(x or [], weight)]

    def adjoint(self) -> Operator:
        return Combination([weight.conjugate() for weight in self.weights], [part.adjoint() for part in self.parts])

    @property
    def hermitian(self) -> bool:
        return all(isinstance(w, float) and part.hermitian for w, part in zip(self.weights, self.parts, strict=True))


class Chain(_Compound):
    """The product of the parts, of which the last acts first."""

    def merge(self, values: list[Any], product: Callable[[Any, Any], Any] = operator.mul) -> Any:
        return functools.reduce(product, values)

    def bind(self, like: Tensor, rows: Rows) -> Action:
        actions = [part.bind(like, rows) for part in reversed(self.parts)]
        return lambda block: functools.reduce(lambda result, action: action(result), actions, block)

    def adjoint(self) -> Operator:
        return Chain([part.adjoint() for part in reversed(self.parts)])
