"""Trial vectors with test vectors: what a term needs to restrict itself to one side of a state."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Protocol, Self

import torch
from torch import Tensor

from ..backends import tall
from ..backends.maps import Bound, BoundOperators, Diagonals
from ..backends.products import pairings
from ..backends.rows import Rows
from ..operators import Operator
from ..support.control.streams import Shared, share

_MOST_TABULATED = 2**15


class Side(Protocol):
    """One side of a state: 0 for the rows and 1 for the columns."""

    @property
    def side(self) -> int: ...

    @property
    def rows(self) -> Rows: ...

    @property
    def operators(self) -> BoundOperators: ...


class Projection:
    """A Petrov–Galerkin pair: trial ``vectors`` P, and the coordinates Z ↦ ``inverse_gram`` · testᴴ Z.

    In a `Basis` the coordinates of P are the identity. They are not once an operator has moved onto either set.
    ``origin`` is then the basis that the pair was made from.
    """

    device: torch.device = torch.device("cpu")

    def __init__(self, vectors: Tensor, test: Tensor | None, inverse_gram: Tensor, source: Side) -> None:
        self.vectors, self._test, self.inverse_gram = vectors, test, inverse_gram
        self.side, self.rows, self.operators = source.side, source.rows, source.operators
        self.origin: Projection | None = (source.origin or source) if isinstance(source, Projection) else None
        self.width, self.device = vectors.shape[-1], vectors.device
        self._cache: dict[Hashable, Tensor | Shared] = {}

    def _form_test(self) -> Tensor:
        raise NotImplementedError

    @property
    def test(self) -> Tensor:
        return self._form_test() if self._test is None else self._test

    @property
    def dual(self) -> Tensor:
        """The tall block Q with ``coordinates(Z) = Qᴴ Z``."""
        return self.remember("dual", lambda: tall.times(self.test, self.inverse_gram.mH))

    def remember(self, key: Hashable, compute: Callable[[], Tensor]) -> Tensor:
        """Return ``compute()``, which depends on these vectors and ``key`` alone. Consecutive substeps share many."""
        return self._keep(key, compute()) if (known := self._find(key)) is None else known

    def _find(self, key: Hashable) -> Tensor | None:
        if (value := self._cache.get(key)) is None and not torch.is_grad_enabled():
            value = self._cache.get((key, "no gradient"))
        return value.get() if type(value) is Shared else value  # type: ignore[return-value]

    def _keep(self, key: Hashable, value: Tensor) -> Tensor:
        """A value that was found without a gradient must not serve a later step that records one."""
        self._cache[key if torch.is_grad_enabled() else (key, "no gradient")] = share(value)
        return value

    def forget(self) -> None:
        """Drop what `remember` holds, once the operators may have changed."""
        self._cache.clear()

    def without_cache(self) -> Self:
        """A copy with an empty cache of its own, for operators that are used once."""
        other = copy.copy(self)
        other._cache = {}
        return other

    def coordinates(self, block: Tensor) -> Tensor:
        """Map ``(..., m, k)`` to ``(..., r, k)``, in one pass and one reduction."""
        return tall.multiply(self.inverse_gram, self._pair(block))

    def _pair(self, block: Tensor) -> Tensor:
        return self.rows.sum(tall.inner(self.test, block))

    def restrict(self, operator: Operator | None) -> Tensor | None:
        """The coordinates of ``operator`` · P, an r × r matrix. None stands for the identity."""
        if operator is None:
            return self.remember(None, lambda: self.coordinates(self.vectors)) if self.origin else None

        if (known := self._find(operator)) is None:
            self.precompute([operator])
        return self._find(operator) if known is None else known

    def restrict_on_right(self, operator: Operator | None) -> Tensor | None:
        """The transpose of `restrict`, by which ``operator`` acts from the right."""
        small = self.restrict(operator)
        return None if small is None else small.mT

    def precompute(self, operators: Iterable[Operator]) -> None:
        """Prepare calls of `restrict`, which then share one pass over the vectors, and one reduction."""
        if not (missing := [x for x in dict.fromkeys(operators) if x not in self._cache and self._find(x) is None]):
            return
        bound = [self.operators.get(x, self.vectors, self.rows) for x in missing]
        if self._test is None:
            smalls: Sequence[Tensor] = [self.coordinates(x.action(self.vectors)) for x in bound]
        else:
            smalls = self._restrict_all(bound).unbind(-3)
        for operator, small in zip(missing, smalls, strict=True):
            self._keep(operator, small)

    def _restrict_all(self, lefts: Sequence[Bound | Diagonals]) -> Tensor:
        if not self.rows.distributed:
            return pairings(self.test, lefts, self.vectors, self.inverse_gram)
        return self.inverse_gram[..., None, :, :] @ self.rows.sum(pairings(self.test, lefts, self.vectors))

    def restrict_diagonals(self, diagonals: Tensor) -> Tensor:
        """The coordinates of diag(dₖ) · P for diagonals ``(..., k, m)``, as ``(..., k, r, r)``."""
        return self._restrict_all([Diagonals(diagonals)])

    def restrict_diagonals_often(self, diagonals: Tensor) -> Tensor:
        """`restrict_diagonals` for many calls. On a small basis it is one product with a table."""
        if self.rows.distributed or self.vectors.shape[-2] * self.width**2 > _MOST_TABULATED:
            return self.restrict_diagonals(diagonals)
        table = self.remember("row products", lambda: tall.row_products(self.dual.conj(), self.vectors))
        return tall.multiply(diagonals, table).unflatten(-1, (-1, self.width))

    def coordinates_often(self, block: Tensor) -> Tensor:
        """`coordinates` for many calls. On a small basis it is one product."""
        if self._test is None or self.rows.distributed or self.vectors.shape[-2] * self.width**2 > _MOST_TABULATED:
            return self.coordinates(block)
        return tall.multiply(self.remember("dual rows", lambda: self.dual.mH), block)

    def apply(self, operator: Operator, block: Tensor) -> Tensor:
        """Return ``operator`` · ``block`` for a tall block on this side."""
        return self.operators.get(operator, block, self.rows).action(block)

    def tested_by(self, test: Tensor, inverse_gram: Tensor | None = None) -> Projection:
        """The same vectors, with ``inverse_gram`` · ``test``ᴴ Z as the coordinates of Z."""
        small = tall.identity(test.shape[-1], test) if inverse_gram is None else inverse_gram
        return Projection(self.vectors, test, small, self)

    def with_operators(self, before: Operator | None, after: Operator | None) -> Projection:
        """The pair that restricts a term T as this one restricts ``after`` · T · ``before``."""
        if before is None and after is None:
            return self
        vectors, test = self.vectors, self.test
        if before is not None:
            vectors = self.remember(("trial", before), lambda: self.apply(before, self.vectors).contiguous())
        if after is not None:
            test = self.remember(("test", after), lambda: self.apply(after.adjoint(), self.test))
        return Projection(vectors, test, self.inverse_gram, self)

    def tensors(self) -> list[Tensor]:
        """All the tensors that it holds, which a CUDA stream must know of before it uses them."""
        cached = (x.value if isinstance(x, Shared) else x for x in list(self._cache.values()))
        return [x for x in (self.vectors, self.inverse_gram, self._test, *cached) if x is not None]
