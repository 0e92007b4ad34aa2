"""Tall-and-skinny QR."""

import torch
from torch import Tensor

from ..backends.rows import Rows
from .triangular import Pending

_PANEL_ENTRIES = 2**16


def tsqr(block: Tensor, rows: Rows) -> Pending:
    """Householder QR of panels that fit the cache, then of their stacked factors. Stable, one collective."""
    count, width = block.shape[-2:]
    panels = max(1, count // max(4 * width, _PANEL_ENTRIES // width))
    length = max(width, -(-count // panels))
    if panels * length > count:
        block = torch.nn.functional.pad(block, (0, 0, 0, panels * length - count))
    leaves, uppers = torch.linalg.qr(block.unflatten(-2, (panels, length)))
    local, upper = torch.linalg.qr(uppers.flatten(-3, -2))
    if rows.distributed:
        root, upper = torch.linalg.qr(rows.stack(upper).movedim(0, -3).flatten(-3, -2))
        local = local @ root.narrow(-2, rows.index * width, width)
    return Pending(upper, lambda _: (leaves @ local.unflatten(-2, (panels, width))).flatten(-3, -2)[..., :count, :])
