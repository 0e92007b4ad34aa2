"""Output states that live on disk."""

import copy
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from ..states.lowrank import LowRank
from ..support import checks
from ..support.errors import CheckpointError, warn
from . import files


class StoredStates(Sequence[LowRank]):
    """A list of states, one file each, that are read when they are indexed.

    Each file carries its time and the random name ``run``, by which a solution and a resume know their own files.
    Before format 3 that name is None.
    """

    # The number and the time of each state's file. Pickles of older releases lack them.
    _files: list[tuple[int, float]] | None = None

    def __init__(self, folder: files.PathLike, device: torch.device, count: int = 0) -> None:
        self.folder, self.device, self.length = checks.as_path(folder, "store").absolute(), device, count
        self._unstored: list[LowRank] = []
        self._files = None if count else []
        self.run: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"folder": str(self.folder)}  # `torch.load` builds no `Path`.

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, folder=Path(state["folder"]))

    @classmethod
    def existing(cls, folder: files.PathLike, device: torch.device) -> "StoredStates":
        """All states in the folder, with a warning if some are missing between them."""
        states = cls(folder, device)
        headers = {k: files.read(states.path(k), header_only=True)[0] for k in states._list_numbers()}
        runs = {header.get("run") for header in headers.values()}
        if len(runs) > 1:
            raise CheckpointError(f"{folder} holds the states of {len(runs)} runs; load its files one by one")
        if missing := max(headers, default=-1) + 1 - len(headers):
            first = states.path(next(k for k in itertools.count() if k not in headers)).name
            cause = f"{folder} lacks {missing} of the run's states, first {first}"
            warn(f"{cause}; the others are loaded, with their times. Restore the rest from a copy", RuntimeWarning)
        states.run, states.length = next(iter(runs), None), len(headers)
        states._files = [(k, header["t"]) for k, header in headers.items()]
        return states

    def adopt(self, run: str | None, times: list[float]) -> None:
        """Stand for the files that ``run`` has written at ``times``."""
        self.run, self.length, self._files = run, len(times), list(enumerate(times))

    def path(self, index: int) -> Path:
        return self.folder / f"state-{index:08d}.safetensors"

    def _list_numbers(self) -> list[int]:
        names = (path.stem.removeprefix("state-") for path in self.folder.glob("state-*.safetensors"))
        return sorted(int(name) for name in names if name.isdecimal() and name == f"{int(name):08d}")

    def write(self, t: float, y: LowRank, leader: bool) -> None:
        assert self._files is not None
        tensors = files.pack_state("state", y)
        if leader:
            files.write(self.path(self.length), {"kind": "state", "t": t, "run": self.run}, tensors)
        self._files.append((self.length, t))
        self.length += 1

    def is_empty(self) -> bool:
        return not any(self.folder.glob("state-*.safetensors"))

    def _is_own(self, header: dict[str, Any], t: float) -> bool:
        return (header.get("run"), header.get("t")) == (self.run, t)

    def is_intact(self) -> bool:
        """Whether all its files are there, as its run wrote them."""
        expected = ((self.path(number), t) for number, t in self._files or ())
        return all(path.exists() and self._is_own(files.read(path, header_only=True)[0], t) for path, t in expected)

    def remove_later_files(self) -> None:
        """Remove what a run that was cut off wrote after its checkpoint, last first, so that no gap arises."""
        later = [number for number in self._list_numbers() if number >= self.length]
        for path in (*map(self.path, reversed(later)), *self.folder.glob(".state-*.partial")):
            path.unlink()

    def times(self) -> list[float]:
        if self._files is None:
            return [files.read(self.path(index), header_only=True)[0]["t"] for index in range(self.length)]
        return [t for _, t in self._files[: self.length]]

    def replace_last(self, y: LowRank, leader: bool) -> None:
        assert self._files is not None
        self.length, t = self._files.pop()
        self.write(t, y, leader)

    def followed_by(self, y: LowRank) -> "StoredStates":
        other = copy.copy(self)
        other._unstored = [y]
        return other

    def __len__(self) -> int:
        return self.length + len(self._unstored)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        index = range(len(self))[index]
        if index >= self.length:
            return self._unstored[index - self.length]
        number, t = (index, None) if self._files is None else self._files[index]
        header, tensors = files.read(self.path(number))
        if t is not None and not self._is_own(header, t):
            cure = "give each run a folder of its own, or keep list(solution.states) before a folder is used again"
            raise CheckpointError(f"{self.path(number)} now belongs to another run than this solution; {cure}")
        return files.unpack_state("state", tensors, self.device)
