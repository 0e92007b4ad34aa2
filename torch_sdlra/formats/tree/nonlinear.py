"""A step on a tree whose nonlinear terms are held, as a source, at their value in the middle of the step."""

from collections.abc import Callable

import torch

from ...fields import Field, Source
from ...fields.base import Lowered, lower
from ...fields.terms import Term
from ...states.trees import TreeTensor
from ...support import checks
from ...support.errors import Breakdown
from ..protocol import Plan, StepInterval
from . import values
from .canonical import CanonicalTree

# A step is halved, at most so many times, while the sources at its start and its middle differ by more than this share
# of the state in their effect.
_MOST_HALVINGS, _ALLOWED_CHANGE = 8, 1e-2
Evaluate = Callable[[float, CanonicalTree], TreeTensor]
Advance = Callable[[TreeTensor, CanonicalTree, StepInterval], CanonicalTree]


def step(plan: Plan, field: Field, y: CanonicalTree, span: StepInterval) -> CanonicalTree:
    """The integrator's step. If it evaluates whole fields itself, as `IMEX` does, nothing is held."""
    modes, shape = len(y.topology.mode_nodes), y.shape

    def split() -> tuple[list[list[Term]], bool]:
        terms = lower(field, modes) if plan.holds_nonlinear_terms else []
        return [[x for x in terms if values.is_taken_as_tree(x, shape) is wanted] for wanted in (True, False)], True

    (held, others), tol = plan.prepare(field, split, "nonlinear terms"), checks.default_rtol(y.nodes[0].dtype)
    if not held:
        return plan.apply_method(field, y, span)

    def source(t: float, state: CanonicalTree) -> TreeTensor:
        with plan.phase("nonlinear terms"):
            try:
                return values.evaluate(held, min(max(t, span.window[0]), span.window[1]), state, tol)
            except checks.NotFinite:
                raise Breakdown.non_finite(None) from None

    def advance(value: TreeTensor, state: CanonicalTree, interval: StepInterval) -> CanonicalTree:
        return plan.apply_method(Lowered([*others, Term(rule=Source(value))], modes), state, interval)

    return _midpoint(source, advance, y, span, _MOST_HALVINGS)


def _midpoint(source: Evaluate, advance: Advance, y: CanonicalTree, span: StepInterval, halvings: int) -> CanonicalTree:
    first, start = source(span.start, y), y.to_public()
    middle = advance(first, y, span.halves()[0])
    second = source(span.middle, middle)
    with torch.no_grad():
        size = max(start.norm(), middle.to_public().norm())
        resolved = span.length * first.distance(second) <= _ALLOWED_CHANGE * size
    if resolved:
        return advance(second, y, span)
    if not halvings:
        cause = f"the nonlinear terms change too fast even for dt / {2**_MOST_HALVINGS}"
        raise Breakdown(cause, "Reduce dt, or for stiff collisions use IMEX with a Relaxation.")
    for half in span.halves():
        y = _midpoint(source, advance, y, half, halvings - 1)
    return y
