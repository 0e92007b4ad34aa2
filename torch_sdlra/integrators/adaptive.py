"""What the rank-adaptive integrators share: augmentation, truncation and conservation."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..blocks import tall
from ..blocks.rows import Rows
from ..fields import Field
from ..fields.unseen import unseen
from ..states import truncation
from ..states.basis import Basis
from ..states.factored import Factored
from ..states.lowrank import LowRank
from ..states.metric import Metric
from ..substeps import Span
from ..support import checks, linalg
from ..support.errors import RankWarning, warn
from .bug import BUG
from .functionals import Functionals

Extension = tuple[Basis, Tensor]
_PROBES, _MARGIN = 4, 10


class RankAdaptive(BUG):
    """An integrator that widens its bases in each step and truncates the result.

    Args:
        tol: the truncation error per unit time, relative to the Frobenius norm of the state. By default
            1e-6 in double precision and 1e-4 in single.
        max_rank: a limit on the rank. The first truncation that it spoils gives a `RankWarning`.
        conserve: linear functionals to keep through the basis update and the truncation: a `LowRank` W for
            Y ↦ ⟨W, Y⟩, a pair of vectors (u, v) for uᴴ Y v, or a list or dict of those. The whole product
            of Y with each right vector is kept, which takes up at most one rank for each.

    The other keywords are those of `BUG`.
    """

    growth: ClassVar[int] = 2
    keeps_rank = False

    def __init__(
        self, tol: float | None = None, max_rank: int | None = None, *, conserve: Any = None, **settings: Any
    ) -> None:
        super().__init__(**settings)
        self.tol = None if tol is None else checks.positive(tol, "tol", zero=True)
        self.max_rank = None if max_rank is None else checks.integer(max_rank, "max_rank")
        self.functionals = None if conserve is None else Functionals(conserve)

    def new_run(self) -> None:
        super().new_run()
        self._warned = False

    def check(self, field: Any, y: Any, name: str) -> None:
        super().check(field, y, name)
        if not isinstance(y, LowRank) and self.functionals is not None:
            raise ValueError(f"conserve works on one LowRank, and {name} is a {type(y).__name__}; leave it out")
        if isinstance(y, Mapping):
            return
        if self.max_rank is not None and y.rank > self.max_rank:
            raise ValueError(f"{name} has rank {y.rank}, above max_rank={self.max_rank}; truncate it or raise max_rank")
        if self.functionals is not None:
            self.functionals.check(y, name)
            needed = self.functionals.vectors(1, y.partition[1], y.right, y.metrics[1]).shape[-1]
            if needed > min(self.max_rank or needed, y.shape[-2]):
                raise ValueError(
                    f"conserve takes up {needed} ranks, more than max_rank or the shape allows; raise max_rank"
                )

    def widest(self, rank: int) -> int:
        conserved = 0 if self.functionals is None else sum(weight.rank for weight in self.functionals.weights)
        return self.growth * (rank + conserved + 1)

    def at_most(self, rank: int) -> "RankAdaptive":
        other = copy.copy(self)
        other.max_rank, other.functionals, other._warned = rank, None, True
        return other

    def conserved(self, side: int, rows: Rows, like: Tensor, metric: Metric | None) -> Tensor | None:
        return None if self.functionals is None else self.functionals.vectors(side, rows, like, metric)

    def with_functionals(self, y: Factored) -> Factored:
        """The same Y in bases that contain the functionals, so that a Galerkin step moves them as the field does."""
        if self.functionals is None:
            return y
        with self.tally.phase("basis update"):
            bases = []
            for x in (y.left, y.right):
                kept = self.functionals.vectors(x.side, x.rows, x.vectors, x.space.metric)
                bases.append(
                    x.space.span(x.vectors, kept if x.space.metric is None else x.space.metric.solve(kept, x.rows))
                )
            return y.expressed_in(*bases)

    def extend(self, basis: Basis, block: Tensor) -> Extension:
        with self.tally.phase("basis update"):
            return basis.space.span(basis.vectors, block), block

    def augment(self, field: Field, y: Factored, span: Span, *beside: Callable[[], Any]) -> list[Any]:
        """Run K and L from ``y``, and join their results to its bases. The results of ``beside`` follow those two."""
        return self.branches.run(
            lambda: self.extend(y.left, self.evolve_factor(field, y, 0, span)),
            lambda: self.extend(y.right, self.evolve_factor(field, y, 1, span)),
            *beside,
            shared=y,
        )

    def grow(self, field: Field, y: Factored, span: Span) -> Factored:
        """`advance` from bases that hold what the step needs.

        They first gain the directions that the K and L substeps would not see. One step can only double them, so a
        step that raises the rank by directions well above the tolerance is repeated in the bases that it found.
        """
        allowed, known, start = self.allowed_error(y, span), y.rank, y
        limit = min(self.max_rank or y.left.rows.total, y.left.rows.total, y.right.rows.total)
        while True:
            if known < limit:
                with self.tally.phase("basis update"):
                    found = unseen(field, span.middle, start, allowed / span.length, _PROBES, span.active)
                start = start if found is None else self._joined(start, *found, span=span)
            result = self.advance(field, start, span)
            values = linalg.svdvals(result.euclidean_core().detach()) if result.rank > known else None
            if (
                values is None
                or not (values[..., known] > _MARGIN * allowed * tall.safe_norm(values, (-1,))[..., 0]).any()
            ):
                return result
            self.tally.count("repeated_steps")
            news = (_beyond(old, new) for old, new in ((y.left, result.left), (y.right, result.right)))
            known, start = result.rank, self._joined(y, *news, span=span)

    def _joined(self, y: Factored, *blocks: Tensor, span: Span) -> Factored:
        with self.tally.phase("basis update"):
            bases = (x.space.span(x.vectors, more) for x, more in zip((y.left, y.right), blocks, strict=True))
            return self.sketched(y.expressed_in(*bases), span)

    def allowed_error(self, y: Any, span: Span) -> float:
        """The relative truncation error of one step."""
        dtype = y.parts()[0].dtype.to_real()
        tol = (1e-6 if dtype == torch.float64 else 1e-4) if self.tol is None else self.tol
        return max(tol * span.length, 4 * torch.finfo(dtype).eps)

    def limited(self, span: Span, rank: int) -> int:
        if self.max_rank is None or rank <= self.max_rank:
            return rank
        if not self._warned:
            self._warned = True
            message = f"the rank reached max_rank={self.max_rank} at t = {span.end:.6g}, so tol is not met from here on"
            warn(f"{message}; raise max_rank or tol", RankWarning)
        return self.max_rank

    def truncate(self, y: Factored, span: Span) -> Factored:
        def rule(values: Tensor, norm: Tensor, kept: int) -> int:
            return self.limited(span, kept + truncation.rank_for(values, norm, self.allowed_error(y, span)))

        with self.tally.phase("truncation"):
            return truncation.truncate(y, rule, y.right.space.conserved)

    def settings(self) -> dict[str, Any]:
        conserve = None if self.functionals is None else repr(self.functionals)
        return {"tol": self.tol, "max_rank": self.max_rank, "conserve": conserve} | super().settings()


def _beyond(old: Basis, new: Basis) -> Tensor:
    """The directions of the wider basis ``new`` that are orthogonal to ``old``."""
    return tall.times(new.vectors, truncation.split(old.coordinates(new.vectors), lambda _: old.width)[2])
