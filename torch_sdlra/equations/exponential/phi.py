"""The φ functions of exponential integrators: φ₀ = exp, and φₖ₊₁(x) = (φₖ(x) − 1/k!) / x."""

import math

import torch
from torch import Tensor

from ...backends import tall
from ...backends.buffers import is_large, needs_grad

_SERIES_RADIUS = 0.05
_SERIES_TERMS = 8


def _floored(x: Tensor) -> Tensor:
    """An exponential that underflows is ten times slower than one that just does not."""
    return x if x.is_complex() else x.clamp_min(math.log(torch.finfo(x.dtype).tiny) + 1)


def phi(order: int, x: Tensor) -> Tensor:
    """φ_order, entry by entry."""
    if order == 0:  # A floor must not stand in for the value: all that is left of a state may be as small.
        return x.exp() if x.is_complex() else torch.where(x < (floored := _floored(x)), 0, floored.exp())
    if order == 1 and not needs_grad(x):  # Only its derivative cancels near zero.
        return torch.where(x == 0, 1, torch.expm1(_floored(x)) / x)
    near = x.abs() < _SERIES_RADIUS
    far = torch.where(near, 1, x)
    value = torch.expm1(_floored(far)) / far
    for k in range(1, order):
        value = (value - 1 / math.factorial(k)) / far
    # The recurrence cancels near zero. On a stiff problem few entries lie there.
    is_long = is_large(8 * x.numel())
    small = x[near] if is_long else torch.where(near, x, 0)
    terms = tuple(1 / math.factorial(order + k) for k in range(_SERIES_TERMS, -1, -1))
    series, *others = tall.as_constant(terms, x.dtype, x.device).unbind()
    for term in others:
        series = torch.addcmul(term, series, small)
    return value.masked_scatter(near, series) if is_long else torch.where(near, series, value)


def divided_difference(order: int, x: Tensor, y: Tensor) -> Tensor:
    """(φ(x) − φ(y)) / (x − y), and the derivative where x and y meet."""
    gap, middle = x - y, (x + y) / 2
    close = gap.abs() < torch.finfo(x.dtype).eps ** (1 / 3)
    derivative = phi(order, middle) - order * phi(order + 1, middle)
    return torch.where(close, derivative, (phi(order, x) - phi(order, y)) / torch.where(close, 1, gap))
