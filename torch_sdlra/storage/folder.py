"""Output states that live on disk."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from ..states.lowrank import LowRank
from ..support import checks
from . import files


class StoredStates(Sequence[LowRank]):
    """A list of states, one file each, that are read when they are indexed."""

    def __init__(self, folder: files.PathLike, device: torch.device, count: int = 0) -> None:
        self.folder, self.device, self.length = checks.as_path(folder, "store").absolute(), device, count
        self._unstored: list[LowRank] = []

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
            files.write(self.path(self.length), {"kind": "state", "t": t}, tensors)
        self.length += 1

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
