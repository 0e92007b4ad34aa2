"""A limit on what a run spends on recordings that it never uses again.

A replay rounds differently from an eager step. So the limit follows from the course of the run alone, whatever the
cache holds, and a checkpoint keeps it.
"""

from collections.abc import Iterable
from typing import Any

from ..backends.replay.cache import MOST_RECORDINGS
from ..backends.replay.recordings import Recording

# The debt counts recorded operations. A run may owe this many, or so many of its longest recordings.
_FREE_OPERATIONS, _FREE_RECORDINGS = 16_000, 3
# The share of a recording's cost that one replay saves, and that the run may spend again after one eager step.
_SAVED, _GRANTED = 1 / 25, 1 / 200
_SHARED = 1 / 8  # The share of its cost that is charged for one piece among several.
_LONGEST_PAUSE = 63


class Allowance:
    """``paths`` are those that have been paid for, the latest last.

    After ``failures`` steps in a row that could not be replayed, the next try comes after a ``pause`` of some steps.
    """

    def __init__(
        self, debt: float = 0.0, longest: int = 0, paths: Iterable[int] = (), failures: int = 0, pause: int = 0
    ) -> None:
        self.debt, self.longest, self.paths = debt, longest, dict.fromkeys(paths)
        self.failures, self.pause = failures, pause

    @classmethod
    def restored(cls, saved: dict[str, Any] | None) -> "Allowance":
        """From `saved`. What the checkpoints of format 3 first held under this name no longer matters."""
        return cls(**saved) if saved and "debt" in saved else cls()

    def saved(self) -> dict[str, Any]:
        return vars(self) | {"paths": list(self.paths)}

    @property
    def _limit(self) -> int:
        return max(_FREE_OPERATIONS, _FREE_RECORDINGS * self.longest)

    def begin_step(self) -> str | None:
        """Why the next step is to be eager, if it is."""
        if self.pause:
            self.pause -= 1
            return "the steps before it could not be recorded"
        if self.debt > self._limit:
            self.debt -= _GRANTED * self.longest
            return "the steps keep taking new paths, so their recordings would not pay; a fixed rank has fewer"
        return None

    def pay(self, recording: Recording, structure: int, is_shared: bool) -> None:
        """Note the use of a ``recording``, for the run's ``structure`` of this number.

        One piece among several ``is_shared`` by many paths through the step, so it is more likely to be used again.
        """
        path, self.longest = recording.path + structure, max(self.longest, recording.operations)
        is_new = self.paths.pop(path, True)
        self.paths[path] = None
        share = -_SAVED if not is_new else _SHARED if is_shared else 1
        self.debt = max(self.debt + share * recording.operations, -self._limit)
        if len(self.paths) > MOST_RECORDINGS:
            del self.paths[next(iter(self.paths))]

    def end_step(self, failed: bool) -> None:
        self.failures = self.failures + 1 if failed else 0
        self.pause = min(2 ** min(self.failures // 2, 6) - 1, _LONGEST_PAUSE)
