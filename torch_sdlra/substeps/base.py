"""What all inner solvers share."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..fields.restricted import Restricted


class Span(NamedTuple):
    """The interval of a step.

    ``number`` counts the steps before it, ``active`` marks an ensemble's live members, and the field has no jump
    within ``smooth``.
    """

    start: float
    end: float
    number: int = 0
    active: Tensor | None = None
    smooth: tuple[float, float] = (-math.inf, math.inf)

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def middle(self) -> float:
        return (self.start + self.end) / 2

    @property
    def window(self) -> tuple[float, float]:
        """The times at which the field may be called: just inside the ends, so that a step sees its own side."""
        margin = 4 * math.ulp(max(abs(self.start), abs(self.end)))
        first, last = max(self.start + margin, self.smooth[0]), min(self.end - margin, self.smooth[1])
        return min(first, self.middle), max(last, self.middle)

    def halves(self) -> tuple["Span", "Span"]:
        return self._replace(end=self.middle), self._replace(start=self.middle)


class InnerSolver:
    """Solves the equation of one substep. It keeps nothing from call to call that affects a result."""

    def __call__(self, equation: Restricted, block: Tensor, span: Span) -> Tensor:
        raise NotImplementedError

    def __repr__(self) -> str:
        settings = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(settings)})"


def default_rtol(dtype: torch.dtype) -> float:
    return 1e-8 if dtype.to_real() == torch.float64 else 1e-5
