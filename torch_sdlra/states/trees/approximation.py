"""The nodes of a tree from a dense tensor or from a formula."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...backends import draws, tall
from ...backends.pivots import pivot_rows
from ...backends.rows import Rows
from ...support import checks, linalg
from ...support.memory import require_memory
from . import algebra
from .isometries import Nodes, fold, leading, orthonormal, plain_space, unfold
from .topology import Topology

_TOURS, _SAMPLES = 3, 4096
_OVERSAMPLED_ENTRIES = 2**21
# Points of the grid, as the indices of each mode on one side of a bond.
Points = dict[int, Tensor]


def from_dense(topology: Topology, tensor: Tensor, choose: Callable[[int, Tensor], int]) -> Nodes:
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


class Formula:
    """A tensor whose entries are ``f(i₀, i₁, …)``."""

    def __init__(self, f: Callable[..., Any], shape: Sequence[int], device: torch.device | str | None) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of one index tensor for each mode, not {type(f).__name__}")
        if not isinstance(shape, Sequence):
            raise TypeError(f"shape is {shape!r}; list the length of each mode")
        self.f, self.device = f, torch.empty(0, device=device).device
        self.shape = [checks.integer(size, "each entry of shape") for size in shape]

    def __call__(self, axes: Sequence[Points]) -> Tensor:
        """The entries at all combinations of the points of ``axes``."""
        shape = [len(next(iter(points.values()))) if points else 1 for points in axes]
        require_memory(3 * math.prod(shape), torch.float64, self.device, "cross approximation", "Lower the rank.")
        indices = {
            mode: index.view([-1 if k == axis else 1 for k in range(len(axes))])
            for axis, points in enumerate(axes)
            for mode, index in points.items()
        }
        values = checks.as_data(self.f(*(indices[mode] for mode in range(len(self.shape)))), "f(…)")
        checks.check_dtype(values.dtype, "f(…)")
        checks.check_finite(values, "f(…)")
        try:
            return values.expand(shape)
        except RuntimeError:
            raise ValueError(f"f(…) has shape {tuple(values.shape)}; it must broadcast its index tensors") from None

    def random(self, modes: Sequence[int], count: int, *key: int) -> Points:
        rng = draws.generator(*key)
        return {mode: torch.from_numpy(rng.integers(self.shape[mode], size=count)).to(self.device) for mode in modes}


def cross(topology: Topology, formula: Formula, ranks: Sequence[int], seed: int) -> Nodes:
    """Nodes of somewhat higher ``ranks`` that interpolate the tensor.

    Each bond has points on both of its sides. A tour chooses those behind it anew, as the pivots of a node's fibres.
    """
    degree = max(len(bonds) for bonds in topology.bonds) - 1
    affordable = int(_OVERSAMPLED_ENTRIES ** (1 / max(2, degree)))
    widths = topology.admissible(formula.shape, [max(rank + 1, min(2 * rank + 4, affordable)) for rank in ranks])
    behind: dict[tuple[int, int], Points] = {(-1, 0): {}}
    for node in range(len(topology) - 1, 0, -1):
        modes = [k for child in topology.children[node] for k in behind[child, node]]
        modes += [] if (mode := topology.modes[node]) is None else [mode]
        behind[node, topology.parents[node]] = formula.random(modes, widths[node], seed, node)

    def axes(node: int) -> list[Points]:
        mode = topology.modes[node]
        own = [] if mode is None else [{mode: torch.arange(formula.shape[mode], device=formula.device)}]
        return own + [behind[other, node] for other in topology.bonds[node]]

    nodes = [torch.empty(0)] * len(topology)
    for _ in range(_TOURS):
        for start, end in topology.tour():
            axis, points = topology.bonds[start][end], axes(start)
            values = formula(points)
            block = unfold(values, axis)
            isometry = orthonormal(block, plain_space(block), columnwise=True)[0]
            rows = pivot_rows(isometry, Rows.whole(len(isometry)))
            del points[axis]
            places = torch.unravel_index(rows, values.shape[:axis] + values.shape[axis + 1 :])
            behind[start, end] = {k: x[i] for some, i in zip(points, places, strict=True) for k, x in some.items()}
            if end < start:
                nodes[start] = fold(linalg.solve(isometry[rows], isometry, left=False), values.shape, axis)
    return [formula(axes(0)), *nodes[1:]]


@torch.no_grad()
def sampled_error(topology: Topology, nodes: Nodes, formula: Formula, seed: int) -> float:
    """The relative error on fresh random entries."""
    points = formula.random(range(len(formula.shape)), _SAMPLES, seed)
    exact = formula([points])
    gap = algebra.entries(topology, nodes, list(points.values())) - exact
    error, size = (tall.safe_norm(x, (0,)).item() for x in (gap, exact))
    return error / size if size else float(error > 0)
