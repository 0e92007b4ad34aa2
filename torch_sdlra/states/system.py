"""The state of a system: low-rank states and plain tensors, by name."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor


class Unknowns(dict[str, Any]):
    """What the public and the working form of a system have in common."""

    _format = "system"

    @property
    def states(self) -> dict[str, Any]:
        """The entries that have a low rank."""
        return {name: x for name, x in self.items() if not isinstance(x, Tensor)}

    @property
    def rank(self) -> int:
        return max(y.rank for y in self.states.values())

    def parts(self) -> tuple[Tensor, ...]:
        return tuple(part for x in self.values() for part in ([x] if isinstance(x, Tensor) else x.parts()))


class SystemState(Unknowns):
    """A dict that also has what a run needs of a state. Leading dimensions of every entry make an ensemble."""

    def __reduce__(self) -> tuple[Any, ...]:
        """`torch.load` fills in the items of a plain dict only."""
        return type(self), (dict(self),)

    @property
    def distributed(self) -> bool:
        """Whether a low-rank unknown is row-distributed. Every process holds the plain tensors whole."""
        return any(y.distributed for y in self.states.values())

    @property
    def partition(self) -> Any:
        """That of the first distributed unknown."""
        return next(y.partition for y in self.states.values() if y.distributed)

    @property
    def first(self) -> Any:
        return next(x for x in self.values() if not isinstance(x, Tensor))

    @property
    def _bond_ranks(self) -> dict[str, Any]:
        return {name: y._bond_ranks for name, y in self.states.items()}

    @property
    def batch(self) -> tuple[int, ...]:
        return self.first.batch

    @property
    def dtype(self) -> torch.dtype:
        return self.first.dtype

    @property
    def device(self) -> torch.device:
        return self.first.device

    @property
    def shape(self) -> list[Any]:
        return [[name, list(x.shape)] for name, x in self.items()]

    def map(self, function: Callable[[Tensor], Tensor]) -> "SystemState":
        return SystemState({k: function(x) if isinstance(x, Tensor) else x.map(function) for k, x in self.items()})

    def detach(self) -> "SystemState":
        return self.map(Tensor.detach)

    def _limit_rank(self, rank: int) -> int:
        return max(y._limit_rank(rank) for y in self.states.values())

    def _at_rank(self, rank: int) -> "SystemState":
        return SystemState(self | {name: y._at_rank(rank) for name, y in self.states.items()})

    def expand(self, *batch: int) -> "SystemState":
        copies = (x.expand(*batch, *x.shape) if isinstance(x, Tensor) else x.expand(*batch) for x in self.values())
        return SystemState(zip(self, copies, strict=True))

    def norms(self) -> Tensor:
        """Of each entry, along the first dimension."""
        batch = self.batch
        return torch.stack([_size(x, batch) if isinstance(x, Tensor) else x.norm() for x in self.values()])

    def distances(self, other: Mapping[str, Any]) -> Tensor:
        if not isinstance(other, Mapping) or set(other) != set(self):
            raise ValueError(f"other must be a dict of the unknowns {list(self)}")
        batch, found = self.batch, []
        for name, x in self.items():
            z = other[name]
            found.append(_size(x - torch.as_tensor(z).to(x.device), batch) if isinstance(x, Tensor) else x.distance(z))
        return torch.stack(found)

    def norm(self) -> Tensor:
        return torch.linalg.vector_norm(self.norms(), dim=0)

    def distance(self, other: Mapping[str, Any]) -> Tensor:
        return torch.linalg.vector_norm(self.distances(other), dim=0)

    def sample(self, size: int = 256) -> Tensor:
        return self.first.sample(size)


def _size(tensor: Tensor, batch: tuple[int, ...]) -> Tensor:
    return torch.linalg.vector_norm(tensor.reshape(*batch, -1), dim=-1)
