"""What all inner solvers share."""

import torch
from torch import Tensor

from ..equations.local import LocalEquation
from ..formats import StepInterval
from ..support.checks import default_rtol


class InnerSolver:
    """Solves the equation of one substep. It keeps nothing from call to call that affects a result."""

    def __call__(self, equation: LocalEquation, block: Tensor, span: StepInterval) -> Tensor:
        raise NotImplementedError

    def _find_rtol(self, dtype: torch.dtype) -> float:
        """The tolerance that it works to, if it has an ``rtol``."""
        return getattr(self, "rtol", None) or default_rtol(dtype)

    def __repr__(self) -> str:
        settings = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(settings)})"
