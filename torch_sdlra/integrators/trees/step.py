"""A step on a tree, whatever its integrator."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ...fields import Field
from ...fields.trees.layers import Layer, layers_of
from ...fields.trees.terms import Terms, matrix_field
from ...fields.validation import check_data
from ...sketches import Sketch
from ...states.lowrank import LowRank
from ...states.trees import TreeTensor
from ...states.trees.rooted import Rooted, as_matrix
from ...substeps import Span
from ...support import ahead, checks
from . import growth
from .sweep import Sweep

# A first step from idle directions finds them in these shares of its length.
_GRADES = (0, 1 / 64, 1 / 8, 1)


class Memory(NamedTuple):
    """The layers of a field that does not change, and their environments in the frames of the state."""

    field: Field
    layers: list[Layer]
    known: dict[Any, Any]


def check(integrator: Any, field: Field, y: TreeTensor, name: str) -> None:
    owner = next(kind for kind in type(integrator).__mro__ if "advance" in vars(kind))
    if "advance_tree" not in vars(owner):
        raise ValueError(
            f"{type(integrator).__name__} needs a LowRank, and {name} is a tree; use KSL, BUG or AugmentedBUG"
        )
    first, second = integrator.sketching.choices
    if first != second or isinstance(first, Sketch):
        raise ValueError(f"sketch must be one name or None, since {name} is a tree, whose nodes each need their own")
    if integrator.branches.devices is not None:
        raise ValueError(f"devices cannot be combined with the tree {name}; move it to one device with .to()")
    if first is not None and (integrator.sketching.size or y.rank) < y.rank:
        raise ValueError(
            f"sketch_size is {integrator.sketching.size}, below the rank {y.rank}; use at least {2 * y.rank}"
        )
    checks.check_dtype(y.dtype, name)
    for module in field.modules():
        check_data(module, y, name, placed=False)


def start(y: TreeTensor, name: str) -> Rooted:
    for part in y.parts():
        checks.check_finite(part, name)
    state = Rooted.adopt(y)
    if not ahead.holds(np.isfinite, state.nodes[0].sum()):
        raise ValueError(f"the product of {name}'s tensors overflows {y.dtype}; rescale the problem")
    return state


def take(integrator: Any, field: Field, y: Rooted, span: Span, predicts: bool = True) -> Rooted:
    if y.memory is not None and y.memory.field is field:
        return _swept(integrator, field, y.memory.layers, y, span, lasting=True)
    midpoint = functools.cache(lambda: take(integrator, field, y, span.halves()[0], predicts=False))
    with integrator.tally.phase("coefficients"):
        terms = Terms(field, y, span.start, span.end, midpoint if predicts and integrator.order > 1 else None)
    if len(y.topology.homes) == 2:
        matrix = integrator.start(as_matrix(y.topology, y.nodes), "the state", span.number)
        return y.with_matrix(LowRank.from_factored(integrator.take(matrix_field(terms.terms, y), matrix, span)))
    lasting = terms.lasting and integrator.projection != "oblique" and not any(x.function for x in terms.terms)
    return _swept(integrator, field, layers_of(terms.terms, y, span.middle), y, span, lasting)


def _swept(integrator: Any, field: Field, layers: list[Layer], y: Rooted, span: Span, lasting: bool) -> Rooted:
    def advance(y: Rooted, span: Span, informed: bool = False) -> Rooted:
        def begin() -> Sweep:
            sweep = Sweep(integrator, layers, y, span)
            if informed:
                sweep.inform()
            return sweep

        sweep = integrator.advance_tree(begin, y, span)
        fits = integrator.widest(1) is None  # A truncation leaves other frames than the environments were made of.
        known = {edge: x for edge, x in sweep.around.known.items() if fits and edge[0] > edge[1]}
        return y.rebuilt(sweep.nodes, Memory(field, layers, known) if lasting else None)

    if integrator.widest(1) is not None or not growth.has_cliff(y):
        return advance(y, span)
    result = advance(y, span, informed=True)
    if growth.weighty_directions(result) <= growth.weighty_directions(y):
        return result
    integrator.tally.count("repeated_steps")
    times = [span.start + share * span.length for share in _GRADES[:-1]] + [span.end]
    for begin, end in zip(times, times[1:], strict=False):
        y = advance(y, span._replace(start=begin, end=end), informed=True)
    return y
