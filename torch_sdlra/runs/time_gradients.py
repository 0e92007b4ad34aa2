"""Gradients in the output times.

Moving a time by δ adds δ times the projected field to the state. A very short step does that, if its field is
scaled by a weight that carries the derivative of the time.
"""

from typing import Any

from torch import Tensor

from ..execution.plan import StepPlan
from ..formats import StepInterval
from ..integrators import BUG, Integrator
from ..substeps import Odeint
from ..support.autodiff.first_order import zero_with_gradient


def from_start(
    plan: StepPlan, field: Any, y: Any, time: Tensor, rest: StepInterval, length: float
) -> tuple[Any, StepInterval]:
    """The state after a first short piece of ``rest``, and what remains.

    It is a real step, so a padded state can grow.
    """
    probe_step = rest._replace(end=rest.start + length)
    y = plan.step(field * (1 - zero_with_gradient(time) / probe_step.length), y, probe_step)
    y.forget()
    return y, rest._replace(start=probe_step.end)


def at_end(integrator: Integrator, field: Any, y: Any, time: Tensor, last: StepInterval, length: float) -> Any:
    """``y``, with its derivative in the end of the step ``last``. The weight's value is 0, so Euler's rule is exact."""
    # A rank-adaptive step would drop the derivative of the bases, since its field shows no direction to add.
    probe_step, exact = last._replace(start=last.end - length), BUG(substeps=Odeint("euler"))
    exact.sketching, exact.projection, exact._devices = integrator.sketching, integrator.projection, integrator._devices
    return StepPlan(exact).step(field * (zero_with_gradient(time) / probe_step.length), y, probe_step)
