"""Logging to TensorBoard."""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...formats import format_of
from ...states.formats import is_state
from ...states.lowrank import LowRank
from ...states.system import SystemState
from ...support import checks
from ..run import Run
from ..stepping import FixedStep
from .base import Callback
from .event_file import BorrowedWriter, EventFile, set_aside

Observables = Callable[[LowRank], Mapping[str, Any]]
_PIXELS = 256
_LARGEST_SHOWN = 2**53  # A browser rounds larger steps.
_CONSERVED = ("mass", "momentum", "total_energy", "l2_norm")


def _sample(y: Any) -> Tensor:
    return y.sample()


class TensorBoardLogger(Callback):
    """Writes curves and a picture at each output time, on the first process.

    TensorBoard's step is the simulated time in multiples of ``time_unit``: thousandths by default, or the
    power of ten that a shorter step or a very long run needs. An ensemble is logged by its median and its first member.

    Args:
        log_dir: a folder. The curves of an earlier run in it move to a subfolder, where TensorBoard shows them beside
            the new ones. Or your own `SummaryWriter`, which stays open; nothing is then moved or hidden.
        observables: a function from a state to a dict of scalars.
        conserved: the observables whose drift is logged; by default those named ``mass``, ``momentum``,
            ``total_energy`` and ``l2_norm``. It is relative, unless the initial value is zero to rounding.
        reference: a function from t to the true solution, or the true solutions at the output times.
        picture: a function from a state to the matrix to draw, or None for no pictures.

    Examples:
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> logger = sd.TensorBoardLogger("runs/decay", lambda y: {"norm": y.norm()})
        >>> solution = sd.solve(-sd.Linear(), y0, [0, 1], 0.1, callbacks=[logger])
    """

    _borrowed: Any = None

    def __init__(
        self,
        log_dir: Any,
        observables: Observables | None = None,
        *,
        conserved: Collection[str] | None = None,
        reference: Any = None,
        picture: Callable[[Any], Tensor] | None = _sample,
        time_unit: float | None = None,
    ) -> None:
        if observables is not None and not callable(observables):
            raise TypeError(f"observables must be a function from a state to a dict, not {type(observables).__name__}")
        self._borrowed = log_dir if hasattr(log_dir, "add_scalar") else None
        self.log_dir = checks.as_path(log_dir if self._borrowed is None else log_dir.get_logdir(), "log_dir")
        self.observables, self.conserved = observables, conserved
        self.reference, self.picture = getattr(reference, "states", reference), picture
        self.time_unit = None if time_unit is None else checks.positive(time_unit, "time_unit")
        self._writer: Any = None
        self._ended: tuple[float, float] | None = None

    @torch.no_grad()
    def on_start(self, run: Run) -> None:
        if self.reference is not None and not callable(self.reference) and len(self.reference) != len(run.times):
            cause = f"reference has {len(self.reference)} states"
            raise ValueError(f"{cause}; give one for each of the {len(run.times)} times")
        self._initial = self._observe(run.initial)
        if missing := set(self.conserved or ()) - set(self._initial):
            raise ValueError(f"conserved names {sorted(missing)}, but the observables are {sorted(self._initial)}")
        gaps = [b - a for a, b in zip(run.times, run.times[1:], strict=False)]
        shortest = min(*gaps, run.stepper.dt if isinstance(run.stepper, FixedStep) else math.inf)
        self._unit = self._choose_unit(shortest, max(abs(run.times[0]), abs(run.times[-1])))
        self._spent, self._iterations = (run.steps, run.stats["phase_seconds"]), run.stats.get("iterations", 0)
        if run.leader:
            # A run that starts where this logger's last one ended, as in a loop of solves, continues its curves.
            continues = run.resumed or self._ended == (run.t, self._unit)
            if not continues and self._borrowed is None:
                set_aside(self.log_dir)
            self._writer = EventFile(self.log_dir) if self._borrowed is None else BorrowedWriter(self._borrowed)
            if continues:  # What an interrupted run logged after its checkpoint is logged again.
                self._writer.hide_from(self._step(run) + run.resumed)
            else:
                text = f"One step of the horizontal axis is {self._unit:g} in simulated time.\n\n`{run.integrator!r}`"
                self._writer.text("settings", text, self._step(run))

    def _choose_unit(self, shortest: float, latest: float) -> float:
        if self.time_unit is None:
            fine = min(1e-3, 10.0 ** math.floor(math.log10(shortest) + 1e-6))
            return max(fine, 10.0 ** math.ceil(math.log10(latest / _LARGEST_SHOWN)))
        if latest / self.time_unit >= 2**63 - 1:
            cause = f"time_unit={self.time_unit:g} makes t = {latest:g} too large a step for TensorBoard"
            raise ValueError(f"{cause}; raise time_unit, or leave it out")
        return self.time_unit

    def _step(self, run: Run) -> int:
        return round(run.t / self._unit)

    def _observe(self, y: LowRank) -> dict[str, Tensor]:
        values = {} if self.observables is None else self.observables(y)
        observed: dict[str, Tensor] = {}
        for name, value in values.items():
            value = checks.as_data(value, name).cpu()
            is_real = not value.is_complex()
            observed |= {name: value} if is_real else {f"{name}_real": value.real, f"{name}_imag": value.imag}
        return observed

    def log(self, run: Run, scalars: Mapping[str, Any]) -> None:
        """Add scalars, by tag, at the run's present time."""
        if self._writer is not None:
            self._writer.scalars({tag: _find_median(value, tag) for tag, value in scalars.items()}, self._step(run))

    @torch.no_grad()
    def on_output(self, run: Run) -> None:
        y, stats = run.state, run.stats
        observed = self._observe(y)
        scalars: dict[str, Any] = {f"observables/{name}": value for name, value in observed.items()}
        scalars |= self._drifts(observed) | self._error(run) | self._phases(stats)
        scalars |= self._estimates(run, stats, observed)
        scalars["rank/rank"] = y.rank
        for part, values in format_of(run.factored).spectra(run.factored).items():
            listed = values.tolist() if values.ndim == 1 else values.unbind(-1)
            scalars[f"rank/{part}smallest_over_largest"] = listed[-1] / (listed[0] + (listed[0] == 0))
            scalars |= {f"singular_values/{part}{i + 1:03d}": x for i, x in enumerate(listed)}
        picture = None if self.picture is None else self.picture(y)
        self.log(run, scalars)
        self._log_changes(stats.get("changes", []))
        if self._writer is not None and picture is not None:
            self._writer.image("solution", _coloured(picture), self._step(run))

    def _log_changes(self, changes: list[float]) -> None:
        """Parareal's, whose horizontal axis is the iteration."""
        if self._writer is not None:
            for iteration, change in enumerate(changes[self._iterations :], self._iterations + 1):
                self._writer.scalars({"parareal/change": change}, iteration)
        self._iterations = len(changes)

    def _drifts(self, observed: dict[str, Tensor]) -> dict[str, Tensor]:
        names = [name for name in observed if name in (_CONSERVED if self.conserved is None else self.conserved)]
        largest = max((float(self._initial[name].abs().max()) for name in names), default=0.0)
        drifts = {}
        for name in names:
            start = self._initial[name]
            scale = torch.where(start.abs() > 1e-5 * largest, start.abs(), 1)
            drifts[f"drift/{name}"] = (observed[name] - start).abs() / scale
        return drifts

    def _error(self, run: Run) -> dict[str, Tensor]:
        if self.reference is None:
            return {}
        truth = self.reference(run.t) if callable(self.reference) else self.reference[run.times.index(run.t)]
        y = run.state
        if is_state(truth):  # With devices=, the run's state is not where y0 was.
            truth = SystemState(truth) if isinstance(truth, Mapping) else truth
            truth = truth.map(lambda factor: factor.to(y.device))
        # The distance from zero is the norm of the truth, in the weights of the state.
        size, error = y.map(lambda factor: factor * 0).distance(truth), y.distance(truth).cpu()
        return {"error/relative": error / torch.where(size == 0, 1, size).cpu()}

    def _estimates(self, run: Run, stats: dict[str, Any], observed: dict[str, Tensor]) -> dict[str, Any]:
        found = {f"rank/{name}": stats[name] for name in ("discarded", "residual") if stats[name]}
        found |= {f"error/{name.removesuffix('_error')}": value for name, value in run.estimate.items()}
        errors = {} if run.errors is None else run.errors.of_observables(self._observe, observed)
        return found | {f"estimated_error/{name}": value for name, value in errors.items()}

    def _phases(self, stats: dict[str, Any]) -> dict[str, float]:
        (earlier, before), now = self._spent, stats["phase_seconds"]
        self._spent, steps = (stats["steps"], now), stats["steps"] - earlier
        return {f"seconds_per_step/{k.replace(' ', '_')}": (now[k] - before.get(k, 0)) / steps for k in now if steps}

    def on_end(self, run: Run) -> None:
        if self._writer is not None:
            self._writer.close()
            self._writer, self._ended = None, (run.t, self._unit)


def _find_median(value: Any, tag: str) -> float:
    if isinstance(value, float | int):
        return float(value)
    values = checks.as_data(value, tag)
    return (values if values.numel() == 1 else values.double().quantile(0.5)).item()


@functools.cache
def _make_palette() -> bytes:
    from matplotlib import colormaps

    return colormaps["viridis"](np.arange(256), bytes=True)[:, :3].tobytes()


def _coloured(matrix: Tensor) -> Any:
    """A square picture, in which the row index runs to the right and the column index upward."""
    from PIL import Image

    values = matrix.numpy(force=True).reshape(-1, *matrix.shape[-2:])[0]
    values = (abs(values) if np.iscomplexobj(values) else values).T[::-1].astype(float)
    low, span, side = values.min(), np.ptp(values), min(_PIXELS, max(values.shape))
    levels = (values - low) / span * 255 if 0 < span < math.inf else np.full(values.shape, 128)
    picture = Image.fromarray(levels.astype(np.uint8, order="C")).resize((side, side), Image.Resampling.NEAREST)
    picture.putpalette(_make_palette())
    return picture
