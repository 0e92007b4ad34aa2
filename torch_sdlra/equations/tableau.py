"""Runge–Kutta tableaus, and the implicit–explicit pairs of Ascher, Ruuth and Spiteri (1997)."""

from typing import Any, NamedTuple

import numpy as np


class Tableau(NamedTuple):
    """Row k holds the weights of the slopes 0 to k in stage k + 1, and the last row those in the result."""

    rows: tuple[tuple[float, ...], ...]

    @property
    def nodes(self) -> list[float]:
        """The share of the step at the start, at each stage, and at the result."""
        return [0.0, *map(sum, self.rows)]


class TableauPair(NamedTuple):
    """The ``explicit`` rule, and the ``implicit`` one, whose row k holds the weights of the slopes 1 to k + 1.

    The last stage is the result, so an infinitely stiff term is in equilibrium after each step.
    """

    implicit: Tableau
    explicit: Tableau

    @property
    def gamma(self) -> float:
        """The weight of each stage's own implicit slope."""
        return self.implicit.rows[0][0]

    def amplify(self, implicit: np.ndarray | float, explicit: np.ndarray | float) -> np.ndarray:
        """What a step makes of 1 in y′ = (λ + μ) y, given h·λ and h·μ."""
        stages: list[Any] = [np.ones_like(implicit + explicit)]
        for first, second in zip(self.implicit.rows, self.explicit.rows, strict=True):
            known = 1 + explicit * sum(a * x for a, x in zip(second, stages, strict=True))
            known = known + implicit * sum(a * x for a, x in zip(first, stages[1:], strict=False))
            stages.append(known / (1 - self.gamma * implicit))
        return stages[-1]


_GAMMA = 1 - 0.5**0.5
_DELTA = 1 - 1 / (2 * _GAMMA)
TABLEAUS = {
    1: TableauPair(Tableau(((1.0,),)), Tableau(((1.0,),))),
    2: TableauPair(Tableau(((_GAMMA,), (1 - _GAMMA, _GAMMA))), Tableau(((_GAMMA,), (_DELTA, 1 - _DELTA)))),
    3: TableauPair(
        Tableau(((1 / 2,), (1 / 6, 1 / 2), (-1 / 2, 1 / 2, 1 / 2), (3 / 2, -3 / 2, 1 / 2, 1 / 2))),
        Tableau(((1 / 2,), (11 / 18, 1 / 18), (5 / 6, -5 / 6, 1 / 2), (1 / 4, 7 / 4, 3 / 4, -7 / 4))),
    ),
}
