"""What the rank-adaptive integrators share: their settings, the widening of the bases, and the truncation."""

import copy
import itertools
import sys
from functools import partial
from typing import Any, ClassVar, Self

import torch

from ..fields import Field
from ..formats import StepInterval, format_of
from ..formats.functionals import Functionals
from ..states.formats import as_state
from ..support import checks
from ..support.errors import RankWarning, warn
from .bug import BUG

_CAP = 1e-4
_LIKE_A_RANK = 1000  # A larger tol can only belong to a very small unit of time.


class RankAdaptive(BUG):
    """An integrator that widens its bases in each step and truncates the result. See `AugmentedBUG`."""

    growth: ClassVar[int] = 2
    _keeps_rank, _warns_of_rank = False, True
    _tightening = 1.0  # A factor on the error that a step may make.

    def __init__(
        self, tol: float | None = None, max_rank: int | None = None, *, conserve: Any = None, **settings: Any
    ) -> None:
        super().__init__(**settings)
        self.tol = None if tol is None else checks.positive(tol, "tol", zero=True)
        if self.tol is not None and 1 <= self.tol <= _LIKE_A_RANK:
            cause = f"tol={self.tol:g} lets truncation discard the whole state within a time of {1 / self.tol:.2g}"
            warn(f"{cause}; if you meant a rank, write max_rank={self.tol:.0f}", RankWarning)
        self.max_rank = None if max_rank is None else checks.integer(max_rank, "max_rank")
        self._functionals = None if conserve is None else Functionals(conserve)

    def check(self, field: Any, y: Any, name: str) -> None:
        super().check(field, y, name)
        y = as_state(y, name)
        if self.max_rank is not None and y.rank > self.max_rank:
            raise ValueError(f"{name} has rank {y.rank}, above max_rank={self.max_rank}; truncate it or raise max_rank")
        if self._functionals is not None:
            self._functionals.check(y, name, self.max_rank, self.projection == "oblique")

    def widest(self, rank: int) -> int:
        return self.growth * (rank + (0 if self._functionals is None else self._functionals.count) + 1)

    def _with_max_rank(self, rank: int) -> Self:
        other = copy.copy(self)
        other.max_rank, other._functionals, other._warns_of_rank = rank, None, False
        return other

    def _with_wider_bases(self) -> Self:
        other = super()._with_wider_bases()
        other._tightening, other.max_rank = 0.1, self.max_rank and self.max_rank + max(3, self.max_rank // 2)
        return other

    def _take_step(self, field: Field, y: Any, span: StepInterval) -> Any:
        """Call `advance` in bases that have gained directions from the field, and again if these were too few."""
        format, allowed, found = format_of(y), self.allowed_error(y, span), y
        for attempt in itertools.count():
            start = format.expand(field, y, found, attempt, span, allowed, self.max_rank or sys.maxsize)
            result = self.advance(field, start, span)
            if not format.outgrew(y, found, result, attempt, allowed):
                return result
            span.plan.stats.count("repeated_steps")
            found = result

    def allowed_error(self, y: Any, span: StepInterval) -> Any:
        """The relative truncation error of one step."""
        return self._allowed_error(y.parts()[0].dtype, span)

    def _allowed_error(self, dtype: torch.dtype, span: StepInterval) -> Any:
        """It is capped, since in a small unit of time a step is a huge number."""
        tol = (1e-6 if dtype.to_real() == torch.float64 else 1e-4) if self.tol is None else self.tol
        cap = tol if self.tol is None else max(tol, _CAP)
        return max(self._tightening * min(tol * span.length, cap), 4 * torch.finfo(dtype).eps)

    def advance(self, field: Field, y: Any, span: StepInterval) -> Any:
        allowed = self.allowed_error(y, span)
        wide = self._advance_widening(field, span, y, allowed)
        return self._truncate(span, wide, allowed)

    def _advance_widening(self, field: Field, span: StepInterval, y: Any, allowed: float) -> Any:
        """The working state at the end of ``span``, in the wide bases of the step."""
        raise NotImplementedError

    def _truncate(self, span: StepInterval, y: Any, allowed: float) -> Any:
        """``y`` at the ranks that ``tol`` and ``max_rank`` allow."""
        return format_of(y).truncate(span.plan, y, allowed, partial(self._limit_rank, span))

    def _limit_rank(self, span: StepInterval, rank: int) -> int:
        if self.max_rank is None or rank <= self.max_rank:
            return rank
        if self._warns_of_rank and RankWarning not in span.plan.stats.given:
            span.plan.stats.given.add(RankWarning)
            message = f"the rank reached max_rank={self.max_rank} at t = {span.end:.6g}, so tol is not met from here on"
            warn(f"{message}; raise max_rank or tol", RankWarning)
        return self.max_rank

    def settings(self) -> dict[str, Any]:
        conserve = None if self._functionals is None else repr(self._functionals)
        return {"tol": self.tol, "max_rank": self.max_rank, "conserve": conserve} | super().settings()
