"""What the integrators share that widen their bases in a step and return to the rank they began with."""

from typing import Any, ClassVar

from ..bases import truncation
from ..bases.factors import MatrixFactors
from ..equations.tableau import Tableau
from ..formats import StepInterval
from ..support.errors import Breakdown
from .base import Integrator


class Truncating(Integrator):
    def _truncate(self, y: MatrixFactors, rank: int, span: StepInterval) -> MatrixFactors:
        def rule(tails: list[float], _: int) -> int:
            span.plan.stats.count("discarded", tails[kept := min(rank, len(tails) - 1)])
            return kept

        with span.plan.phase("truncation"):
            return truncation.truncate(y, rule)


_TABLEAUS = {
    1: Tableau(((1,),)),  # Euler
    2: Tableau(((1,), (1 / 2, 1 / 2))),  # Heun
    3: Tableau(((1 / 3,), (0, 2 / 3), (1 / 4, 0, 3 / 4))),  # Heun's third-order rule
    4: Tableau(((1 / 2,), (0, 1 / 2), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6))),  # The classical rule
}
# For each order, the product of step and rate beyond which both decaying and turning modes grow fast.
STABILITY_LIMITS = {1: 2.0, 2: 2.0, 3: 2.52, 4: 2.83}


class Explicit(Truncating):
    """An explicit Runge–Kutta rule on low-rank matrices. It has no substeps, so a stiff field needs tiny steps."""

    orders: ClassVar[tuple[int, ...]]

    def __init__(self, order: int, **settings: Any) -> None:
        name = type(self).__name__
        if isinstance(order, bool) or order not in self.orders:
            raise ValueError(f"order is {order!r}; {name} has the orders {', '.join(map(str, self.orders))}")
        if settings.get("substeps") is not None:
            cause = f"substeps has no effect on {name}, which is an explicit rule with no inner solver"
            raise ValueError(f"{cause}; leave it out, or for a stiff field use BUG or DynamicalRandomized")
        super().__init__(**settings)
        self.order, self._stability_limit = int(order), STABILITY_LIMITS[order]

    @property
    def tableau(self) -> Tableau:
        return _TABLEAUS[self.order]

    def _stage_times(self, span: StepInterval) -> list[float]:
        return [span.start + span.length * node for node in self.tableau.nodes[:-1]]

    def advice(self, failure: Breakdown) -> str:
        stiff = f" {type(self).__name__} is explicit; for a stiff field use IMEX() or BUG(substeps=Exponential())."
        return super().advice(failure) + stiff

    def settings(self) -> dict[str, Any]:
        return {"order": self.order} | {k: x for k, x in super().settings().items() if k != "substeps"}
