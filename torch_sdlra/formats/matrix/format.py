"""The format of a `LowRank`."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...backends import tall
from ...backends.placement import transfer
from ...bases import truncation
from ...bases.basis import Basis, Space
from ...bases.factors import MatrixFactors
from ...fields import Field, as_field
from ...fields.dependent import HeldField
from ...fields.terms import Term
from ...fields.validation import check_data
from ...states.lowrank import LowRank
from ...support import checks, linalg
from ...support.errors import Breakdown
from ..protocol import FORMATS, Format, Plan, StepInterval
from .enrichment import enrich_basis, find_active_directions, normal_directions
from .field import MatrixField
from .sweep import MatrixSweep
from .tangent import whole_value

# The probes that look for new directions, and how far above the tolerance a direction must be to repeat a step.
_PROBES, _MARGIN = 4, 10


def matrix_field(field: Any, y: Any, t: float) -> MatrixField:
    """The terms of ``field`` on a matrix, with coefficients that depend on the state taken from the public ``y``."""
    return MatrixField.of(HeldField(as_field(field), 2, lambda term: term.at(t, y)))


def check_fit(field: Field, y: LowRank, name: str, placed: bool) -> None:
    """Check shapes, dtypes and, unless the integrator has ``placed`` the data itself, devices."""
    shape = y.partition[0].total, y.partition[1].total
    for module in field.modules():
        if isinstance(module, Field):
            module.check(shape)
        check_data(module, y, name, placed)
    MatrixField.of(field).check(y)


def _prepared(field: Field, plan: Plan) -> MatrixField:
    return plan.prepare(field, lambda: (MatrixField.of(field), True))


class MatrixFormat(Format[MatrixFactors]):
    is_matrix = True

    def check(self, plan: Plan, field: Field, y: LowRank, name: str) -> None:
        if plan.devices is not None and y.distributed:
            raise ValueError(f"devices cannot be combined with a row-distributed {name}; give each process one device")
        check_fit(field, y, name, placed=plan.devices is not None)
        for side, rows in enumerate(y.partition):
            plan.check_sketches(side, rows, min(y.rank, rows.total), y.core)

    def canonicalize(self, plan: Plan, y: LowRank, name: str, number: int) -> MatrixFactors:
        left, core, right = y.factors()
        first, second = plan.devices or (core.device, core.device)
        left, core, right = transfer(left, first), transfer(core, first), transfer(right, second)
        metrics = y.metrics
        spaces = [plan.space(k, y.partition[k], x, number, metrics[k]) for k, x in enumerate((left, right))]
        try:
            state = MatrixFactors.adopt(left, core, right, (spaces[0], spaces[1]))
            if state.left.width != state.right.width:
                state = truncation.truncate(state, lambda tails, _: len(tails) - 1)
        except Breakdown:
            for factor in left, core, right:
                checks.check_finite(factor, name)
            raise
        if checks.has_values(core) and not tall.is_finite(state.core):
            checks.check_finite(core, name)
            raise ValueError(f"the product of {name}'s factors overflows {core.dtype}; rescale the problem")
        return state

    def to_public(self, y: MatrixFactors) -> LowRank:
        return LowRank.from_factored(y)

    def step(self, plan: Plan, field: Field, y: MatrixFactors, span: StepInterval) -> MatrixFactors:
        y = _with_sketches(plan, y, span) if plan.redraws else y
        result = plan.apply_method(field, y, span)
        if span.active is None or result.core.shape != y.core.shape:
            return result  # At another rank the failed members cannot be copied back, but their field was zero.
        mask = span.active[..., None, None]
        pairs = zip(result.parts(), y.parts(), strict=True)
        return result.rebuilt([torch.where(transfer(mask, new.device), new, old) for new, old in pairs])

    def sweep(self, field: Field, y: MatrixFactors, span: StepInterval) -> MatrixSweep:
        if y.left.space.conserved is not None:  # In bases that hold them, functionals change as the field says.
            with span.plan.phase("basis update"):
                y = _joined(y, _conserved_directions(y.left.space), _conserved_directions(y.right.space))
        return self.plain_sweep(field, y, span)

    def plain_sweep(self, field: Field, y: MatrixFactors, span: StepInterval) -> MatrixSweep:
        return MatrixSweep(span.plan, _prepared(field, span.plan), y)

    def evaluate(
        self, terms: list[Term], t: float, y: MatrixFactors, tol: float, active: Tensor | None = None
    ) -> LowRank:
        return whole_value(MatrixField(terms), t, y, tol, active)

    def fill_null_directions(self, field: Field, y: MatrixFactors, span: StepInterval) -> MatrixFactors | None:
        if (found := find_active_directions(y)) is None:
            return None
        with span.plan.phase("basis update"), span.plan.sparing_memory_at_first():
            return enrich_basis(_prepared(field, span.plan), span.middle, span.length, y, span.active, *found)

    def expand(
        self, field: Field, y: MatrixFactors, found: Any, attempt: int, span: StepInterval, allowed: float, most: int
    ) -> MatrixFactors:
        """The bases gain those of the last attempt, and the directions that the K and L substeps would not see."""
        wide = _widen(field, span, y, found if attempt else None, allowed, most)
        return y if wide is y else _with_sketches(span.plan, wide, span)

    def outgrew(
        self, y: MatrixFactors, found: MatrixFactors, result: MatrixFactors, attempt: int, allowed: float
    ) -> bool:
        """One step can only double the bases, so it is repeated if it has added directions of some weight."""
        if result.rank <= found.rank:
            return False
        spectra = linalg.read_singular_values(result.euclidean_core().detach())
        return any(values[found.rank] > _MARGIN * allowed * math.hypot(*values) for values in spectra)

    def truncate(self, plan: Plan, y: MatrixFactors, allowed: float, limit: Callable[[int], int]) -> MatrixFactors:
        def rule(tails: list[float], kept: int) -> int:
            rank = limit(kept + truncation.rank_for(tails, allowed))
            plan.stats.count("discarded", tails[max(0, rank - kept)])
            return rank

        with plan.phase("truncation"):
            return truncation.truncate(y, rule, y.right.space.conserved)

    def scaled(self, y: MatrixFactors, factor: Tensor) -> MatrixFactors:
        return y._replace(core=y.core * factor[..., None, None])

    def spectra(self, y: MatrixFactors) -> dict[str, Tensor]:
        return {"": linalg.svdvals(y.euclidean_core())}

    def norms(self, y: MatrixFactors) -> list[float]:
        return y.measure().norms

    def matrices(self, field: Field, y: MatrixFactors, t: float) -> list[tuple[MatrixField, MatrixFactors]]:
        return [(matrix_field(field, self.to_public(y), t), y)]

    def describe(self, y: LowRank) -> dict[str, Any]:
        return {"weights": [x is not None for x in y.metrics], "tree": None}


def _widen(
    field: Field, span: StepInterval, y: MatrixFactors, last: MatrixFactors | None, allowed: float, most: int
) -> MatrixFactors:
    plan, rank = span.plan, (last or y).rank
    with plan.phase("basis update"):
        if last is not None:
            y = _with_sketches(plan, y, span, last)
            y = _with_sketches(plan, _joined(y, _beyond(y.left, last.left), _beyond(y.right, last.right)), span)
        if rank >= min(most, y.left.rows.total, y.right.rows.total):
            return y
        new = normal_directions(_prepared(field, plan), span.middle, y, allowed / span.length, _PROBES, span.active)
        return y if new is None else _joined(y, *new)


def _with_sketches(
    plan: Plan, y: MatrixFactors, span: StepInterval, like: MatrixFactors | None = None
) -> MatrixFactors:
    """``y`` with the sketches that suit its width at this step, or the width of ``like``."""
    pairs = zip(y.bases(0), (like or y).bases(0), strict=True)
    left, right = (x.with_space(plan.space(x.side, x.rows, z.vectors, span.number, x.space.metric)) for x, z in pairs)
    return MatrixFactors(left, y.core, right)


def _joined(y: MatrixFactors, left: Tensor, right: Tensor) -> MatrixFactors:
    """The same Y in bases that also hold the blocks ``left`` and ``right``."""
    return y.expressed_in(y.left.space.span(y.left.vectors, left), y.right.space.span(y.right.vectors, right))


def _conserved_directions(space: Space) -> Tensor:
    assert space.conserved is not None
    return space.conserved if space.metric is None else space.metric.solve(space.conserved, space.rows)


def _beyond(old: Basis, new: Basis) -> Tensor:
    """The directions of the wider basis ``new`` that are orthogonal to ``old``."""
    return tall.times(new.vectors, truncation.truncated_svd(old.coordinates(new.vectors), lambda _: old.width)[2])


MATRIX = FORMATS["matrix"] = MatrixFormat()
