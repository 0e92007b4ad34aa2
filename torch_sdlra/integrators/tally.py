"""What an integrator has spent."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from ..support.errors import Breakdown


class Tally:
    """Host seconds for each phase of a step, and counts of events. Overlapping branches both count."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.counts: Counter[str] = Counter()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Tally, ()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time a phase, and give its name to a failure within it."""
        start = time.perf_counter()
        try:
            yield
        except Breakdown as failure:
            failure.substep = name
            raise
        finally:
            with self._lock:
                self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start

    def count(self, name: str, amount: int = 1) -> None:
        with self._lock:
            self.counts[name] += amount
