"""A watch on whether an oblique run still follows classical DLRA."""

from contextlib import suppress

import torch
from torch import Tensor

from ...formats.capabilities import require
from ...formats.matrix import tangent
from ...formats.matrix.format import matrix_field
from ...support import checks
from ...support.errors import Breakdown, ObliqueWarning, warn
from ..run import Run
from .base import Callback
from .tensorboard import TensorBoardLogger


class ObliqueMonitor(Callback):
    """Measures the perpendicular and the oblique residual, relative to ‖Y‖. That costs a few evaluations of the field.

    The oblique residual is the rate at which the oblique projection departs from the orthogonal one. Its integral over
    time, the ``departure``, estimates the relative distance between the two runs if errors neither grow nor decay. On
    an orthogonal run the figures tell what the oblique projection would do. ``history`` lists the measurements, and
    ``warned_at`` is the time of the warning.

    Args:
        logger: a `TensorBoardLogger` that gets the measurements too.
        threshold: the departure at which an oblique run warns, once.
        every: the number of steps between two measurements.
    """

    def __init__(self, logger: TensorBoardLogger | None = None, threshold: float = 0.05, every: int = 5) -> None:
        self.logger, self.threshold = logger, checks.positive(threshold, "threshold")
        self.every = checks.integer(every, "every")
        self.history: list[dict[str, Tensor]] = []
        self.warned_at: float | None = None

    def on_start(self, run: Run) -> None:
        require("ObliqueMonitor", run.initial, "y0")
        self.history, self.warned_at = [], None
        self._t, self._departure = run.t, torch.zeros((), dtype=torch.float64, device="cpu")

    @torch.no_grad()
    def on_step(self, run: Run) -> None:
        if run.steps % self.every and not run.finished:
            return
        with suppress(Breakdown):  # The state has blown up, which the next step will report with its cause.
            self._measure(run)

    def _measure(self, run: Run) -> None:
        y, spaces = run.state, (run.factored.left.space, run.factored.right.space)
        bases, size = y.factored(), y.norm().cpu().clamp_min(torch.finfo(y.dtype).tiny)
        field = matrix_field(run.field, y, run.t)
        perpendicular = tangent.perpendicular(field, run.t, bases).norm().cpu() / size
        oblique = tangent.oblique_excess(field, run.t, bases, spaces[0].sketch, spaces[1].sketch).norm().cpu() / size
        self._departure, self._t = self._departure + (run.t - self._t) * oblique, run.t
        values = {"perpendicular": perpendicular, "oblique": oblique, "departure": self._departure}
        self.history.append({"t": torch.tensor(run.t, dtype=torch.float64), **values})
        if self.logger is not None:
            self.logger.log(run, {f"residuals/{name}": value for name, value in values.items()})
        if self.warned_at is None and spaces[0].oblique and self._departure.max() > self.threshold:
            self.warned_at = run.t
            cause = f"the oblique projection has departed from classical DLRA by about {self._departure.max():.1%}"
            cure = "use projection='orthogonal' or a higher rank"
            warn(f"at t = {run.t:.6g} {cause} of the solution; {cure}", ObliqueWarning)
