"""The nodes of a tree from a dense tensor or from a formula."""

import functools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backends import draws
from ...backends.pivots import pivot_rows
from ...backends.rows import Rows
from ...orthogonalize.padding import negligible
from ...support import linalg
from ...support.memory import require_memory
from ..formula import Formula
from . import algebra
from .isometries import Nodes, fold, leading, norm, rooted, unfold
from .measurements import draw_squared
from .peaks import Peaks, Points, find_peaks
from .topology import Topology

_MOST_TOURS, _SAMPLES, _SPARE, _MARGIN, _MOST_RANK = 12, 1024, 4, 10, 200
_OVERSAMPLED_ENTRIES = 2**21
_CLIMBS, _DIAGONAL = 24, 65


def from_dense(topology: Topology, tensor: Tensor, choose: Callable[[int, np.ndarray], int]) -> Nodes:
    """By one SVD at each node, from the leaves up."""
    labels: list[Any] = [("mode", mode) for mode in range(tensor.ndim)]
    nodes = []
    for node in reversed(range(len(topology))):
        own: list[Any] = [] if topology.modes[node] is None else [("mode", topology.modes[node])]
        axes = [labels.index(label) for label in (*own, *topology.children[node])]
        tensor = tensor.movedim(axes, list(range(len(axes))))
        legs, rest = tensor.shape[: len(axes)], tensor.shape[len(axes) :]
        block = tensor.reshape(legs.numel(), -1)
        isometry = leading(block, partial(choose, node)) if node else block
        nodes.append(isometry.reshape(*legs, -1))
        if node:
            tensor = (isometry.mH @ block).reshape(-1, *rest)
            labels = [node, *(label for k, label in enumerate(labels) if k not in axes)]
    return nodes[::-1]


class TreeFormula(Formula):
    """A tensor given by a formula, read at combinations of points.

    Its ``peaks`` are searched for from random points, from the diagonal and from the points in ``hints``.
    """

    def __init__(
        self, f: Callable[..., Any], shape: Sequence[int], device: Any, seed: int, hints: Sequence[Tensor] = ()
    ) -> None:
        super().__init__(f, shape, device)
        self._seed, self._hints = seed, hints

    @functools.cached_property
    def peaks(self) -> Peaks:
        points = self.random(range(len(self.shape)), _SAMPLES, self._seed, 0)
        line = torch.linspace(0, 1, _DIAGONAL, dtype=torch.float64, device=self.device)
        points = {k: torch.cat([(line * (n - 1)).round().long(), points[k]]) for k, n in enumerate(self.shape)}
        heights = self([points]).abs()
        tops = heights[:_DIAGONAL] >= torch.max_pool1d(heights[None, :_DIAGONAL], 3, 1, 1)[0]
        chosen = torch.cat([heights.topk(_CLIMBS // 2).indices, tops.nonzero()[:, 0]])
        starts = {k: torch.cat([x[chosen], x[-_CLIMBS:], *(h[:, k] for h in self._hints)]) for k, x in points.items()}
        return find_peaks(self.read, self.shape, starts, self._seed)

    def __call__(self, axes: Sequence[Points]) -> Tensor:
        """The entries at all combinations of the points of ``axes``."""
        shape = [len(next(iter(points.values()))) if points else 1 for points in axes]
        require_memory(3 * math.prod(shape), torch.float64, self.device, "cross approximation", "Lower the rank.")
        views = [[-1 if k == axis else 1 for k in range(len(axes))] for axis in range(len(axes))]
        indices = {mode: x.view(views[axis]) for axis, points in enumerate(axes) for mode, x in points.items()}
        return self.read([indices[mode] for mode in range(len(self.shape))], shape)

    def random(self, modes: Sequence[int], count: int, *key: int) -> Points:
        rng = draws.generator(*key)
        return {mode: torch.from_numpy(rng.integers(self.shape[mode], size=count)).to(self.device) for mode in modes}


def cross(
    topology: Topology, formula: TreeFormula, ranks: Sequence[int] | None, tol: float | None, seed: int
) -> tuple[Nodes, float]:
    """Nodes that interpolate the tensor, and their estimated error. Their ranks are somewhat higher than needed.

    Each bond has points on both of its sides. A tour chooses those behind it anew: the pivots of a node's fibres, and a
    few at random, through which the rank can grow. Tours go on until ``tol`` is met or the error no longer falls.
    """
    degree = max(len(bonds) for bonds in topology.bonds) - 1
    affordable = int(_OVERSAMPLED_ENTRIES ** (1 / max(2, degree)))
    widths = [max(rank + 1, min(2 * rank + 4, affordable)) for rank in ranks or [_MOST_RANK] * len(topology)]
    spare, rng = formula.random(range(len(formula.shape)), _SPARE, seed, 0), draws.generator(seed, 1)
    first = {mode: torch.cat([index, spare[mode]]) for mode, index in formula.peaks.points.items()}
    behind: dict[tuple[int, int], Points] = {(-1, 0): {}}
    for node in range(len(topology) - 1, 0, -1):
        modes = [k for child in topology.children[node] for k in behind[child, node]]
        modes += [] if (mode := topology.modes[node]) is None else [mode]
        behind[node, topology.parents[node]] = {k: first[k][: widths[node]] for k in modes}

    def axes(node: int) -> list[Points]:
        mode = topology.modes[node]
        own = [] if mode is None else [{mode: torch.arange(formula.shape[mode], device=formula.device)}]
        return own + [behind[other, node] for other in topology.bonds[node]]

    def move(start: int, end: int) -> Tensor:
        axis, points, width = topology.bonds[start][end], axes(start), widths[max(start, end)]
        values = formula(points)
        floor = max(negligible(values.dtype), (tol or 0) / _MARGIN / len(topology))
        isometry = leading(unfold(values, axis), lambda x: min(width, max(1, int((x > floor * x[0]).sum()))))
        (length, rank), rows = isometry.shape, pivot_rows(isometry, Rows.whole(len(isometry))).tolist()
        others = sorted(set(rng.choice(length, min(length, 2 * rank + _SPARE), replace=False).tolist()) - set(rows))
        rows += rng.permutation(others)[: min(width - rank, _SPARE + rank // 2)].tolist()
        del points[axis]
        others_shape = values.shape[:axis] + values.shape[axis + 1 :]
        places = torch.tensor(np.array(np.unravel_index(rows, others_shape)), device=values.device)
        behind[start, end] = {k: x[i] for some, i in zip(points, places, strict=True) for k, x in some.items()}
        chosen = isometry[rows]
        return fold(isometry @ linalg.solve(chosen.mH @ chosen, chosen.mH), values.shape, axis)

    nodes, errors = [torch.empty(0)] * len(topology), list[float]()
    while len(errors) < _MOST_TOURS:
        for start, end in topology.tour():
            interpolation = move(start, end)
            if end < start:
                nodes[start] = interpolation
        nodes[0] = formula(axes(0))
        errors.append(sampled_error(topology, nodes, formula, seed + len(errors)))
        stalled = len(errors) > 3 and not min(errors[-2:]) < 0.7 * min(errors[:-2])
        if stalled or errors[-1] <= max((tol or 0) / 2, _MARGIN * negligible(nodes[0].dtype)):
            break
    return nodes, errors[-1]


@torch.no_grad()
def sampled_error(topology: Topology, nodes: Nodes, formula: TreeFormula, seed: int) -> float:
    """The relative error, from fresh entries. It is NaN if the nodes and all those entries are zero.

    A third of the entries are uniform. Those say nothing about a peak, so the others lie where the nodes are large, and
    around the formula's own peaks. Each is weighted by the inverse of its probability in that mixture.
    """
    points = formula.random(range(len(formula.shape)), _SAMPLES, seed, 2)
    wide = [x.to(torch.complex128 if x.is_complex() else torch.float64) for x in nodes]
    if not (size := norm(topology, wide)) > 0:
        return 1.0 if formula([points]).any() else math.nan
    generator = torch.Generator(formula.device).manual_seed(draws.child_seed(seed, 3))
    drawn = draw_squared(topology, rooted(topology, wide), _SAMPLES, generator)
    near = formula.peaks.draw(_SAMPLES, generator)
    points = {mode: torch.cat([index, drawn[:, mode], near[mode]]) for mode, index in points.items()}
    found = algebra.entries(topology, wide, list(points.values())) / size
    gap, uniform = found - formula([points]) / size, -sum(map(math.log, formula.shape))
    parts = 2 * found.abs().log(), torch.full_like(found.real, uniform), formula.peaks.log_density(points)
    densities = torch.stack(parts).logsumexp(0) - math.log(len(parts))
    return float((2 * gap.abs().log() - densities).exp().mean().sqrt())
