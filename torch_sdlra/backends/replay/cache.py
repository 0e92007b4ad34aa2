"""The recordings of the process, by structure. It is bounded, and holds none of a user's tensors."""

import threading
from collections.abc import Hashable

from .. import buffers
from . import capture
from .recordings import Recordings

MOST_STRUCTURES, MOST_RECORDINGS, MOST_BYTES = 64, 256, 2**28


class RecordingCache:
    def __init__(self) -> None:
        self.structures: dict[Hashable, Recordings] = {}
        self._lock, self._is_over = threading.Lock(), False

    def find(self, structure: Hashable) -> Recordings:
        """The recordings of ``structure``, which becomes the latest."""
        with self._lock:
            found = self.structures.pop(structure, None)
            if found is None or found.mirrors.has_stale_loans():
                found = Recordings()
            self.structures[structure] = found
            if len(self.structures) > MOST_STRUCTURES:
                del self.structures[next(iter(self.structures))]
            return found

    def trim(self, running: Recordings | None = None) -> None:
        """Drop what was used longest ago, until the rest is within the bounds. A ``running`` step keeps its own."""
        with self._lock:
            owners = {*self.structures.values(), *([running] if running else [])}
            held = [(x, owner, key) for owner in owners for key, paths in list(owner.by_key.items()) for x in paths]
            held.sort(key=lambda row: -row[0].last_use)
            size, kept = 0, set[Recordings]()
            for count, (recording, owner, key) in enumerate(held):
                size += recording.size + (0 if owner in kept else owner.mirrors.size + owner.workspace.size)
                if count < MOST_RECORDINGS and (size <= MOST_BYTES or (owner is running and count < 8)):
                    kept.add(owner)
                elif rest := [x for x in owner.by_key.get(key, ()) if x is not recording]:
                    owner.by_key[key] = rest
                else:
                    owner.by_key.pop(key, None)
            self._is_over = size > MOST_BYTES and running is not None
            emptied = {owner for _, owner, _ in held} - kept
            self.structures = {key: x for key, x in self.structures.items() if x not in emptied}
        capture.captures.destroy_unowned()

    def trim_if_grown(self) -> None:
        """Call this when a run has ended, whose steps may have kept more than the bounds allow."""
        if self._is_over:
            self.trim()

    def clear(self) -> None:
        with self._lock:
            self.structures = {}
        capture.captures.destroy_unowned()


cache = RecordingCache()


def empty_cache() -> None:
    """Give back the memory of all recorded steps, and that of the idle work buffers. No result changes."""
    cache.clear()
    buffers.release_idle()
