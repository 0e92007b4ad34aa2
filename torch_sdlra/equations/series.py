"""The flow of a linear equation by its Taylor series, for operators that are only known by their action."""

import cmath
import math

import torch
from torch import Tensor

from ..backends import tall
from ..backends.buffers import recording
from ..backends.rows import Rows
from ..support.checks import default_rtol
from .local import ContractedEquation

# Beyond this product of step and rate, the terms cancel each other's digits.
_REACH, _MOST_PIECES, _MOST_TERMS = 6.0, 16, 60
# The derivative's series converges no faster for a state that happens to be an eigenvector.
_FEWEST_TRAINED = 8


def series_flow(equation: ContractedEquation, block: Tensor, t: float, h: float) -> Tensor | None:
    """The state after a time ``h`` under the equation as it is at ``t``. None if that is nonlinear or stiff."""
    count = 1
    while equation.linear is not None and count <= _MOST_PIECES:
        result = block
        for _ in range(count):
            result, reach = _summed(equation, result, t, h / count)
            if reach:
                break
        else:
            return result
        count = math.ceil(count * max(2.0, min(1.5 * reach / _REACH, 2 * _MOST_PIECES)))
    return None


def _summed(equation: ContractedEquation, block: Tensor, t: float, h: float) -> tuple[Tensor, float]:
    """Sum the series for one step. Return the result and 0, or the start and about h·‖L‖ if the series is too long."""
    assert equation.linear is not None
    term, size, shift = equation(t, block), _size(block), 0.0
    if not equation.forced and 0 < size < math.inf:  # A state's mean rate, such as its energy, needs no series.
        shift = torch.vdot((block.detach() / size).reshape(-1), term.detach().reshape(-1)).item() / size
        term = torch.add(term, block, alpha=-shift)
    last = h * _size(term)
    tolerance, fewest = default_rtol(block.dtype) / 10 * (size + last), _FEWEST_TRAINED if recording(term) else 2
    term = term * h
    total = block + term
    for k in range(2, _MOST_TERMS):
        equation.evaluations += 1
        term = torch.add(equation.linear(t, term), term, alpha=-shift).mul_(h / k)
        total, now = total + term, _size(term)
        ratio = now / last if last else 0.0
        if k >= fewest and now * min(1.0, 2 * ratio) <= tolerance and (h * shift).real < 700:
            growth = cmath.exp(h * shift)
            return total * (growth if block.is_complex() else growth.real) if shift else total, 0.0
        if not k * ratio <= _REACH and not now <= tolerance:
            return block, k * ratio if math.isfinite(ratio) else math.inf
        last = now
    return block, math.inf


def _size(block: Tensor) -> float:
    return tall.norms(block, Rows.whole(block.shape[-2]))[0]
