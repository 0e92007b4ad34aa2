"""A basis and its coordinates: the one place where the three projections differ."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..backends import tall
from ..backends.buffers import needs_grad
from ..backends.maps import BoundOperators
from ..backends.rows import Rows
from ..orthogonalize import conditioning
from ..orthogonalize.conditioning import Gram
from ..orthogonalize.factorize import factorize
from ..orthogonalize.gradient import with_subspace_gradient
from ..orthogonalize.padding import directions
from ..sketches import Sketch
from ..support import checks, linalg
from ..support.control.reads import read
from ..support.errors import Breakdown
from .metric import Metric
from .projection import Projection


@dataclass(eq=False)
class Space:
    """One side of the factorization (0: rows, 1: columns), and how bases are made on it.

    An oblique projection preserves the products with the columns of ``conserved``, as the orthogonal
    one does by itself once they lie in the basis. ``metric`` is the inner product, if not the Euclidean one.
    ``operators`` keeps the operators that a run applies on this side.
    """

    side: int
    rows: Rows
    sketch: Sketch | None = None
    method: str = "auto"
    oblique: bool = False
    conserved: Tensor | None = None
    metric: Metric | None = None
    operators: BoundOperators = field(default_factory=BoundOperators)

    def weighted(self, block: Tensor) -> Tensor:
        """W · block, for the inner product xᴴ W y."""
        return block if self.metric is None else self.metric.multiply(block, self.rows)

    def scale_by_metric(self, block: Tensor, power: float = -0.5) -> Tensor:
        """Scale the rows by a ``power`` of the diagonal of W. The default takes unit entries to unit weighted ones."""
        return block if self.metric is None else self.metric.scaled(block, self.rows, power)

    def gram(self, block: Tensor) -> Tensor:
        return self.rows.sum(tall.inner(self.weighted(block), block))

    def find_gram(self, block: Tensor) -> Gram:
        return conditioning.find_gram(block, self.rows) if self.metric is None else Gram(self.gram(block))

    def factor(self, block: Tensor, columnwise: bool = False) -> tuple[Basis, Tensor]:
        """A basis P with as many columns as ``block`` has (or as there are rows), and R with block = P R."""
        block = self.scale_by_metric(block, 0.5)
        if block.shape[-1] > self.rows.total:
            every = self.rows.take(tall.identity(self.rows.total, block))
            return self._basis(every.expand(*block.shape[:-2], -1, -1).contiguous(), self.rows.gather(block))
        factors = factorize(block, self.rows, self.sketch, self.method, columnwise=columnwise)
        vectors, coefficients = with_subspace_gradient(block, factors) if needs_grad(block) else factors[:2]
        return self._basis(vectors, coefficients, factors.gram)

    def _basis(self, vectors: Tensor, coefficients: Tensor, gram: Gram | None = None) -> tuple[Basis, Tensor]:
        """From the factors of a block that was scaled for the inner product."""
        if self.metric is None:
            return Basis(vectors, self, gram), coefficients
        basis = Basis(self.scale_by_metric(vectors), self)
        if conditioning.acceptable(basis._gram):
            return basis, coefficients
        inverse = tall.invert_triangular(basis.gram_cholesky)
        return Basis(tall.times(basis.vectors, inverse), self), basis.gram_cholesky @ coefficients

    def span(self, *blocks: Tensor, follows_last: bool = False) -> Basis:
        """A basis of the joint range of ``blocks``, each of which counts at its own scale. Not padded.

        If it ``follows_last``, a direction that several blocks share takes its derivative from the last. An augmented
        basis needs that where a substep has left a direction as it was.
        """
        yielding = sum(block.shape[-1] for block in blocks[:-1]) if follows_last else 0
        scaled = [self.scale_by_metric(block, 0.5) for block in blocks]
        joined = tall.join(*[tall.scaled(block, tall.find_reciprocals(block, self.rows)) for block in scaled])
        if joined.shape[-1] > self.rows.total:
            return self.factor(joined)[0]
        factors = factorize(joined, self.rows, self.sketch, self.method, pads=False)
        vectors = with_subspace_gradient(joined, factors, yielding)[0] if needs_grad(joined) else factors.basis
        return self._basis(vectors, factors.coefficients, factors.gram)[0]

    def as_basis(self, block: Tensor) -> tuple[Basis, Tensor | None]:
        """As `factor`, but a block that is a good basis already is taken as it is, with no R."""
        if block.shape[-1] <= self.rows.total:
            block = block.resolve_conj().contiguous()
            gram = self.find_gram(block.detach())
            if conditioning.acceptable(gram):
                return Basis(block, self, None if needs_grad(block) else gram), None
        return self.factor(block, columnwise=True)


class Basis(Projection):
    """A well-conditioned tall block P, and the projection onto its span.

    ``coordinates(Z)`` is (testᴴP)⁻¹ testᴴZ. The orthogonal projection has test = P, and classical DLRA is its case
    PᴴP = I. The oblique projection has test = ΘᵀΘP. With an inner product W of diagonal D, the two tests are W P and
    W D^(-1/2) ΘᵀΘ D^(1/2) P.

    The library makes bases, and hands them to `Field.restrict_factor`. `coordinates` costs O(m r) for each column.

    Args:
        vectors: P, of shape ``(..., m, r)``.
        space: the side of the state, with its sketch and its inner product.
        gram: what is known of PᴴP.
    """

    # The core and the right basis of the last state that was measured, and what was found.
    measured: tuple[Tensor, Basis, Any] | None = None

    def __init__(self, vectors: Tensor, space: Space, gram: Gram | None = None) -> None:
        test: Tensor | None = vectors
        if space.metric is not None:
            test = space.weighted(vectors)
            gram = gram or Gram(space.rows.sum(tall.inner(test, vectors)))
        self._gram = gram = gram or space.find_gram(vectors)
        self.space, self.gram, self._sketched, paired, inverse = space, gram.matrix, None, gram.matrix, gram.inverse
        sketch = space.sketch if space.oblique else None
        if sketch is not None:
            embedded = sketch.embed(space.scale_by_metric(vectors, 0.5))
            if space.metric is None:  # The test vectors are formed only if a term needs them.
                test, self._sketched, paired = None, embedded, embedded.mH @ embedded
            else:
                test = space.weighted(space.scale_by_metric(sketch.adjoint(embedded)))
                paired = space.rows.sum(tall.inner(test, vectors))
            _check_embedded(paired)
        if inverse is None or sketch is not None:
            inverse = torch.linalg.inv_ex(paired).inverse
        super().__init__(vectors, test, inverse, space)
        if sketch is not None and space.conserved is not None:
            self._conserve(space.conserved)

    def _conserve(self, functionals: Tensor) -> None:
        """Correct the dual basis so that uᴴ·P·coordinates(Z) = uᴴZ for each functional u."""
        dual = tall.times(self.test, self.inverse_gram.mH)
        seen = self.rows.sum(tall.inner(self.vectors, functionals))
        self._test = dual + (functionals - dual @ seen) @ linalg.pinv(seen, atol=1e-6)
        self._sketched, self.inverse_gram = None, tall.identity(self.width, dual)

    def _form_test(self) -> Tensor:
        return self.remember("test", partial(self.space.sketch.adjoint, self._sketched))  # type: ignore[union-attr]

    def _pair(self, block: Tensor) -> Tensor:
        if self._test is None and self._sketched is not None and self.space.sketch is not None:
            return self._sketched.mH @ self.space.sketch.embed(block)
        return self.rows.sum(tall.inner(self.test, block))

    @property
    def gram_cholesky(self) -> Tensor:
        """The upper triangular U with UᴴU = ``gram``, so that P U⁻¹ is orthonormal in the state's inner product."""
        if self._gram.cholesky is not None:
            return self._gram.cholesky
        return self.remember("gram_cholesky", lambda: torch.linalg.cholesky_ex(self.gram, upper=True).L)

    @property
    def cholesky(self) -> Tensor:
        """The upper triangular U with PᴴP = UᴴU, whatever weights the state has."""
        if self.space.metric is None:
            return self.gram_cholesky
        plain = Space(self.side, self.rows)
        return self.remember("cholesky", lambda: torch.linalg.cholesky_ex(plain.gram(self.vectors), upper=True).L)

    def with_space(self, space: Space) -> Basis:
        """The same vectors with the sketch of ``space``."""
        if space.sketch is self.space.sketch and space.operators is self.space.operators:
            return self
        if space.oblique and space.sketch is not self.space.sketch:
            return Basis(self.vectors, space, self._gram)
        other = type(self).__new__(type(self))
        vars(other).update(vars(self), space=space)
        return other

    def widened(self, count: int) -> Basis:
        """A basis with ``count`` more columns: fixed directions, as for padding."""
        basis, target = self, min(self.width + count, self.rows.total)
        for attempt in range(self.rows.total):
            if basis.width >= target:
                break
            extra = directions(self.rows, target - basis.width, self.vectors, attempt)
            basis = self.space.span(basis.vectors, self.space.scale_by_metric(extra))
        return basis

    def tensors(self) -> list[Tensor]:
        return [*super().tensors(), self.gram, *([] if self._sketched is None else [self._sketched])]


def _check_embedded(metric: Tensor) -> None:
    floor = torch.finfo(metric.dtype).eps ** 0.75

    size, inverse_size = (torch.linalg.matrix_norm(x) for x in (metric, torch.linalg.inv_ex(metric).inverse))
    if not checks.has_values(metric) or ((size * inverse_size * floor < 1).all()):
        return
    values = linalg.singular_values(*read(metric))
    if (lost := values[..., -1] <= values[..., 0] * floor).any():
        cause = "the sketch maps a direction of the basis to zero, so the oblique projection does not exist"
        raise Breakdown(cause, "Use projection='orthogonal', a larger sketch_size or another seed.", lost)
