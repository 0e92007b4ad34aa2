"""Trial vectors with test vectors: what a term needs to restrict itself to one side of a state."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable
from typing import Protocol, Self

import torch
from torch import Tensor

from ..backends import buffers, tall
from ..backends.products import BoundOperators, joint_pairings, pairings
from ..backends.rows import Rows
from ..operators import Operator
from ..support.control.streams import Shared, share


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
        if key not in self._cache and not torch.is_grad_enabled():
            key = key, "no gradient"  # Such a value must not serve a later step that records a gradient.
        if key not in self._cache:
            self._cache[key] = share(compute())
        value = self._cache[key]
        return value.get() if type(value) is Shared else value  # type: ignore[return-value]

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
        return self.inverse_gram @ self._pair(block)

    def _pair(self, block: Tensor) -> Tensor:
        return self.rows.sum(tall.inner(self.test, block))

    def restrict(self, operator: Operator | None) -> Tensor | None:
        """The coordinates of ``operator`` · P, an r × r matrix. None stands for the identity."""
        if operator is None:
            return self.remember(None, lambda: self.coordinates(self.vectors)) if self.origin else None

        def compute() -> Tensor:
            bound = self.operators.get(operator, self.vectors, self.rows)
            if self._test is None:
                return self.coordinates(bound.action(self.vectors))
            return self._from_pairing(bound.hermitian, self.rows.sum(pairings(self._test, bound, self.vectors)))

        return self.remember(operator, compute)

    def _from_pairing(self, hermitian: bool, paired: Tensor) -> Tensor:
        # On a fine grid, rounding in A·P is large enough to hide the symmetry from an eigensolver.
        return self.inverse_gram @ ((paired + paired.mH) / 2 if hermitian and self._test is self.vectors else paired)

    def precompute(self, operators: Iterable[Operator]) -> None:
        """Prepare calls of `restrict`, which on a large block share one pass over the vectors, and one reduction."""
        if self._test is None or self.rows.total * self.width < buffers.TALL_ENTRIES:
            return
        keys = {x: x if torch.is_grad_enabled() else (x, "no gradient") for x in operators if x not in self._cache}
        wanted = [self.operators.get(x, self.vectors, self.rows) for x, key in keys.items() if key not in self._cache]
        found = joint_pairings(self._test, wanted, self.vectors)
        if self.rows.distributed and (known := [x for x in wanted if x.pieces is not None]):
            # A process that does without the kernels must send the same messages.
            parts = [found[x.operator] if x.operator in found else pairings(self._test, x, self.vectors) for x in known]
            found = dict(zip((x.operator for x in known), self.rows.sum(torch.stack(parts)), strict=True))
        for operator, paired in found.items():
            self._cache[keys[operator]] = share(self._from_pairing(operator.hermitian, paired))

    def restrict_diagonals(self, diagonals: Tensor) -> Tensor:
        """The coordinates of diag(dₖ) · P for diagonals ``(..., k, m)``, as ``(..., k, r, r)``."""
        paired = self.rows.sum(pairings(self.test, diagonals, self.vectors))
        return self.inverse_gram[..., None, :, :] @ paired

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
