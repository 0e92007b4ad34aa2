"""What all inner solvers share."""

from torch import Tensor

from ..equations.local import LocalEquation
from ..formats import StepInterval


class InnerSolver:
    """Solves the equation of one substep. It keeps nothing from call to call that affects a result."""

    def __call__(self, equation: LocalEquation, block: Tensor, span: StepInterval) -> Tensor:
        raise NotImplementedError

    def __repr__(self) -> str:
        settings = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(settings)})"
