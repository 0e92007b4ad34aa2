"""The rules by which a process captures CUDA graphs, and destroys them."""

import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

from ...support.memory import without_collection

T = TypeVar("T")
# From this version on, destroying a graph frees the cuBLAS workspace of its stream, also under other graphs.
_SHARES_WORKSPACE = torch.__version__ >= "2.13"


class CaptureFailed(Exception):
    """CUDA has refused to capture a recording."""


class Captures:
    """Owns the CUDA graphs of the process, since one that is destroyed during a capture voids that capture.

    A graph outlives its owner until no other is being captured or replayed. ``failure`` tells why a capture was voided.
    That can leave PyTorch's allocator and generator in their capturing state, so none is tried after it.
    """

    def __init__(self) -> None:
        self.failure: str | None = None
        self._streams: dict[tuple[torch.device, int | None], Any] = {}
        self._held: dict[weakref.ref[Any], Any] = {}
        self._lock, self._users = threading.RLock(), 0

    def stream(self, device: torch.device, branch: int | None = None) -> Any:
        """The one stream on which all graphs are captured, or that of a ``branch``. Each costs a cuBLAS workspace."""
        if (device, branch) not in self._streams:
            self._streams[device, branch] = torch.cuda.Stream(device)
        return self._streams[device, branch]

    @contextmanager
    def capturing(self, graph: Any, pool: Any, device: torch.device) -> Iterator[None]:
        """Capture into ``graph``. `torch.cuda.graph` alone would stay on its stream if the capture cannot end."""
        stream = self.stream(device)
        with (
            torch.cuda.stream(stream),
            torch.cuda.graph(graph, pool=pool, stream=stream, capture_error_mode="thread_local"),
        ):
            yield

    @contextmanager
    def graphs_of(self, owner: object, capture: Callable[[], T]) -> Iterator[T]:
        """What ``capture()`` has returned for ``owner``, now or earlier. It stays valid within the block."""
        with self._lock:
            self.destroy_unowned()
            if (key := weakref.ref(owner)) not in self._held:
                self._held[key] = self._capture(capture)
            self._users += 1
        try:
            yield self._held[key]
        finally:
            with self._lock:
                self._users -= 1

    def _capture(self, capture: Callable[[], T]) -> T:
        if self.failure is not None:
            raise CaptureFailed(self.failure)
        try:
            with without_collection():
                return capture()
        except Exception as error:
            self.failure = str(error).strip().partition("\n")[0]
            raise CaptureFailed(self.failure) from error

    def destroy_unowned(self) -> None:
        """Destroy the graphs whose owners are gone. Where that harms the others, they are captured again."""
        with self._lock:
            if not self._users and (unowned := [x for x in self._held if x() is None]):
                for key in list(self._held) if _SHARES_WORKSPACE else unowned:
                    del self._held[key]


captures = Captures()
