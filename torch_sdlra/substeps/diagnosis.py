"""Why an inner solver failed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import tall
from ..equations.linear.gmres import iterate_powers
from ..equations.local import LocalEquation
from ..formats import StepInterval
from ..orthogonalize.padding import directions
from ..support.errors import Breakdown

# An explicit Runge–Kutta step is stable up to about this product of step and rate.
_STABILITY_LIMIT = 3.0
_POWER_ITERATIONS = 4


class Mode(NamedTuple):
    """The fastest mode of the linearized equation, and the cosine that tells growth (1) from decay (−1)."""

    rate: float
    growth: float
    member: int

    def stable_steps(self, span: StepInterval) -> float:
        return self.rate * float(span.length) / _STABILITY_LIMIT


@torch.no_grad()
def fastest_mode(equation: LocalEquation, block: Tensor, t: float) -> Mode:
    """A few power iterations on finite differences around ``block``."""
    rows, base = equation.partition(block), equation(t, block)
    nudge = torch.finfo(block.dtype).eps ** 0.5 * tall.lengths(block, rows)
    start = directions(rows, block.shape[-1], block, roughness=1.0).expand(block.shape)
    vector, image = iterate_powers(
        lambda x: (equation(t, block + nudge * x) - base) / nudge, start, rows, _POWER_ITERATIONS
    )
    rates = [math.inf if math.isnan(rate) else rate for rate in tall.norms(image, rows)]
    cosines = rows.sum((vector.conj() * image / tall.lengths(image, rows)).real.sum((-2, -1)))
    member = rates.index(max(rates))
    return Mode(rates[member], cosines.flatten()[member].item(), member)


def blame(values: list[float], block: Tensor) -> Tensor:
    """The members whose value is not finite or, if there are none, the one with the largest."""
    scores = torch.tensor(values, dtype=torch.float64, device=block.device).view(block.shape[:-2])
    bad = ~torch.isfinite(scores)
    return bad if bad.any() else scores == scores.max()


def _only(member: int, block: Tensor) -> Tensor:
    return blame([float(i == member) for i in range(block.shape[:-2].numel())], block)


def stiffness(mode: Mode, block: Tensor, span: StepInterval) -> Breakdown:
    need = f"so an explicit solver needs {mode.stable_steps(span):.1e} steps within dt"
    cause = f"the equation is stiff: its fastest rate is about {mode.rate:.1e}, {need}"
    cure = "Use IMEX(), with the stiff terms in Implicit or Relaxation, or substeps=Exponential(), or a smaller dt."
    failure = Breakdown(cause, f"{cure} If it fails there too, the solution blows up.", _only(mode.member, block))
    failure.dissipative = mode.growth < -0.5
    return failure


def refuse_if_stiff(equation: LocalEquation, block: Tensor, span: StepInterval, max_steps: int) -> None:
    """Fail now, and not after ``max_steps`` expensive steps, if stability alone will use them up."""
    mode = fastest_mode(equation, block, span.start)
    if mode.growth < 0.5 and max_steps / 4 < mode.stable_steps(span) < math.inf:
        failure = stalled(f"its fastest rate is {mode.rate:.1e}", _only(mode.member, block))
        raise explain(equation, block, span, failure, max_steps / 4)


def explain(equation: LocalEquation, block: Tensor, span: StepInterval, failure: Breakdown, steps: float) -> Breakdown:
    """``failure``, unless the linear part alone is too stiff for a solver that can take this many ``steps``.

    That part is seen at the zero state. A state that has blown up makes any nonlinear equation look stiff.
    """
    mode = fastest_mode(equation, torch.zeros_like(block), span.start)
    if not math.isfinite(mode.rate):
        mode = fastest_mode(equation, block, span.start)
    if mode.growth < 0.5 and steps < mode.stable_steps(span) < math.inf:
        return stiffness(mode, block, span)
    return failure


def stalled(how: str, members: Tensor | None) -> Breakdown:
    cure = "The solution probably blows up here. If not, reduce dt, or raise the solver's rtol or max_steps."
    return Breakdown(f"the inner solver stalled ({how})", cure, members)


def non_finite(result: Tensor, equation: LocalEquation) -> Breakdown | None:
    rows = equation.partition(result)
    return None if tall.is_finite(result, rows) else Breakdown.non_finite(blame(tall.norms(result, rows), result))
