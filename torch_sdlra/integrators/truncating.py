"""What the integrators share that widen their bases in a step and return to the rank they began with."""

from typing import Any, ClassVar, NamedTuple

from ..bases import truncation
from ..bases.factors import MatrixFactors
from ..formats import StepInterval
from ..support.clock import Time
from ..support.errors import Breakdown
from .base import Integrator


class Truncating(Integrator):
    def _truncate(self, y: MatrixFactors, rank: int, span: StepInterval) -> MatrixFactors:
        with span.plan.phase("truncation"):
            return truncation.truncate(y, lambda values, *_: min(rank, values.shape[-1]))


class Tableau(NamedTuple):
    """Row k holds the weights of the slopes 0 to k in stage k + 1, and the last row those in the result.

    ``limit`` is the product of step and rate beyond which both decaying and turning modes grow fast.
    """

    rows: tuple[tuple[float, ...], ...]
    limit: float

    def times(self, span: StepInterval) -> list[Time]:
        """The time of each stage."""
        return [span.start + span.length * sum(row) for row in ((), *self.rows[:-1])]


_TABLEAUS = {
    1: Tableau(((1,),), 2.0),  # Euler
    2: Tableau(((1,), (1 / 2, 1 / 2)), 2.0),  # Heun
    3: Tableau(((1 / 3,), (0, 2 / 3), (1 / 4, 0, 3 / 4)), 2.52),  # Heun's third-order rule
    4: Tableau(((1 / 2,), (0, 1 / 2), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)), 2.83),  # The classical rule
}


class Explicit(Truncating):
    """An explicit Runge–Kutta rule on low-rank matrices. It has no substeps, so a stiff field needs tiny steps."""

    orders: ClassVar[tuple[int, ...]]

    def __init__(self, order: int, **settings: Any) -> None:
        name = type(self).__name__
        if isinstance(order, bool) or order not in self.orders:
            raise ValueError(f"order is {order!r}; {name} has the orders {', '.join(map(str, self.orders))}")
        if settings.get("substeps") is not None:
            raise ValueError(
                f"substeps has no effect on {name}, which is an explicit rule with no inner solver; "
                "leave it out, or for a stiff field use BUG or DynamicalRandomized"
            )
        super().__init__(**settings)
        self.order, self._stability_limit = int(order), _TABLEAUS[order].limit

    @property
    def tableau(self) -> Tableau:
        return _TABLEAUS[self.order]

    def advice(self, failure: Breakdown) -> str:
        stiff = f" {type(self).__name__} is explicit; for a stiff field use IMEX() or BUG(substeps=Exponential())."
        return super().advice(failure) + stiff

    def settings(self) -> dict[str, Any]:
        return {"order": self.order} | {k: x for k, x in super().settings().items() if k != "substeps"}
