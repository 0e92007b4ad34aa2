"""What all inner solvers share."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..fields.restricted import Restricted


class Span(NamedTuple):
    """The interval of a step. ``number`` counts the steps before it; ``active`` marks an ensemble's live members."""

    start: float
    end: float
    number: int = 0
    active: Tensor | None = None

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def middle(self) -> float:
        return (self.start + self.end) / 2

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
