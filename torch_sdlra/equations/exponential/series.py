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
from ...support.control import deferred
from ...support.control.clock import Time
from ...support.control.recording import Carry, repeat

# Beyond this product of step and rate, the terms cancel each other's digits.
_REACH, _MOST_TERMS = 6.0, 60
# The derivative's series converges no faster for a state that happens to be an eigenvector.
_FEWEST_TRAINED = 8


class LinearProblem(NamedTuple):
    """Ż = ``operator``(Z) + ``source`` + t · ``ramp``, from t = 0. ``tally`` is told of repeated evaluations."""

    operator: Callable[[Tensor], Tensor]
    rows: Rows
    source: Tensor | None = None
    ramp: Tensor | None = None
    tally: Callable[[Tensor | int], None] = lambda _: None

    def after(self, t: Time) -> "LinearProblem":
        """The same equation with its clock started at ``t``."""
        if self.ramp is None:
            return self
        return self._replace(source=t * self.ramp + (0 if self.source is None else self.source))

    def norms(self, block: Tensor) -> Tensor:
        norms = torch.linalg.vector_norm(block.detach(), dim=(-2, -1), keepdim=True)
        return self.rows.sum(norms.square()).sqrt() if self.rows.distributed else norms


def series_flow(problem: LinearProblem, block: Tensor, h: Time, most_pieces: int) -> Tensor | None:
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
        count *= int((1.5 * reach / _REACH).nan_to_num(math.inf).clamp(2, 2 * most_pieces).ceil().long())
    return None


def _sum_series(problem: LinearProblem, block: Tensor, h: Time) -> tuple[Tensor, Tensor | None]:
    """Sum the series for one piece. Return the result; or the start and about h·‖L‖, if the series is too long."""
    forcing = [x * h**k for k, x in enumerate((problem.source, problem.ramp), 1) if x is not None]
    size = sum((tall.safe_norms(x, problem.rows) for x in forcing), tall.safe_norms(block, problem.rows))
    size = size.to(block.dtype.to_real())[..., None, None].clamp_min(torch.finfo(block.dtype).tiny)
    unit, shift = block * (1 / size), None
    term = problem.operator(unit)
    if not forcing:  # A state's mean rate, such as its energy, needs no series.
        shift = problem.rows.sum(unit.detach().flatten(-2)[..., None].mH @ term.detach().flatten(-2)[..., None])
        term = torch.addcmul(term, unit, shift, value=-1)
    term = (term if problem.source is None else term + problem.source / size) * h
    total, number = unit + term, torch.ones((), dtype=size.dtype, device=size.device)
    if problem.ramp is not None:
        term, number = (problem.operator(term) + problem.ramp * (h / size)) * (h / 2), number + 1
        total = total + term
    tolerance, fewest = default_rtol(block.dtype) / 10, _FEWEST_TRAINED if needs_grad(term) else 2

    def is_negligible(now: Tensor, last: Tensor) -> Tensor:
        return now * (2 * now / last).nan_to_num(0).clamp_max(1) <= tolerance

    def add_term(k: Tensor, term: Tensor, total: Tensor, last: Tensor, _: Tensor) -> tuple[Carry, Tensor]:
        k, image = k + 1, problem.operator(term)
        term = (image if shift is None else torch.addcmul(image, term, shift, value=-1)) * (h / k)
        now = problem.norms(term)
        hopeful = ((k * now <= _REACH * last) | (now <= tolerance)).all() & (k < _MOST_TERMS)
        return (k, term, total + term, now, last), hopeful & ((k < fewest) | ~is_negligible(now, last).all())

    last = problem.norms(term)
    (number, _, total, now, last), unseen = repeat(add_term, number, term, total, last, last)
    problem.tally(unseen)
    growth = size if shift is None else size * (h * shift).exp()
    if deferred.check((is_negligible(now, last) & (growth.abs() < math.inf)).all()):
        return total * growth, None
    return block, (number * now / last).max()
