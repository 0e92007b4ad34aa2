"""Householder QR."""

import torch
from torch import Tensor

from ..backends.rows import Rows
from .triangular import Pending, nonzero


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
