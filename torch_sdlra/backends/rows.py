"""How the rows of a tall block are shared among processes. All communication is here."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from . import buffers

# Among a few CPU processes, sending small parts to all at once is much quicker than gloo's ring reduction.
_FEW_PROCESSES, _SMALL_ENTRIES = 8, 2**14


def _derived() -> Any:
    return field(default=0, init=False, repr=False, compare=False)


@dataclass(frozen=True)
class Rows:
    """A partition into contiguous ranges: process ``i`` holds the rows ``bounds[i]:bounds[i + 1]``.

    With one process every method is free, so serial and distributed runs share their code.

    Args:
        bounds: the first row of each process, and then the number of all rows. `whole` and `split` make them.
        index: the number of this process.
        group: the process group; by default that of all processes.
    """

    bounds: tuple[int, ...]
    index: int = 0
    group: Any = None
    total: int = _derived()
    start: int = _derived()
    stop: int = _derived()
    count: int = _derived()
    distributed: bool = _derived()

    def __post_init__(self) -> None:
        start, stop = self.bounds[self.index : self.index + 2]
        vars(self).update(total=self.bounds[-1], start=start, stop=stop, count=stop - start)
        vars(self).update(distributed=len(self.bounds) > 2)

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def whole(total: int) -> "Rows":
        return Rows((0, total))

    @classmethod
    def split(cls, total: int, granule: int = 1, group: Any = None) -> "Rows":
        """Share ``total`` rows evenly among the processes, in multiples of ``granule``."""
        if not dist.is_initialized():
            raise ValueError(
                "there is no process group to share rows with; start the script with torchrun "
                "and run it inside `with torch_sdlra.process_group():`"
            )
        count, units = dist.get_world_size(group), total // granule
        if total % granule or units < count:
            cause = f"{total} rows in slabs of {granule} cannot be shared among {count} processes"
            raise ValueError(f"{cause}; use fewer processes or a longer first grid axis")
        return cls(tuple(granule * (units * i // count) for i in range(count + 1)), dist.get_rank(group), group)

    @property
    def counts(self) -> list[int]:
        return [stop - start for start, stop in itertools.pairwise(self.bounds)]

    @property
    def processes(self) -> int:
        return len(self.bounds) - 1

    def indices(self, device: torch.device | None = None) -> Tensor:
        """The global numbers of the local rows."""
        return torch.arange(self.start, self.stop, device=device)

    def slabs(self, granule: int) -> "Rows":
        """The same partition, counted in slabs of ``granule`` rows."""
        if any(bound % granule for bound in self.bounds):
            cause = f"the partition {self.bounds} cuts through the grid's slabs of {granule} rows"
            raise ValueError(f"{cause}; shard the state with granule={granule}")
        return Rows(tuple(bound // granule for bound in self.bounds), self.index, self.group)

    def take(self, block: Tensor) -> Tensor:
        """The local rows of a whole block."""
        return block[..., self.start : self.stop, :] if self.distributed else block

    def sum(self, part: Tensor) -> Tensor:
        if not self.distributed:
            return part
        if part.is_cpu and self.processes <= _FEW_PROCESSES and part.numel() <= _SMALL_ENTRIES:
            return self.stack(part).sum(0)
        return self._reduce(part, dist.ReduceOp.SUM)

    def max(self, part: Tensor) -> Tensor:
        return self._reduce(part, dist.ReduceOp.MAX) if self.distributed else part

    def _reduce(self, part: Tensor, operation: Any) -> Tensor:
        total = _sendable(part).clone()
        dist.all_reduce(_real(total), operation, self.group)
        return total

    def stack(self, part: Tensor) -> Tensor:
        """Every process's tensor, along a new first dimension."""
        if not self.distributed:
            return part[None]
        stacked = part.new_empty(self.processes, *part.shape)
        self._exchange([part] * self.processes, stacked.unbind())
        return stacked

    def gather(self, block: Tensor) -> Tensor:
        """The whole block, on every process."""
        if not self.distributed:
            return block
        result = buffers.empty((self.total, *block.shape[:-2], block.shape[-1]), block)
        self._exchange([block.movedim(-2, 0)] * self.processes, result.split(self.counts))
        return result.movedim(0, -2)

    def select(self, block: Tensor, indices: Tensor) -> Tensor:
        """The rows with the global numbers ``indices`` ``(..., k)``, on every process."""
        if indices.ndim == 1 and not self.distributed:
            return block.index_select(-2, indices.to(block.device))
        local = (indices.to(block.device) - self.start)[..., None]
        local = local.expand(*block.shape[:-2], -1, block.shape[-1])
        picked = block.gather(-2, local.clamp(0, self.count - 1))
        return self.sum(picked * ((local >= 0) & (local < self.count))) if self.distributed else picked

    def own_columns(self, block: Tensor) -> Tensor:
        """This process's share of the columns. Zero columns are appended to make all shares equal."""
        return self._column_shares(block)[..., self.index, :] if self.distributed else block

    def _column_shares(self, block: Tensor) -> Tensor:
        if spare := -block.shape[-1] % self.processes:
            block = torch.nn.functional.pad(block, (0, spare))
        return block.unflatten(-1, (self.processes, -1))

    def to_columns(self, block: Tensor) -> Tensor:
        """Transpose the partition: trade some rows of all columns for all rows of `own_columns`."""
        if not self.distributed:
            return block
        shares = self._column_shares(block).movedim((-2, -3), (0, 1))
        result = buffers.empty((self.total, *shares.shape[2:]), block)
        self._exchange(shares.unbind(), result.split(self.counts))
        return result.movedim(0, -2)

    def from_columns(self, block: Tensor, width: int) -> Tensor:
        """The inverse of `to_columns`, for a block that had ``width`` columns."""
        if not self.distributed:
            return block
        result = buffers.empty((*block.shape[:-2], self.count, self.processes, block.shape[-1]), block)
        self._exchange(block.movedim(-2, 0).split(self.counts), result.movedim((-2, -3), (0, 1)).unbind())
        return result.flatten(-2)[..., :width]

    def _exchange(self, sources: Sequence[Tensor], targets: Sequence[Tensor]) -> None:
        """An all-to-all that, unlike the built-in one, copies neither the local share nor contiguous ones."""
        peers = [peer for peer in range(self.processes) if peer != self.index]
        landings = [x if x.is_contiguous() else buffers.empty(x.shape, x) for x in (targets[peer] for peer in peers)]
        receives = [(peer, landing, 0) for peer, landing in zip(peers, landings, strict=True)]
        self._swap([(peer, sources[peer], 0) for peer in peers], receives)
        targets[self.index].copy_(sources[self.index])
        for peer, landing in zip(peers, landings, strict=True):
            if landing is not targets[peer]:
                targets[peer].copy_(landing)

    def _swap(self, sends: list[tuple[int, Tensor, int]], receives: list[tuple[int, Tensor, int]]) -> None:
        """Point-to-point messages, each a peer, a tensor and a tag."""
        ranks = dist.get_process_group_ranks(self.group or dist.group.WORLD)
        operations = [dist.P2POp(dist.irecv, _real(x), ranks[peer], self.group, tag) for peer, x, tag in receives]
        operations += [dist.P2POp(dist.isend, _real(_sendable(x)), ranks[k], self.group, tag) for k, x, tag in sends]
        for request in dist.batch_isend_irecv(operations):
            request.wait()

    def halos(self, block: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """The ``width`` rows before and after the local ones, on a periodic axis."""
        first, last = block[..., :width, :], block[..., -width:, :]
        if not self.distributed:
            return last, first
        previous, following = (self.index - 1) % self.processes, (self.index + 1) % self.processes
        before, after = block.new_empty(last.shape), block.new_empty(first.shape)
        # With two processes both neighbours are the same: gloo then matches by tag, and NCCL by order.
        self._swap([(following, last, 0), (previous, first, 1)], [(previous, before, 0), (following, after, 1)])
        return before, after


def _sendable(tensor: Tensor) -> Tensor:
    if tensor.requires_grad and torch.is_grad_enabled():
        raise ValueError("gradients do not pass between processes; run a row-distributed state under torch.no_grad()")
    tensor = tensor.resolve_conj()
    return tensor if tensor.is_contiguous() else buffers.empty(tensor.shape, tensor).copy_(tensor)


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor
