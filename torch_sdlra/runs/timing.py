"""Gradients in the output times.

Moving a time by δ adds δ times the projected field to the state. A sliver of a step does that, if its field is scaled
by a weight that carries the derivative of the time.
"""

from typing import Any

from torch import Tensor

from ..integrators import BUG, Integrator
from ..substeps import Odeint, Span
from ..support.first_order import increment


def from_start(integrator: Integrator, field: Any, y: Any, time: Tensor, rest: Span, length: float) -> tuple[Any, Span]:
    """The state after a first sliver of ``rest``, and what remains. It is a real step, so a padded state can grow."""
    sliver = rest._replace(end=rest.start + length)
    y = integrator.take(field * (1 - increment(time) / sliver.length), y, sliver)
    y.forget()
    return y, rest._replace(start=sliver.end)


def at_end(integrator: Integrator, field: Any, y: Any, time: Tensor, last: Span, length: float) -> Any:
    """``y``, with its derivative in the end of the step ``last``. The field is zero, so Euler's rule is exact."""
    # A rank-adaptive step would drop the derivative of the bases, since its field shows no direction to add.
    sliver, exact = last._replace(start=last.end - length), BUG(substeps=Odeint("euler"))
    exact.sketching, exact.projection, exact.branches = integrator.sketching, integrator.projection, integrator.branches
    return exact.take(field * (increment(time) / sliver.length), y, sliver)
