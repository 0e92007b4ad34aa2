"""The times at which steps must end: the outputs, and the jumps of the field."""

import bisect
import math
from typing import Any

import torch
from torch import Tensor

from ..support import checks
from ..support.autodiff.first_order import refuse_tangent
from ..support.errors import TooLargeError

MOST_OUTPUTS = 10**7


class Schedule:
    """``times`` are the output times, and ``slack`` the uncertainty that their dtype leaves in them.

    ``trained`` is the tensor of the times, if they are to have a gradient.
    """

    def __init__(self, t: Any, jumps: Any = None) -> None:
        count = len(t) if isinstance(t, list | tuple | range) or getattr(t, "shape", None) else 0
        if count > MOST_OUTPUTS:
            raise TooLargeError(f"t has {count} entries, and a run takes at most {MOST_OUTPUTS}; ask for fewer outputs")
        if isinstance(t, list | tuple | range) and not any(getattr(x, "requires_grad", False) for x in t):
            t = [checks.real(value, "each entry of t") for value in t]
        tensor = checks.as_data(t, "t")
        if tensor.ndim != 1 or len(tensor) < 2 or tensor.is_complex():
            cause = f"t has shape {tuple(tensor.shape)}"
            raise ValueError(f"{cause}; pass a real vector of the start and at least one output time")
        checks.check_finite(tensor, "t")
        refuse_tangent(tensor, "the times t")
        self.times: list[float] = tensor.tolist()
        if any(b <= a for a, b in zip(self.times, self.times[1:], strict=False)):
            raise ValueError("t must be strictly increasing; sort it, and negate the field to go backward in time")
        self.trained = tensor if tensor.requires_grad and torch.is_grad_enabled() else None
        largest = max(abs(self.times[0]), abs(self.times[-1]))
        self.slack = 2 * torch.finfo(tensor.dtype).eps * largest
        self._sides = {time: (time, time) for time in self.times}
        self.jumps: list[float] = []
        for jump, blur in _jumps(jumps):
            self.jumps.append(jump)
            following = bisect.bisect(self.times, jump)
            nearest = min(self.times[max(0, following - 1) : following + 1], key=lambda x: abs(x - jump))
            stop = nearest if abs(nearest - jump) <= 1e4 * math.ulp(largest) else jump
            if self.times[0] <= stop <= self.times[-1]:
                before, after = self._sides.get(stop, (stop, stop))
                self._sides[stop] = min(before, jump - blur), max(after, jump + blur)
        self._stops = sorted(self._sides)
        self.outputs = {time: index for index, time in enumerate(self.times)}

    def around(self, t: float) -> tuple[float, float, tuple[float, float]]:
        """The stop at or before ``t``, the next one, and the interval between them in which the field is smooth."""
        following = bisect.bisect_right(self._stops, t)
        origin, target = self._stops[following - 1], self._stops[following]
        return origin, target, (self._sides[origin][1], self._sides[target][0])


def _jumps(jumps: Any) -> list[tuple[float, float]]:
    """Each jump, and how near to it a comparison in its dtype may fall on the wrong side."""
    tensor: Tensor = checks.as_data([] if jumps is None else jumps, "jumps")
    if tensor.ndim > 1 or tensor.is_complex():
        raise ValueError(f"jumps has shape {tuple(tensor.shape)}; list the real times at which the field jumps")
    if tensor.requires_grad and torch.is_grad_enabled():
        raise ValueError("jumps get no gradient; pass jumps.detach(), and list a time that is to be trained in t")
    checks.check_finite(tensor, "jumps")
    return [(jump, 2 * torch.finfo(tensor.dtype).eps * abs(jump)) for jump in tensor.flatten().tolist()]
