"""A basis and its coordinates: the one place where the three projections differ."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..blocks import tall
from ..blocks.buffers import recording
from ..blocks.products import Bound, Diagonals, joint_pairings, pairings
from ..blocks.rows import Rows
from ..operators import Operator
from ..orthogonalize import conditioning
from ..orthogonalize.factorize import factorize
from ..orthogonalize.gradient import with_subspace_gradient
from ..orthogonalize.padding import directions
from ..sketches import Sketch
from ..support import ahead, checks, linalg
from ..support.errors import Breakdown
from ..support.streams import Shared
from .metric import Metric


@dataclass(frozen=True, eq=False)
class Space:
    """One side of the factorization (0: rows, 1: columns), and how bases are made on it.

    An oblique projection preserves the products with the columns of ``conserved``, as the orthogonal
    one does by itself once they lie in the basis. ``metric`` is the inner product, if not the Euclidean one.
    """

    side: int
    rows: Rows
    sketch: Sketch | None = None
    method: str = "auto"
    oblique: bool = False
    conserved: Tensor | None = None
    metric: Metric | None = None

    def weighted(self, block: Tensor) -> Tensor:
        """W · block, for the inner product xᴴ W y."""
        return block if self.metric is None else self.metric.multiply(block, self.rows)

    def spread(self, block: Tensor, power: float = -0.5) -> Tensor:
        """A block of unit scale as one of unit scale in the inner product; with ``power=0.5``, the reverse."""
        return block if self.metric is None else self.metric.scaled(block, self.rows, power)

    def gram(self, block: Tensor) -> Tensor:
        return self.rows.sum(tall.inner(self.weighted(block), block))

    def factor(self, block: Tensor, columnwise: bool = False) -> tuple[Basis, Tensor]:
        """A basis P with as many columns as ``block`` has (or as there are rows), and R with block = P R."""
        block = self.spread(block, 0.5)
        if block.shape[-1] > self.rows.total:
            every = self.rows.take(tall.identity(self.rows.total, block))
            return self._basis(every.expand(*block.shape[:-2], -1, -1).contiguous(), self.rows.gather(block))
        factors = factorize(block, self.rows, self.sketch, self.method, columnwise=columnwise)
        vectors, coefficients = with_subspace_gradient(block, factors) if recording(block) else factors[:2]
        return self._basis(vectors, coefficients, factors.gram)

    def _basis(self, vectors: Tensor, coefficients: Tensor, gram: Tensor | None = None) -> tuple[Basis, Tensor]:
        """From the factors of a block that was scaled for the inner product."""
        if self.metric is None:
            return Basis(vectors, self, gram), coefficients
        basis = Basis(self.spread(vectors), self)
        if conditioning.acceptable(basis.gram):
            return basis, coefficients
        inverse = torch.linalg.solve_triangular(basis.upper, tall.identity(basis.width, vectors), upper=True)
        return Basis(tall.times(basis.vectors, inverse), self), basis.upper @ coefficients

    def span(self, *blocks: Tensor) -> Basis:
        """A basis of the joint range of ``blocks``, each of which counts at its own scale. Not padded."""
        blocks = tuple(self.spread(block, 0.5) for block in blocks)
        joined = tall.join(*(tall.scaled(block, 1 / tall.lengths(block, self.rows)) for block in blocks))
        if joined.shape[-1] > self.rows.total:
            return self.factor(joined)[0]
        factors = factorize(joined, self.rows, self.sketch, self.method).unpadded()
        vectors = with_subspace_gradient(joined, factors)[0] if recording(joined) else factors.basis
        return self._basis(vectors, factors.coefficients)[0]

    def adopt(self, block: Tensor) -> tuple[Basis, Tensor | None]:
        """As `factor`, but a block that is a good basis already is taken as it is, with no R."""
        if block.shape[-1] <= self.rows.total:
            block = block.resolve_conj().contiguous()
            gram = self.gram(block.detach())
            if conditioning.acceptable(gram):
                return Basis(block, self, None if recording(block) else gram), None
        return self.factor(block, columnwise=True)


class Basis:
    """A well-conditioned tall block P, and the projection onto its span.

    ``coordinates(Z)`` is ``mix · testᴴ Z``. The orthogonal projection has test = P and mix = (PᴴP)⁻¹;
    classical DLRA is its case PᴴP = I. The oblique one has test = ΘᵀΘP and mix = ((ΘP)ᴴΘP)⁻¹.
    With an inner product W of diagonal D, the tests are W P and W D^(-1/2) ΘᵀΘ D^(1/2) P, and mix = (testᴴP)⁻¹.
    """

    def __init__(self, vectors: Tensor, space: Space, gram: Tensor | None = None) -> None:
        self.vectors, self.space, self.rows, self.side = vectors, space, space.rows, space.side
        self._test: Tensor | None = space.weighted(vectors)
        self.gram = space.rows.sum(tall.inner(self._test, vectors)) if gram is None else gram
        self._memo: dict[Hashable, Shared] = {}
        self._sketched: Tensor | None = None
        self._origin: Basis | None = None
        paired, sketch = self.gram, space.sketch if space.oblique else None
        if sketch is not None and space.metric is None:
            self._test, self._sketched = None, sketch.embed(vectors)
            paired = self._sketched.mH @ self._sketched
        elif sketch is not None:
            self._test = space.weighted(space.spread(sketch.adjoint(sketch.embed(space.spread(vectors, 0.5)))))
            paired = space.rows.sum(tall.inner(self._test, vectors))
        if sketch is not None:
            _check_embedded(paired)
        self._paired = paired
        self._mix: Tensor | None = None
        if paired.is_cuda or recording(paired):  # It must not be made later on another stream, or in another mode.
            self._mix = self.mix
        if sketch is not None and space.conserved is not None:
            self._conserve(space.conserved)

    def _conserve(self, functionals: Tensor) -> None:
        """Correct the dual basis so that uᴴ·P·coordinates(Z) = uᴴZ for each functional u."""
        dual = tall.times(self.test, self.mix.mH)
        seen = self.rows.sum(tall.inner(self.vectors, functionals))
        self._test = dual + (functionals - dual @ seen) @ linalg.pinv(seen, atol=1e-6)
        self._sketched, self._mix = None, tall.identity(self.width, dual)

    @property
    def mix(self) -> Tensor:
        if self._mix is None:
            self._mix = torch.linalg.inv_ex(self._paired).inverse
        return self._mix

    @property
    def width(self) -> int:
        return self.vectors.shape[-1]

    @property
    def device(self) -> torch.device:
        return self.vectors.device

    @property
    def tested(self) -> bool:
        """Whether `tested_by` made it, so that its coordinates are no projection."""
        return self._origin is not None

    @property
    def untested(self) -> Basis:
        return self._origin or self

    @property
    def test(self) -> Tensor:
        if self._test is not None:
            return self._test
        sketch, sketched = self.space.sketch, self._sketched
        assert sketch is not None and sketched is not None
        return self.remember("test", lambda: sketch.adjoint(sketched))

    @property
    def dual(self) -> Tensor:
        """The tall block Q with ``coordinates(Z) = Qᴴ Z``."""
        return self.remember("dual", lambda: tall.times(self.test, self.mix.mH))

    @property
    def upper(self) -> Tensor:
        """The upper triangular U with UᴴU = ``gram``, so that P U⁻¹ is orthonormal in the state's inner product."""
        return self.remember("upper", lambda: torch.linalg.cholesky_ex(self.gram, upper=True).L)

    @property
    def cholesky(self) -> Tensor:
        """The upper triangular U with PᴴP = UᴴU, whatever weights the state has."""
        if self.space.metric is None:
            return self.upper
        plain = Space(self.side, self.rows)
        return self.remember("cholesky", lambda: torch.linalg.cholesky_ex(plain.gram(self.vectors), upper=True).L)

    def remember(self, key: Hashable, compute: Callable[[], Tensor]) -> Tensor:
        """A value that depends on this basis and ``key`` alone. Consecutive substeps share many."""
        slot = self._slot(key)
        if slot not in self._memo:
            self._memo[slot] = Shared(compute())
        return self._memo[slot].get()

    def _slot(self, key: Hashable) -> Hashable:
        """What a check has computed without a gradient must not serve the step, which records one."""
        return key if key in self._memo or torch.is_grad_enabled() else (key, "no gradient")

    def forget(self) -> None:
        """Drop what `remember` holds, once the operators may have changed."""
        self._memo.clear()

    def coordinates(self, block: Tensor) -> Tensor:
        """``(..., m, k)`` to ``(..., r, k)``. One pass and one reduction."""
        return self.mix @ self._pair(block)

    def _pair(self, block: Tensor) -> Tensor:
        if self._sketched is not None and self.space.sketch is not None:
            return self._sketched.mH @ self.space.sketch.embed(block)
        return self.rows.sum(tall.inner(self.test, block))

    def restrict(self, operator: Operator | None) -> Tensor | None:
        """The coordinates of ``operator`` · P, an r × r matrix. None stands for the identity."""
        if operator is None:
            return None if not self.tested else self.remember(None, lambda: self.coordinates(self.vectors))

        def compute() -> Tensor:
            if self._sketched is not None:
                return self.coordinates(operator.multiply(self.vectors, self.rows))
            bound = Bound(operator, self.vectors, self.rows)
            return self._mixed(operator, self.rows.sum(pairings(self.test, bound, self.vectors)))

        return self.remember(operator, compute)

    def _mixed(self, operator: Operator, paired: Tensor) -> Tensor:
        # On a fine grid, rounding in A·P is large enough to hide the symmetry from an eigensolver.
        if self._test is self.vectors and operator.hermitian:
            paired = (paired + paired.mH) / 2
        return self.mix @ paired

    def expect(self, operators: Iterable[Operator]) -> None:
        """Announce calls of `restrict`, which may then share a pass over the vectors."""
        if self._sketched is None:
            wanted = [operator for operator in dict.fromkeys(operators) if self._slot(operator) not in self._memo]
            for operator, paired in joint_pairings(self.test, wanted, self.vectors, self.rows).items():
                self._memo[self._slot(operator)] = Shared(self._mixed(operator, paired))

    def restrict_diagonals(self, diagonals: Tensor) -> Tensor:
        """The coordinates of diag(dₖ) · P for diagonals ``(..., k, m)``, as ``(..., k, r, r)``."""
        return self.mix[..., None, :, :] @ self.rows.sum(pairings(self.test, Diagonals(diagonals), self.vectors))

    def tested_by(self, test: Tensor, mix: Tensor | None = None) -> Basis:
        """The same vectors, with ``mix · testᴴ Z`` as the coordinates of Z."""
        other = copy.copy(self)
        other._test, other._sketched, other._memo, other._origin = test, None, {}, self.untested
        other._mix = tall.identity(test.shape[-1], test) if mix is None else mix
        return other

    def through(self, operator: Operator | None) -> Basis:
        """The same vectors, with the coordinates of ``operator`` · Z as the coordinates of Z."""
        if operator is None:
            return self
        test = self.remember(("through", operator), lambda: operator.adjoint().multiply(self.test, self.rows))
        return self.tested_by(test, self.mix)

    def after(self, operator: Operator | None) -> Basis:
        """The vectors ``operator`` · P, with the same coordinates."""
        other = self if operator is None else self.forgetful()
        if operator is not None:
            other.vectors = self.remember(
                ("after", operator), lambda: operator.multiply(self.vectors, self.rows).contiguous()
            )
            other._test, other._sketched, other._origin = self.test, None, self.untested
        return other

    def forgetful(self) -> Basis:
        """The same basis with a memory of its own, for operators that are used once."""
        other = copy.copy(self)
        other._memo = {}
        return other

    def under(self, space: Space) -> Basis:
        """The same vectors with the sketch of ``space``."""
        if space.sketch is self.space.sketch:
            return self
        if space.oblique:
            return Basis(self.vectors, space, self.gram)
        other = copy.copy(self)
        other.space = space
        return other

    def widened(self, count: int) -> Basis:
        """A basis with ``count`` more columns: fixed directions, as for padding."""
        basis, target = self, min(self.width + count, self.rows.total)
        for attempt in range(self.rows.total):
            if basis.width >= target:
                break
            extra = directions(self.rows, target - basis.width, self.vectors, attempt)
            basis = self.space.span(basis.vectors, self.space.spread(extra))
        return basis

    def tensors(self) -> Iterator[Tensor]:
        held = (
            self.vectors,
            self.gram,
            self.mix,
            self._test,
            self._sketched,
            *(x.value for x in list(self._memo.values())),
        )
        return (tensor for tensor in held if tensor is not None)


def _check_embedded(metric: Tensor) -> None:
    floor = torch.finfo(metric.dtype).eps ** 0.75

    def kept(metric: np.ndarray) -> np.ndarray:
        values = linalg.singular_values(metric)
        return ~(values[..., -1] <= values[..., 0] * floor)

    if checks.has_values(metric) and not ahead.holds(lambda metric: kept(metric).all(), metric):
        lost = ~kept(*ahead.read(metric))
        raise Breakdown(
            "the sketch maps a direction of the basis to zero, so the oblique projection does not exist",
            "Use projection='orthogonal', a larger sketch_size or another seed.",
            lost,
        )
