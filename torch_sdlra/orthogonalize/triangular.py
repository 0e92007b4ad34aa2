"""What the algorithms share: their calling convention, and division by a triangular factor."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..blocks import buffers, tall

_SAFE_GROWTH = 8.0


class Pending(NamedTuple):
    """What an algorithm returns: R, and a function that forms P (into ``out``, if it can).

    The caller reads the rank from R first, and so never pays for a P that it would discard. ``squares`` holds
    the squared column norms of K, if they came for free.
    """

    upper: Tensor
    form_basis: Callable[[Tensor | None], Tensor]
    squares: Tensor | None = None


def divide(block: Tensor, upper: Tensor, out: Tensor | None = None) -> Tensor:
    """``block @ upper⁻¹``, such that the result times ``upper`` is ``block`` to rounding."""
    if block.numel() < buffers.POOLED_ENTRIES:
        return torch.linalg.solve_triangular(upper, block, upper=True, left=False).contiguous()
    out = buffers.empty(block.shape, block) if out is None else out
    # A product with the inverse is twice as fast as a solve, but its residual grows with |R⁻¹||R|.
    inverse = torch.linalg.solve_triangular(upper, tall.identity(upper.shape[-1], upper), upper=True)
    scales = tall.safe_norm(upper, dim=(-2,))
    growth = torch.linalg.vector_norm((scales.mT * inverse.abs()) @ (upper.abs() / scales), dim=-2)
    if out is not block and growth.max() < _SAFE_GROWTH:
        return tall.times_into(out, block, inverse.contiguous())
    return torch.linalg.solve_triangular(upper, block, upper=True, left=False, out=out)


def nonzero(divisor: Tensor) -> Tensor:
    """``divisor`` with ones for its zeros, so that a null column stays null instead of turning NaN."""
    return torch.where(divisor == 0, 1, divisor)
