"""Householder QR: of a whole block, and of its panels (TSQR)."""

import torch
from torch import Tensor

from ..backends import buffers
from ..backends.rows import Rows
from .triangular import Pending, nonzero

_PANEL_ENTRIES = 2**16


def householder(block: Tensor, rows: Rows) -> Pending:
    """`torch.linalg.qr`, or across processes the column-by-column algorithm, in 2r reductions."""
    if not rows.distributed:
        basis, upper = torch.linalg.qr(block)
        return Pending(upper, lambda _: basis)
    width, index = block.shape[-1], rows.indices(block.device)[:, None]
    work, reflectors = block.clone(), []
    upper = block.new_zeros(*block.shape[:-2], width, width)
    for j in range(width):
        rest, pivot = work[..., j:], (index == j).to(block.dtype)
        column = rest[..., :1] * (index >= j)
        # The products with the column and the pivot row travel together, which saves r reductions.
        products, row = rows.sum(torch.cat([column, pivot.expand_as(column)], -1).mH @ rest).split(1, -2)
        length, head = products[..., :1].real.sqrt(), row[..., :1]
        shift = nonzero(torch.sgn(head)) * length
        scale = nonzero((length * (length + head.abs())).sqrt())
        reflectors.append((column + shift * pivot) / scale)
        weights = (products + shift.conj() * row) / scale
        rest -= reflectors[-1] * weights
        upper[..., j : j + 1, j:] = row - (head + shift) / scale * weights

    def form_basis(_: Tensor | None) -> Tensor:
        basis = (index == torch.arange(width, device=block.device)).to(block.dtype)
        for reflector in reversed(reflectors):
            basis = basis - reflector * rows.sum(reflector.mH @ basis)
        return basis

    return Pending(upper, form_basis)


def tsqr(block: Tensor, rows: Rows) -> Pending:
    """Householder QR of panels that fit the cache, then of their stacked factors. Stable, one collective."""
    count, width = block.shape[-2:]
    panels = max(1, count // max(4 * width, _PANEL_ENTRIES // width))
    length = max(width, -(-count // panels))
    leaves, uppers = _factor_panels(block, panels, length)
    local, upper = torch.linalg.qr(uppers.flatten(-3, -2))
    if rows.distributed:
        root, upper = torch.linalg.qr(rows.stack(upper).movedim(0, -3).flatten(-3, -2))
        local = local @ root.narrow(-2, rows.index * width, width)

    def form_basis(_: Tensor | None) -> Tensor:
        out = buffers.output(leaves.shape, leaves)
        return torch.matmul(leaves, local.unflatten(-2, (panels, width)), out=out).flatten(-3, -2)[..., :count, :]

    return Pending(upper, form_basis)


def _factor_panels(block: Tensor, panels: int, length: int) -> tuple[Tensor, Tensor]:
    """Q and R of each panel. A CPU takes one at a time, since temporaries of a whole block cost it page faults."""
    if panels == 1 or not block.is_cpu or buffers.needs_grad(block):
        return torch.linalg.qr(_filled(block, panels * length).unflatten(-2, (panels, length)))
    leaves, uppers = buffers.empty((*block.shape[:-2], panels, length, block.shape[-1]), block), []
    for k in range(panels):
        leaves[..., k, :, :], upper = torch.linalg.qr(_filled(block[..., k * length : (k + 1) * length, :], length))
        uppers.append(upper)
    return leaves, torch.stack(uppers, -3)


def _filled(block: Tensor, count: int) -> Tensor:
    """With zero rows, up to ``count``."""
    return block if block.shape[-2] == count else torch.nn.functional.pad(block, (0, 0, 0, count - block.shape[-2]))
