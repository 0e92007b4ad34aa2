"""Projector splitting on a tree: after Lubich, Oseledets and Vandereycken, and Ceruti, Lubich and Walach."""

from typing import NamedTuple

from ...substeps import Span
from .sweep import Sweep


class Part(NamedTuple):
    """The weight at ``node`` runs forward in time, or that on the bond above it runs ``backward``."""

    node: int
    backward: bool


def projector_splitting(sweep: Sweep, span: Span, order: int) -> None:
    *parts, last = _parts(sweep)
    if order == 1:
        timed = [(part, span) for part in (*parts, last)]
    else:
        first, second = span.halves()
        timed = [*((part, first) for part in parts), (last, span), *((part, second) for part in reversed(parts))]
    for k, (part, interval) in enumerate(timed):
        if part.backward:
            _run_backward(sweep, part.node, interval, descending=k <= len(parts))
        else:
            sweep.go(part.node)
            sweep.nodes[part.node] = sweep.evolve(part.node, sweep.nodes[part.node], interval)
    sweep.go(0)


def _parts(sweep: Sweep) -> list[Part]:
    """From the root down. A node that is square toward a bond has that bond's equation, and the two cancel."""
    topology, parts = sweep.topology, [Part(0, False)]

    def square(node: int, toward: int) -> bool:
        return sweep.nodes[node].numel() == sweep.nodes[node].shape[topology.bonds[node][toward]] ** 2

    for node in range(1, len(topology)):
        parent = topology.parents[node]
        if parts[-1] == Part(parent, False) and square(parent, node):
            parts[-1] = Part(node, False)
        elif not square(node, parent):
            parts += [Part(node, True), Part(node, False)]
    return parts


def _run_backward(sweep: Sweep, node: int, span: Span, descending: bool) -> None:
    parent = sweep.topology.parents[node]
    start, end = (parent, node) if descending else (node, parent)
    sweep.go(start)
    small = sweep.detach(end)
    with sweep.integrator.tally.phase("bond substep"):
        equation, core = sweep.around.at_bond(node).scaled(-1.0), (small.mT if descending else small).contiguous()
        small = sweep.integrator.backward(equation, equation.in_products().products, core, span)
    sweep.attach(end, small.mT if descending else small)
