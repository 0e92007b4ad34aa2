"""Interpolation in time over one step, with a check of its error."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_CHECKED_AT = (0.02, 0.35, 0.98)  # Shares of the step at which the interpolant is compared with the function.


@functools.cache
def _gauss_points(count: int) -> tuple[float, ...]:
    return tuple(((np.polynomial.legendre.leggauss(count)[0] + 1) / 2).tolist())


def _lagrange(node: float, nodes: tuple[float, ...], share: float) -> float:
    return math.prod((share - other) / (node - other) for other in nodes if other != node)


class Interpolation:
    """The polynomial through ``count`` Gauss points between ``start`` and ``end``.

    A function is the sum of its values at ``times``, each multiplied by one of the functions of t in ``shares``.
    """

    def __init__(self, start: float, end: float, count: int) -> None:
        self._start, self._length, self._nodes = start, end - start, _gauss_points(count)
        self.times = [start + x * self._length for x in self._nodes]
        self.shares = [lambda t, x=x: _lagrange(x, self._nodes, (t - start) / self._length) for x in self._nodes]

    def fits(self, values: list[Tensor], function: Callable[[float], Tensor], tol: float) -> bool:
        """Whether the ``values`` at ``times`` give ``function`` to ``tol`` of its variation over the step.

        The variation is the measure, so a large constant part hides nothing. Each row of the values is judged alone.
        """
        exact = [function(self._start + x * self._length) for x in _CHECKED_AT]
        with torch.no_grad():
            worst = []
            for x, value in zip(_CHECKED_AT, exact, strict=True):
                found = sum(_lagrange(node, self._nodes, x) * y for node, y in zip(self._nodes, values, strict=True))
                worst.append((found - value).abs())
            every = torch.cat([*values, *exact], -1)
            variation = torch.cat([(x - exact[1]).abs() for x in (*values, *exact)], -1).amax(-1)
            rounding = 100 * torch.finfo(every.dtype).eps * every.abs().amax(-1)
            return bool(~(torch.cat(worst, -1).amax(-1) > tol * variation + rounding).any())
