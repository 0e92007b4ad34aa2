"""What the algorithms share: their calling convention."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Pending(NamedTuple):
    """What an algorithm returns: R, and a function that forms P (into ``out``, if it can).

    The caller reads the rank from R first, and so never pays for a P that it would discard.
    """

    upper: Tensor
    form_basis: Callable[[Tensor | None], Tensor]


def nonzero(divisor: Tensor) -> Tensor:
    """``divisor`` with ones for its zeros, so that a null column stays null instead of turning NaN."""
    return torch.where(divisor == 0, 1, divisor)
