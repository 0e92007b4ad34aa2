"""The plain tensors of a system, as one real column."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..backends import tall
from ..backends.rows import Rows
from ..fields.system import System
from ..states.system import SystemState


class TensorColumn:
    """For the ``tensors`` of the public state ``y``. A column has the shape ``(*batch, entries, 1)``."""

    def __init__(self, y: SystemState) -> None:
        self.tensors, self._batch = {name: x for name, x in y.items() if isinstance(x, Tensor)}, y.batch
        self._is_distributed, members = y.distributed, torch.Size(self._batch).numel()
        self.sizes = [x.numel() * (1 + x.is_complex()) // members for x in self.tensors.values()]

    def join(self, values: Iterable[Tensor]) -> Tensor:
        parts = [torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in values]
        rows = [x if x.ndim == len(self._batch) + 1 else x.reshape(*self._batch, -1) for x in parts]
        return torch.cat(rows, -1).unsqueeze(-1)

    def of(self, y: Mapping[str, Any]) -> Tensor:
        return self.join([y[name] for name in self.tensors])

    def split(self, column: Tensor) -> dict[str, Tensor]:
        found = {}
        parts = column.squeeze(-1).split_with_sizes(self.sizes, -1)
        for (name, like), part in zip(self.tensors.items(), parts, strict=True):
            part = tall.as_complex(part.clone()) if like.is_complex() else part
            found[name] = part if part.shape == like.shape else part.reshape(like.shape)
        return found

    def slope(self, system: System, y: SystemState, t: float, column: Tensor) -> Tensor:
        """That of the tensors in ``column``, beside the low-rank unknowns of ``y``."""
        now = SystemState(y | self.split(column))
        slopes = self.join([system.slope(name, t, now) for name in self.tensors])
        return _agreed(slopes, y.partition[0]) if self._is_distributed else slopes


def _agreed(slopes: Tensor, rows: Rows) -> Tensor:
    """The first process's ``slopes``, so that all take the same inner steps. Others may differ by rounding."""
    every = rows.stack(slopes)
    if ((every - every[0]).abs().amax() > torch.finfo(slopes.dtype).eps ** 0.5 * every.abs().amax()).item():
        raise ValueError(
            "the rule of a tensor gives each process another slope; y @ weights holds only the local rows, so pass "
            "it through rows.gather or rows.sum, with rows = y.partition[0]"
        )
    return every[0]
