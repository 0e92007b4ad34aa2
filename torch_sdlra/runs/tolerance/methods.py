"""The integrators that suit a field, judged by the fastest mode of its linear terms."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...fields import System
from ...fields.base import Lowered, lower
from ...integrators import IMEX, KSL, MidpointBUG
from ...substeps import Exponential

METHODS = {
    "mild": lambda: KSL(order=2),
    "oscillatory": lambda: KSL(order=2, substeps=Exponential()),
    "implicit": lambda: IMEX(order=3),
    "stiff": lambda: MidpointBUG(substeps=Exponential()),
    "damped": lambda: MidpointBUG(),
}
# The products of the fastest rate and the duration above which explicit steps cost more than they are worth.
_STIFF, _OSCILLATORY = 200.0, 3000.0
_POWER_ITERATIONS = 6


class _Character(NamedTuple):
    """The ``rate`` of the fastest linear mode, and the cosine that tells its ``growth`` (1) from its decay (−1)."""

    rate: float
    growth: float
    is_linear: bool
    is_marked: bool


@torch.no_grad()
def list_methods(field: Any, y: Any, start: float, duration: float) -> list[str]:
    """The names of those to try, in order. A later one takes over if an earlier one fails."""
    pairs = [(field.field(k, start, y), x) for k, x in y.states.items()] if isinstance(field, System) else [(field, y)]
    found = [_examine(own, x.detach(), start + 0.382 * duration) for own, x in pairs]
    fastest = max(found)
    implicit = [] if y.distributed else ["implicit"]
    if any(x.is_marked for x in found):
        return [*implicit, "damped"]
    if fastest.growth < -0.3 and fastest.rate * duration > _STIFF:
        return [*implicit, "stiff", "damped"] if isinstance(field, System) else ["stiff", *implicit, "damped"]
    if fastest.rate * duration > _OSCILLATORY and all(x.is_linear for x in found):
        return ["oscillatory", "mild", "damped"]
    return ["mild", "damped"]


def _examine(field: Any, y: Any, t: float) -> _Character:
    terms = lower(field, y._modes)
    linear = [x for x in terms if x.rule is None]
    operator, image, rate, growth = Lowered(linear, y._modes), y.truncate(1).map(_fill_with_noise), 0.0, 0.0
    for _ in range(_POWER_ITERATIONS if linear else 0):
        if not (size := float(image.norm().max())) > 0:
            break
        vector = image.truncate(min(2, image.rank)) / size
        image = operator(t, vector, tol=1e-2)
        rates = (image.norm() / vector.norm()).nan_to_num(0).flatten()
        cosines = (vector.inner(image).real / (vector.norm() * image.norm())).nan_to_num(0).flatten()
        rate, growth = float(rates.max()), float(cosines[rates.argmax()])
    return _Character(rate, growth, len(linear) == len(terms), any(x.stiff for x in terms))


def _fill_with_noise(part: Tensor) -> Tensor:
    """The same on every process, for a part that they all hold."""
    values = torch.randn(part.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    return (values / values.norm()).to(part)
