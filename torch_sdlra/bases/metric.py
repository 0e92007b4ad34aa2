"""The inner product of one side of a state: quadrature weights, or a mass matrix."""

from typing import Any

import torch
from torch import Tensor

from ..backends import tall
from ..backends.rows import Rows
from ..operators import Dense, Diagonal, Inverse, Operator, Sparse
from ..support import checks, linalg
from ..support.autodiff.first_order import has_derivative
from ..support.cache import TensorCache
from ..support.memory import require_memory

_cache = TensorCache(256)


class Metric:
    """⟨x, y⟩ = xᴴ W y. W is diag(``values``), or the sparse matrix with those values at ``pattern``.

    Every process holds all of it, and it suits blocks of any dtype and device.
    """

    def __init__(self, values: Tensor, pattern: Tensor | None = None) -> None:
        self.values, self.pattern = values, pattern

    @classmethod
    def checked(cls, weights: Any, size: int, name: str) -> "Metric | None":
        if weights is None:
            return None
        tensor = checks.as_data(weights, name)
        if tensor.shape not in ((size,), (size, size)):
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}; it must be ({size},) or ({size}, {size})")
        if tensor.is_complex() or has_derivative(tensor):
            raise ValueError(f"{name} must be real and constant: the inner product cannot be trained")
        checks.check_finite(tensor, name)
        if tensor.ndim == 1:
            if not (tensor > 0).all():
                raise ValueError(f"{name} must be positive, but has the entry {tensor.min():.3g}; drop such points")
            return cls(checks.strided(tensor).clone())
        operator = Sparse(tensor)
        if not linalg.positive_definite(operator.sparse().astype(float), torch.finfo(tensor.dtype).eps):
            raise ValueError(f"{name} must be a symmetric positive definite matrix, such as a mass matrix")
        return cls(operator.values, operator.indices)

    def tensor(self, size: int) -> Tensor:
        """The vector, or the sparse matrix."""
        return self.values if self.pattern is None else checks.sparse_matrix(self.pattern, self.values, (size, size))

    def same(self, other: "Metric") -> bool:
        pairs = (self.values, other.values), (self.pattern, other.pattern)
        return all(a is b or (a is not None and b is not None and torch.equal(a, b.to(a))) for a, b in pairs)

    def _derived(self, name: str, rows: Rows, like: Tensor, compute: Any) -> Any:
        key, real = (name, id(self.values), rows, like.dtype, like.device), like.dtype.to_real()
        return _cache.get(key, [self.values, self.pattern], lambda: compute(self.values.real.to(like.device, real)))

    def _operator(self, rows: Rows, like: Tensor) -> Sparse:
        def build(values: Tensor) -> Sparse:
            assert self.pattern is not None
            return Sparse(checks.sparse_matrix(self.pattern.to(like.device), values, (rows.total, rows.total)))

        return self._derived("operator", rows, like, build)

    def _diagonal(self, rows: Rows, like: Tensor, power: float) -> Tensor:
        def compute(values: Tensor) -> Tensor:
            if self.pattern is not None:  # A coalesced matrix lists its diagonal in order.
                values = values[(self.pattern[0] == self.pattern[1]).to(values.device)]
            return rows.take(values[:, None]) ** power

        return self._derived(f"power {power}", rows, like, compute)

    def roots(self, size: int, like: Tensor) -> tuple[Operator, Operator]:
        """R with Rᴴ R = W, and its inverse. For a mass matrix they are dense."""

        def compute(values: Tensor) -> tuple[Operator, Operator]:
            if self.pattern is None:
                root, inverse = Diagonal(values.sqrt()), Diagonal(values.rsqrt())
            else:
                require_memory(4 * size**2, values.dtype, values.device, "the root of a mass matrix", "Lump it.")
                matrix = checks.sparse_matrix(self.pattern.to(like.device), values, (size, size)).to_dense()
                upper = torch.linalg.cholesky(matrix, upper=True)
                undone = torch.linalg.solve_triangular(upper, tall.identity(size, upper), upper=True)
                root, inverse = Dense(upper.contiguous()), Dense(undone.contiguous())  # type: ignore[assignment]
            inverse._changes_variables = True
            return root, inverse

        return self._derived("roots", Rows.whole(size), like, compute)

    def multiply(self, block: Tensor, rows: Rows) -> Tensor:
        if self.pattern is None:
            return tall.scaled(block, self._diagonal(rows, block, 1))
        return self._operator(rows, block).multiply(block, rows).contiguous()

    def solve(self, block: Tensor, rows: Rows) -> Tensor:
        if self.pattern is None:
            return tall.scaled(block, self._diagonal(rows, block, -1))
        inverse = self._derived("inverse", rows, block, lambda _: Inverse(self._operator(rows, block)))
        return inverse.multiply(block, rows).contiguous()

    def scaled(self, block: Tensor, rows: Rows, power: float) -> Tensor:
        """With the rows scaled by a power of W's diagonal. Its root makes a mass matrix well conditioned."""
        return tall.scaled(block, self._diagonal(rows, block, power))


Metrics = tuple[Metric | None, Metric | None]


def are_same(first: Metric | None, second: Metric | None) -> bool:
    return first is second if first is None or second is None else first.same(second)


def checked_pair(weights: Any, shape: tuple[int, int]) -> Metrics:
    if weights is None:
        return None, None
    if not isinstance(weights, tuple | list) or len(weights) != 2:
        raise ValueError("weights must be a pair (w, u) for the rows and the columns; use None for a side without")
    return Metric.checked(weights[0], shape[0], "weights[0]"), Metric.checked(weights[1], shape[1], "weights[1]")
