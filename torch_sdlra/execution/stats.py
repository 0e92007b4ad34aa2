"""What the steps of a run have cost."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any

from ..support.errors import Breakdown


class Stats:
    """Host seconds for each phase of a step, counts of events, and the warnings that have been ``given``.

    Branches that overlap in time both count.
    """

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.counts: Counter[str] = Counter()
        self.given: set[type[Warning]] = set()
        self._lock = threading.Lock()

    def phase(self, name: str) -> "_Phase":
        """Time a ``with`` block, and give its name to a failure within it."""
        return _Phase(self, name)

    def count(self, name: str, amount: Any = 1) -> None:
        with self._lock:
            self.counts[name] += amount

    @contextmanager
    def apart(self) -> Iterator[tuple[Counter[str], dict[str, float]]]:
        """Keep what the ``with`` block counts and times out of these statistics, and yield it."""
        before = self.counts, self.seconds, self.given
        self.counts, self.seconds, self.given = Counter(), {}, set(self.given)
        try:
            yield self.counts, self.seconds
        finally:
            self.counts, self.seconds, self.given = before


class _Phase:
    def __init__(self, stats: Stats, name: str) -> None:
        self.stats, self.name = stats, name

    def __enter__(self) -> None:
        self.start = time.perf_counter()

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        stats, name = self.stats, self.name
        if isinstance(error, Breakdown):
            error.substep = name
        with stats._lock:
            stats.seconds[name] = stats.seconds.get(name, 0.0) + time.perf_counter() - self.start
