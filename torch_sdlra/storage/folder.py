"""Output states that live on disk."""

import copy
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from ..states.lowrank import LowRank
from ..support import checks
from . import files


class StoredStates(Sequence[LowRank]):
    """A list of states, one file each, that are read when they are indexed.

    Each file carries the random name ``run``, by which a resume knows its own folder. Before format 3 it is None.
    """

    def __init__(self, folder: files.PathLike, device: torch.device, count: int = 0) -> None:
        self.folder, self.device, self.length = checks.as_path(folder, "store").absolute(), device, count
        self._unstored: list[LowRank] = []
        self.run: str | None = uuid.uuid4().hex

    @classmethod
    def existing(cls, folder: files.PathLike, device: torch.device) -> "StoredStates":
        states = cls(folder, device)
        while states.path(states.length).exists():
            states.length += 1
        return states

    def path(self, index: int) -> Path:
        return self.folder / f"state-{index:08d}.safetensors"

    def write(self, t: float, y: LowRank, leader: bool) -> None:
        tensors = files.pack_state("state", y)
        if leader:
            files.write(self.path(self.length), {"kind": "state", "t": t, "run": self.run}, tensors)
        self.length += 1

    def is_empty(self) -> bool:
        return not any(self.folder.glob("state-*.safetensors"))

    def holds(self, run: str | None, times: list[float]) -> bool:
        """Whether the first files are those that ``run`` wrote at ``times``."""
        paths = [self.path(index) for index in range(len(times))]
        headers = (files.read(path, header_only=True)[0] for path in paths)
        found = ((header.get("run"), header.get("t")) for header in headers)
        return all(map(Path.exists, paths)) and all(x == (run, t) for x, t in zip(found, times, strict=True))

    def remove_later_files(self) -> None:
        """Remove what a run that was cut off wrote after its checkpoint, last first, so that no gap arises."""
        later = range(self.length, self.existing(self.folder, self.device).length)
        for path in (*map(self.path, reversed(later)), *self.folder.glob(".state-*.partial")):
            path.unlink()

    def times(self) -> list[float]:
        return [files.read(self.path(index), header_only=True)[0]["t"] for index in range(self.length)]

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
        return files.unpack_state("state", files.read(self.path(index))[1], self.device)
