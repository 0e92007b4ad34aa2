"""The implicit–explicit Runge–Kutta rules of Ascher, Ruuth and Spiteri (1997)."""

from typing import Any, NamedTuple

import numpy as np

Rows = tuple[tuple[float, ...], ...]


class Tableau(NamedTuple):
    """Row k holds the weights in stage k + 1: of the ``implicit`` slopes 1 to k + 1, and the ``explicit`` ones 0 to k.

    The last stage is the result, so an infinitely stiff term is in equilibrium after each step.
    """

    implicit: Rows
    explicit: Rows

    @property
    def gamma(self) -> float:
        """The weight of each stage's own implicit slope."""
        return self.implicit[0][0]

    def rows(self) -> tuple[Rows, Rows, list[float], list[float]]:
        """For each stage: both rows of weights, and the share of the step at the stage before it and at itself."""
        shares = [sum(row) for row in self.implicit]
        return self.implicit, self.explicit, [0.0, *shares[:-1]], shares

    def amplify(self, implicit: np.ndarray | float, explicit: np.ndarray | float) -> np.ndarray:
        """What a step makes of 1 in y′ = (λ + μ) y, given h·λ and h·μ."""
        stages: list[Any] = [np.ones_like(implicit + explicit)]
        for first, second in zip(self.implicit, self.explicit, strict=True):
            known = 1 + explicit * sum(a * x for a, x in zip(second, stages, strict=True))
            known = known + implicit * sum(a * x for a, x in zip(first, stages[1:], strict=False))
            stages.append(known / (1 - self.gamma * implicit))
        return stages[-1]


_GAMMA = 1 - 0.5**0.5
_DELTA = 1 - 1 / (2 * _GAMMA)
TABLEAUS = {
    1: Tableau(((1.0,),), ((1.0,),)),
    2: Tableau(((_GAMMA,), (1 - _GAMMA, _GAMMA)), ((_GAMMA,), (_DELTA, 1 - _DELTA))),
    3: Tableau(
        ((1 / 2,), (1 / 6, 1 / 2), (-1 / 2, 1 / 2, 1 / 2), (3 / 2, -3 / 2, 1 / 2, 1 / 2)),
        ((1 / 2,), (11 / 18, 1 / 18), (5 / 6, -5 / 6, 1 / 2), (1 / 4, 7 / 4, 3 / 4, -7 / 4)),
    ),
}
