"""The three ways to run the pieces of a step, and the choice among them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from torch import Tensor

from ..support.cache import compare_again
from ..support.control import deferred
from ..support.threads import serial_blas
from .pieces import Executor, Piece
from .recorded import RecordedExecutor
from .stats import Stats

T = TypeVar("T")


class EagerExecutor:
    """Runs the Python of each piece, and reads each check at once."""

    def run(self, piece: Piece) -> Any:
        return piece()


class SpeculativeExecutor:
    """For a GPU: assumes that all checks pass, reads them together at the end, and repeats the work if one failed."""

    def __init__(self, stats: Stats) -> None:
        self._stats, self._speculation = stats, deferred.Speculation()

    def run(self, piece: Piece) -> Any:
        def forget() -> None:
            for y in (x for x in piece.arguments if hasattr(x, "forget")):
                y.forget()

        return self.attempt(piece.__call__, forget)

    def attempt(self, work: Callable[[], T], forget: Callable[[], None]) -> T:
        """``forget`` drops what the ``work`` has cached, which a wrong assumption may have spoiled."""
        counts = self._stats.counts.copy()

        def undo() -> None:
            self._stats.counts = counts
            compare_again()
            forget()

        return self._speculation.run(work, undo)


class Executors:
    """Chooses the executor for the pieces of one run. A piece within a piece is a plain call.

    ``obstacle`` is what rules out replay for the whole run. Work that ``branches`` on its checks gains nothing from
    speculation: a step that may change the rank, or one on distributed rows.
    """

    def __init__(self, stats: Stats, branches: bool, obstacle: str | None) -> None:
        self.branches, self.obstacle, self.is_inlining = branches, obstacle, False
        self._stats, self._eager, self._speculative = stats, EagerExecutor(), SpeculativeExecutor(stats)
        self._plain: Executor = self._eager
        self.recorded = RecordedExecutor(stats, self)

    def run(self, piece: Piece) -> Any:
        """Run ``piece`` without replay."""
        return self._plain.run(piece)

    def run_piece(self, piece: Piece) -> Any:
        if self.is_inlining:
            return piece()
        self.is_inlining = True
        try:
            return self.recorded.run(piece)
        finally:
            self.is_inlining = False

    @contextmanager
    def inlining(self, reason: str | None = None) -> Iterator[None]:
        """Within, all pieces are plain calls. A ``reason`` tells that part of the step is then not replayed."""
        before, self.is_inlining = self.is_inlining, True
        self._stats.eager_reason = self._stats.eager_reason or reason
        try:
            yield
        finally:
            self.is_inlining = before

    def choose(self, parts: tuple[Tensor, ...]) -> str | None:
        """Prepare for work on a state with these ``parts``. Return why it cannot be replayed, if so."""
        speculates = parts[0].device.type in deferred.SPECULATIVE_DEVICES and not self.branches
        self._plain = self._speculative if speculates else self._eager
        return self.obstacle or self.recorded.obstacle(parts)

    def run_without_replay(self, work: Callable[[], T], forget: Callable[[], None], reason: str | None = None) -> T:
        """All of ``work`` at once, after `choose`."""
        with self.inlining(reason):
            return self._speculative.attempt(work, forget) if self._plain is self._speculative else work()

    def run_step(self, step: Callable[[], T], parts: tuple[Tensor, ...], forget: Callable[[], None]) -> T:
        """A whole ``step``, whose pieces come to `run_piece`."""
        recorded = self.recorded
        if reason := self.choose(parts) or recorded.allowance.begin_step():
            return self.run_without_replay(step, forget, reason)
        recorded.replayed, recorded.declined, recorded.pays = 0, 0, True
        try:
            with serial_blas:  # The interpreter calls SciPy's.
                result = step()
        finally:
            recorded.pays = False
        recorded.allowance.end_step(failed=not recorded.replayed)
        self._stats.counts["replayed_steps"] += recorded.replayed > 0 and not recorded.declined
        return result
