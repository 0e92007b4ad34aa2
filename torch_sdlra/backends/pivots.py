"""The choice of rows on which to interpolate."""

import numpy as np
import torch
from torch import Tensor

from .rows import Rows

_PANEL_ENTRIES = 2**18


def pivot_rows(block: Tensor, rows: Rows) -> Tensor:
    """The global numbers ``(..., k)`` of k rows that determine the span of ``block`` ``(..., m, k)`` stably.

    These are the DEIM points, which are the pivots of an LU factorization. A tournament among panels, and
    then among processes, finds them in one pass and two collectives.
    """
    block, width = block.detach(), block.shape[-1]
    length = max(4 * width, _PANEL_ENTRIES // width)
    if rows.total <= length and not rows.distributed:
        return _find_pivots(block)
    numbers = rows.indices(block.device).expand(block.shape[:-1])
    winners = [_winners(*pair) for pair in zip(block.split(length, -2), numbers.split(length, -1), strict=True)]
    block, numbers = _winners(torch.cat([x for x, _ in winners], -2), torch.cat([i for _, i in winners], -1))
    if rows.distributed:
        missing = width - numbers.shape[-1]
        block = rows.stack(torch.nn.functional.pad(block, (0, 0, 0, missing))).movedim(0, -3).flatten(-3, -2)
        numbers = rows.stack(torch.nn.functional.pad(numbers, (0, missing))).movedim(0, -2).flatten(-2)
        _, numbers = _winners(block, numbers)
    return numbers


def _winners(block: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
    order = _find_pivots(block)
    return block.take_along_dim(order[..., None], -2), numbers.gather(-1, order)


def _find_pivots(block: Tensor) -> Tensor:
    swaps = torch.linalg.lu_factor_ex(block).pivots
    chosen = []
    for member in swaps.reshape(-1, swaps.shape[-1]).tolist():
        moved: dict[int, int] = {}
        for position, other in enumerate(x - 1 for x in member):
            moved[position], moved[other] = moved.get(other, other), moved.get(position, position)
        chosen.append([moved[position] for position in range(len(member))])
    return torch.from_numpy(np.array(chosen).reshape(swaps.shape)).to(block.device)
