"""The processes that share the slices. Each holds every state, and repeats the cheap coarse runs."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ...backends.buffers import needs_grad
from ...storage import files
from ...support.errors import Breakdown

Ends = tuple[dict[int, Any], float]


class SliceWorkers:
    """The default process group if there is one and it is to be ``shared``, and else this process alone."""

    def __init__(self, shared: bool) -> None:
        joined = shared and dist.is_available() and dist.is_initialized()
        self.size, self.index = (dist.get_world_size(), dist.get_rank()) if joined else (1, 0)

    def gather(self, value: Any) -> list[Any]:
        """Every process's ``value``."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def require_same(self, settings: dict[str, Any], norms: list[Tensor]) -> None:
        """A sweep over parameters, with a problem for each process, must not have its slices mixed."""
        if self.size == 1:
            return
        if needs_grad(*norms):
            raise ValueError(_NO_GRADIENT)
        (first, expected), *others = self.gather((settings, torch.cat([x.flatten().cpu() for x in norms])))
        bound = torch.finfo(expected.dtype).eps ** 0.5
        if any(theirs != first or not torch.allclose(found, expected, bound, 0) for theirs, found in others):
            raise ValueError(
                "the processes called parareal with different fields, states or settings; make the same call on "
                "all of them, or pass share=False to let each solve its own problem"
            )

    def share(self, run: Callable[[dict[int, Any]], Ends], starts: dict[int, Any]) -> Ends:
        """``run(starts)``, of which each process does its part. If one breaks down, all do."""
        if self.size == 1:
            return run(starts)
        part: Any
        try:
            ends, longest = run(dict(list(starts.items())[self.index :: self.size]))
        except Breakdown as failure:
            part = failure.cause, failure.cure, failure.substep
        else:
            if any(needs_grad(*y.parts()) for y in ends.values()):
                raise ValueError(_NO_GRADIENT)
            tensors = {k: x for index, y in ends.items() for k, x in files.pack_state(str(index), y).items()}
            part = {name: x.detach().resolve_conj().to("cpu", copy=True) for name, x in tensors.items()}, longest
        parts = self.gather(part)
        for cause, cure, substep in (x for x in parts if isinstance(x[0], str)):
            shared = Breakdown(cause, cure)
            shared.substep = substep
            raise shared
        tensors = {name: x for theirs, _ in parts for name, x in theirs.items()}
        ends = {index: files.unpack_state(str(index), tensors, y.device) for index, y in starts.items()}
        return ends, max(longest for _, longest in parts)


_NO_GRADIENT = "gradients do not pass between processes; call parareal under torch.no_grad(), or with share=False"
