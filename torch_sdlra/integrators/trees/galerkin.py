"""Basis update and Galerkin on a tree, after Ceruti, Lubich and Sulz."""

import math
from collections.abc import Callable
from functools import partial

from torch import Tensor

from ...blocks import tall
from ...states.trees.frames import along, frame_of, truncated, unfold
from ...states.truncation import rank_for, split
from ...substeps import Span
from .growth import FEWEST_PROBES
from .sweep import Sweep

_MARGIN = 10


def galerkin(sweep: Sweep, span: Span, allowed: float | None = None) -> None:
    """From the leaves up, each node evolves its weight in the new frames below it and the old ones elsewhere.

    Its new frame is that of the result. Given the relative error ``allowed`` at a bond, it holds the start too.
    """
    topology, old, starts = sweep.topology, list(sweep.nodes), {0: sweep.nodes[0]}
    for node, children in enumerate(topology.children):
        for child in children:
            starts[child] = along(old[child], -1, sweep.factor(node, child, starts[node])[1])
            sweep.around.environments(node, child)
    overlaps: dict[int, Tensor] = {}
    for node in reversed(range(len(topology))):
        start, frame, parent = starts.pop(node), old[node], topology.parents[node]
        for child in topology.children[node]:
            start, frame = (along(x, topology.bonds[node][child], overlaps[child]) for x in (start, frame))
        end = sweep.nodes[node] = sweep.evolve(node, start, span)
        if node:
            if allowed is None:
                new = sweep.factor(node, parent, end)[0]
            else:
                new = sweep.place(
                    node, parent, _augmented(sweep, unfold(start, -1), unfold(end, -1), allowed), end.shape
                )
            sweep.nodes[node], overlaps[node] = new.tensor, tall.inner(new.test, unfold(frame, -1))


def _augmented(sweep: Sweep, start: Tensor, end: Tensor, allowed: float) -> Tensor:
    """A frame for both, less the directions that the truncation is sure to drop. They would swell the node above."""
    with sweep.integrator.tally.phase("basis update"):
        frame = frame_of(sweep.space(start, upward=True).span(start, end))[0]
        small = tall.inner(frame, tall.join(start, end))
        kept = split(small, lambda values: max(1, _needed(values, allowed / _MARGIN**2)))[0]
        return tall.times(frame, kept)


def _needed(values: Tensor, tolerance: float) -> int:
    return rank_for(values, tall.safe_norm(values, (0,))[0], tolerance)


def adaptive_galerkin(begin: Callable[[], Sweep], span: Span, allowed: float, limited: Callable[[int], int]) -> Sweep:
    """The frames first gain some of the field's directions. A step that fills them all is repeated with more."""
    spare = 1
    while True:
        sweep = begin()
        share, known = allowed / math.sqrt(len(sweep.nodes) - 1), [x.shape[-1] for x in sweep.nodes]
        sweep.inform(spare)
        galerkin(sweep, span, share)
        gains: list[int] = []
        with sweep.integrator.tally.phase("truncation"):
            sweep.nodes = truncated(sweep.topology, sweep.nodes, partial(_choose, share, limited, known, gains))
        if max(gains) < spare * FEWEST_PROBES:
            return sweep
        sweep.integrator.tally.count("repeated_steps")
        spare *= 2


def _choose(
    share: float, limited: Callable[[int], int], known: list[int], gains: list[int], node: int, values: Tensor
) -> int:
    rank = limited(_needed(values, share))
    gains.append(min(rank, _needed(values, _MARGIN * share)) - known[node])
    return rank
