"""A progress bar."""

from tqdm.auto import tqdm

from ..run import Run
from .base import Callback


class ProgressBar(Callback):
    """Shows the simulated time, the rank and the time left, on the first process.

    Args:
        description: the text before the bar.
    """

    def __init__(self, description: str = "") -> None:
        self.description = description

    def on_start(self, run: Run) -> None:
        self._bar = tqdm(
            desc=self.description,
            total=run.times[-1] - run.times[0],
            initial=run.t - run.times[0],
            disable=not run.leader,
            bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}",
        )

    def on_step(self, run: Run) -> None:
        self._bar.set_postfix_str(f"t = {run.t:.4g}, rank {run.factored.rank}", refresh=False)
        # tqdm warns if rounding carries it past its total.
        self._bar.update(max(0.0, (run.t - run.times[0]) * (1 - 1e-12) - self._bar.n))

    def on_end(self, run: Run) -> None:
        self._bar.close()
