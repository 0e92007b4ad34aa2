"""A progress bar."""

import sys

import numpy as np
from tqdm.auto import tqdm

from ..run import Run
from .base import Callback


class ProgressBar(Callback):
    """Shows the simulated time, the rank and the time left, on the first process. Under ``tol=`` it tells the choice.

    Args:
        description: the text before the bar.
    """

    def __init__(self, description: str = "") -> None:
        self.description = description

    def on_start(self, run: Run) -> None:
        if run.chosen is not None and run.leader:
            choice = ", ".join(f"{name}={run.chosen[name]}" for name in ("integrator", "dt"))
            tqdm.write(f"tol={run.chosen['tol']:g} chose a start of rank {run.chosen['rank']}, {choice}", sys.stderr)
        total, done = run.times[-1] - run.times[0], run.t - run.times[0]
        layout = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
        self._bar = tqdm(desc=self.description, total=total, initial=done, disable=not run.leader, bar_format=layout)

    def on_step(self, run: Run) -> None:
        error = f", error {np.max(run.estimate['estimated_error']):.1e}" if run.errors is not None else ""
        self._bar.set_postfix_str(f"t = {run.t:.4g}, rank {run.factored.rank}{error}", refresh=False)
        # tqdm warns if rounding carries it past its total.
        self._bar.update(max(0.0, (run.t - run.times[0]) * (1 - 1e-12) - self._bar.n))

    def on_end(self, run: Run) -> None:
        self._bar.close()
