"""The result of a run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import plots
from .base import as_object


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """``states[i]`` is the state at ``t[i]``, and so is ``solution[i]``.

    ``stats`` holds ``steps``, ``rejected_steps``, ``repeated_steps``, ``evaluations`` of the
    restricted field, ``max_rank``, ``seconds``, ``phase_seconds``, and the ``failures`` of an ensemble's members,
    each a dict of ``member`` (counted in the flattened batch), ``t`` and ``reason``.

    It also holds the signs of the error: ``discarded``, ``singular_value_ratio``, ``residual`` and their
    ``rank_signals``; with ``estimate_error``, ``estimated_error``, ``rank_error`` and ``step_error``; and with ``tol``,
    what was ``chosen``.

    Examples:
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> solution = sd.solve(-sd.Linear(), y0, [0, 0.5, 1], dt=0.1)
        >>> len(solution), solution[-1].rank, solution.stats["steps"]
        (3, 1, 10)
    """

    t: Tensor
    states: Sequence[Any]
    stats: dict[str, Any]

    @classmethod
    def of(cls, times: Sequence[float], states: Sequence[Any], stats: dict[str, Any]) -> "Solution":
        return cls(torch.tensor(times, dtype=torch.float64, device="cpu"), states, stats)

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, index: Any) -> Any:
        """``states[index]``."""
        return self.states[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """The dense states, one after the other."""
        return as_object(self) if dtype == np.object_ else np.array(list(self.states), dtype, copy=copy is not False)

    def plot(self, observables: Callable[[Any], Mapping[str, Any]] | None = None) -> Any:
        """A Matplotlib figure of ``observables(y)``, a dict of numbers, against time.

        By default it shows the norm, the rank, and what the run knows of its error.
        """
        return plots.plot_history(self.t, self.states, observables, self.stats)

    def __repr__(self) -> str:
        span = f" from t = {self.t[0]:.6g} to {self.t[-1]:.6g}" if len(self.t) else ""
        return f"Solution({len(self.t)} states{span}, {self.stats.get('steps', 0)} steps)"
