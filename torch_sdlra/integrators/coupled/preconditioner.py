"""A preconditioner for the sweeps of a stiff coupling on a grid.

A sweep removes the error of a short wave at once, and hardly touches that of a long one. The number of mixed sweeps
would so grow with the grid. The response of a sweep to one impulse shows the share that it removes at each wavenumber,
and dividing by that share evens them out. For radiation this is the diffusion limit, found without being told.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...states.system import SystemState

_FEWEST_POINTS = 16
Sweep = Callable[[SystemState], SystemState]


class Preconditioner:
    """From a ``sweep`` that has made ``result`` of ``y``. No gain exceeds the ``amplification`` that was measured."""

    def __init__(
        self, sweep: Sweep, y: SystemState, result: SystemState, names: list[str], amplification: float
    ) -> None:
        self._start, impulses = len(y.batch), {}
        for name in names:
            if isinstance(x := y[name], Tensor) and x.shape[self._start :].numel() >= _FEWEST_POINTS and x.any():
                impulses[name] = torch.zeros_like(x)
                middle: Any = (..., *(n // 2 for n in x.shape[self._start :]))
                impulses[name][middle] = torch.finfo(x.dtype).eps ** 0.35 * x.abs().max()
        moved = sweep(SystemState(y | {name: y[name] + x for name, x in impulses.items()})) if impulses else result
        self._gains = {}
        for name, x in impulses.items():
            removed = torch.fft.fftn(x - (moved[name] - result[name]), dim=self._dims(x)).abs() / x.abs().max()
            self._gains[name] = 1 / removed.clamp(1 / amplification, 1)

    def _dims(self, x: Tensor) -> list[int]:
        return list(range(self._start, x.ndim))

    def apply(self, name: str, change: Any) -> Any:
        if name not in self._gains:
            return change
        found = torch.fft.ifftn(torch.fft.fftn(change, dim=(dims := self._dims(change))) * self._gains[name], dim=dims)
        return found if change.is_complex() else found.real

    def extrapolate(self, given: dict[str, Any], found: dict[str, Any]) -> dict[str, Any]:
        """What a sweep would have ``found``, had it removed all of the error."""
        return found | {name: given[name] + self.apply(name, found[name] - given[name]) for name in self._gains}
