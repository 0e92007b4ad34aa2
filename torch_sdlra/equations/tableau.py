"""The coefficients of a Runge–Kutta rule."""

from typing import NamedTuple


class Tableau(NamedTuple):
    """Row k holds the weights of the slopes 0 to k in stage k + 1, and the last row those in the result."""

    rows: tuple[tuple[float, ...], ...]

    @property
    def nodes(self) -> list[float]:
        """The share of the step at the start, at each stage, and at the result."""
        return [0.0, *map(sum, self.rows)]
