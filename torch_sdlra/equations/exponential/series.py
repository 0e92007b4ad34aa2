"""The flow of a linear equation by its Taylor series, for operators that are only known by their action."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...backends import tall
from ...backends.buffers import needs_grad
from ...backends.rows import Rows
from ...support.checks import default_rtol

# Beyond this product of step and rate, the terms cancel each other's digits.
_REACH, _MOST_TERMS = 6.0, 60
# The derivative's series converges no faster for a state that happens to be an eigenvector.
_FEWEST_TRAINED = 8


class LinearProblem(NamedTuple):
    """Ż = ``operator``(Z) + ``source`` + t · ``ramp``, from t = 0."""

    operator: Callable[[Tensor], Tensor]
    rows: Rows
    source: Tensor | None = None
    ramp: Tensor | None = None

    def after(self, t: float) -> "LinearProblem":
        """The same equation with its clock started at ``t``."""
        if self.ramp is None:
            return self
        return self._replace(source=t * self.ramp + (0 if self.source is None else self.source))


def series_flow(problem: LinearProblem, block: Tensor, h: float, most_pieces: int) -> Tensor | None:
    """The state after a time ``h``. None if the equation is too stiff for this many pieces of the interval."""
    count = 1
    while count <= most_pieces:
        result = block
        for piece in range(count):
            result, reach = _sum_series(problem.after(piece * h / count) if piece else problem, result, h / count)
            if reach is not None:
                break
        else:
            return result
        count *= math.ceil(max(2, min(1.5 * reach / _REACH, 2 * most_pieces)))
    return None


def _sum_series(problem: LinearProblem, block: Tensor, h: float) -> tuple[Tensor, float | None]:
    """Sum the series for one piece. Return the result; or the start and about h·‖L‖, if the series is too long."""
    rows, forcing = problem.rows, [(x, h**k) for k, x in enumerate((problem.source, problem.ramp), 1) if x is not None]
    sizes = tall.norms(block, rows)
    for x, factor in forcing:
        sizes = [size + factor * norm for size, norm in zip(sizes, tall.norms(x, rows), strict=True)]
    size = tall.for_members([max(x, torch.finfo(block.dtype).tiny) for x in sizes], block)
    unit, shift = block * (1 / size), None
    term = problem.operator(unit)
    if not forcing:  # A state's mean rate, such as its energy, needs no series.
        shift = rows.sum(torch.linalg.vecdot(unit.detach().flatten(-2), term.detach().flatten(-2)))[..., None, None]
        term = torch.addcmul(term, unit, shift, value=-1)
    term = (term if problem.source is None else term + problem.source / size) * h
    total, number = unit + term, 1
    if problem.ramp is not None:
        term, number = (problem.operator(term) + problem.ramp * (h / size)) * (h / 2), 2
        total = total + term
    tolerance, fewest = default_rtol(block.dtype) / 10, _FEWEST_TRAINED if needs_grad(term) else 2
    now = tall.norms(term, rows)
    while True:
        number, image = number + 1, problem.operator(term)
        term = (image if shift is None else torch.addcmul(image, term, shift, value=-1)) * (h / number)
        total, last, now = total + term, now, tall.norms(term, rows)
        ratios = [a / b if b else math.inf if a else 0.0 for a, b in zip(now, last, strict=True)]
        has_settled = all(a * min(2 * ratio, 1) <= tolerance for a, ratio in zip(now, ratios, strict=True))
        is_hopeful = all(number * ratio <= _REACH or a <= tolerance for a, ratio in zip(now, ratios, strict=True))
        if not is_hopeful or number >= _MOST_TERMS or (has_settled and number >= fewest):
            break
    growth = size if shift is None else size * (h * shift).exp()
    if has_settled and (isinstance(growth, float) or tall.is_finite(growth)):
        return total * growth, None
    return block, number * max(ratios) if math.isfinite(sum(ratios)) else math.inf
