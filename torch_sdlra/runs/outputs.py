"""The states that a run has put out, in memory or in a folder."""

from collections.abc import Sequence
from typing import Any

from ..states.solution import Solution
from ..storage.files import PathLike
from ..storage.folder import StoredStates
from ..support.memory import require_memory

Store = PathLike | bool | None
_OVERHEAD = 128  # What Python adds to a tensor of a state, in entries.


class Outputs:
    """``states[i]`` is the output at ``times[i]``.

    ``store`` is as for `solve`, which will ask for ``count`` outputs.
    """

    def __init__(self, store: Store, y0: Any, count: int) -> None:
        self.times: list[float] = []
        self.folder = None if store is None or isinstance(store, bool) else StoredStates(store, y0.device)
        self.states: list[Any] = []
        self._keeps_all, self._device = store is not False, y0.device
        if store is None or store is True:
            instead = "Pass store='a/folder' to write them to disk, or ask for fewer output times."
            entries = count * sum(part.numel() + _OVERHEAD for part in y0.parts())
            require_memory(entries, y0.dtype, y0.device, f"keeping {count} states", instead)

    def at_home(self, y: Any) -> Any:
        """``y`` on the device of the initial state, which it leaves under ``devices=``."""
        return y.map(lambda part: part.to(self._device))

    def add(self, t: float, y: Any, leader: bool) -> None:
        if self.folder is not None:
            self.folder.write(t, y, leader)
        else:
            if not self._keeps_all:
                del self.states[1:], self.times[1:]
            self.states.append(self.at_home(y))
        self.times.append(t)

    def replace_last(self, y: Any, leader: bool) -> None:
        if self.folder is not None:
            self.folder.replace_last(y, leader)
        else:
            self.states[-1] = self.at_home(y)

    def solution(self, t: float, y: Any, stats: dict[str, Any]) -> Solution:
        """The output so far. If the present time ``t`` lies between two outputs, the present state is added."""
        states: Sequence[Any] = self.states if self.folder is None else self.folder
        if not self.times or self.times[-1] == t:
            return Solution.of(self.times, states, stats)
        states = [*states, self.at_home(y)] if self.folder is None else self.folder.followed_by(self.at_home(y))
        return Solution.of([*self.times, t], states, stats)
