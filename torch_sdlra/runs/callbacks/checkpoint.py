"""Periodic checkpoints, and one more before a signal ends the run."""

import signal
import threading
import time
from typing import Any

from ...storage.files import PathLike, warn_of_another_format
from ...support import checks
from .. import resumption
from ..run import Run
from .base import Callback

_DUE = 1  # Signal numbers lie above it, so the largest value among the processes tells the reason.


class Checkpoint(Callback):
    """Writes a file for ``solve(resume=path)``: at the start and the end of a run, and in between.

    On Ctrl-C or SIGTERM, the step in progress is finished and saved before the run stops. A second Ctrl-C stops it at
    once. A write costs a copy of the state, and of the outputs that the run keeps in memory.

    Args:
        path: the file, which each write replaces atomically.
        every: the number of steps between two writes. If it is None, ``seconds`` decides.
        seconds: the wall time between two writes.
        notes: any JSON data. It is saved as it stands at each write, and `read_notes` returns it.

    Examples:
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> first = sd.solve(-sd.Linear(), y0, [0, 1], 0.1, callbacks=[sd.Checkpoint("run.safetensors")])
        >>> len(sd.solve(-sd.Linear(), y0, [0, 1, 2], 0.1, resume="run.safetensors"))
        3
    """

    def __init__(self, path: PathLike, every: int | None = None, seconds: float = 60.0, notes: Any = None) -> None:
        self.path, self.notes = checks.as_path(path), notes
        self.every = None if every is None else checks.integer(every, "every")
        self.seconds = checks.positive(seconds, "seconds")
        if self.path.is_dir():
            raise ValueError(f"path={path} is a folder; name a file, such as {self.path / 'checkpoint.safetensors'}")
        warn_of_another_format(path)

    @staticmethod
    def read_notes(path: PathLike) -> Any:
        return resumption.read_header(path)["notes"]

    def on_start(self, run: Run) -> None:
        self._signal, self._saved_at, self._steps = 0, time.monotonic(), run.steps
        self._handlers = {}
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._note) for number in (signal.SIGINT, signal.SIGTERM)}

    def _note(self, number: int, _: Any) -> None:
        if number == self._signal == signal.SIGINT:
            raise KeyboardInterrupt
        self._signal = number

    def on_output(self, run: Run) -> None:
        if run.steps == 0:  # A path that cannot be written should fail now, and not after an hour.
            self._save(run)

    def on_step(self, run: Run) -> None:
        if self.every is None:
            due = time.monotonic() - self._saved_at >= self.seconds
        else:  # Parareal moves on by a whole slice of steps.
            due, self._steps = run.steps // self.every > self._steps // self.every, run.steps
        reason = run.agree(self._signal or int(due or run.finished))
        if reason:
            self._save(run)
        if reason == signal.SIGINT:
            raise KeyboardInterrupt(f"saved {self.path} at t = {run.t:.6g}")
        if reason > _DUE:
            raise SystemExit(128 + reason)

    def _save(self, run: Run) -> None:
        resumption.write(run, self.path, self.notes)
        self._saved_at = time.monotonic()

    def on_end(self, run: Run) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
