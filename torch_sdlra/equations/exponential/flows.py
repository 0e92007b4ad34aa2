"""Exact flows of linear substep equations whose columns decouple in an eigenbasis."""

import torch
from torch import Tensor

from ...backends import tall
from ...backends.buffers import is_large, needs_grad
from ...backends.rows import Rows
from .phi import divided_difference, phi
from .spectra import Eigen, Spectrum, promoted

_BAND_ENTRIES = 2**17


class Flow:
    """The φ functions of h·L, where L Z is A Z + Z C or, if ``two_sided``, A Z C.

    In the eigenbasis of C each column obeys its own equation, so a process takes whole columns.
    """

    def __init__(self, right: Eigen, two_sided: bool, h: float, like: Tensor, rows: Rows) -> None:
        self.right, self.two_sided, self.h, self.rows = right, two_sided, h, rows
        self.real_state, self.width = not like.is_complex(), like.shape[-1]
        self.real = self.real_state and not right.vectors.is_complex()
        self.column_rates = rows.own_columns(right.values[..., None, :])

    def enter(self, block: Tensor) -> Tensor:
        return self.rows.to_columns(tall.times(*promoted(block, self.right.vectors)))

    def leave(self, block: Tensor) -> Tensor:
        block = tall.times(*promoted(self.rows.from_columns(block, self.width), self.right.inverse))
        return (block.real if self.real_state else block).contiguous()

    def accumulate(self, total: Tensor | None, order: int, block: Tensor) -> Tensor:
        """exp(hL)·block at order 0, or total + h·φ_order(hL)·block. Both have entered, and may be overwritten."""
        raise NotImplementedError

    def euler(self, block: Tensor, slope: Tensor) -> Tensor:
        """The exponential Euler step, for blocks that have entered."""
        return self.accumulate(self.accumulate(None, 0, block), 1, slope)

    def advance(self, block: Tensor) -> Tensor:
        return self.leave(self.accumulate(None, 0, self.enter(block)))


class DiagonalFlow(Flow):
    """For an A that can be diagonalized too. Then φ acts entry by entry."""

    def __init__(self, left: Spectrum, right: Eigen, two_sided: bool, h: float, like: Tensor, rows: Rows) -> None:
        super().__init__(right, two_sided, h, like, rows)
        self.left, self.row_rates = left, left.values(self.real).unsqueeze(-1)

    def enter(self, block: Tensor) -> Tensor:
        return self.left.forward(super().enter(block))

    def leave(self, block: Tensor) -> Tensor:
        return super().leave(self.left.inverse(block, self.real))

    def _exponents(self, row_rates: Tensor, column_rates: Tensor) -> Tensor:
        return self.h * (row_rates * column_rates if self.two_sided else row_rates + column_rates)

    def accumulate(self, total: Tensor | None, order: int, block: Tensor) -> Tensor:
        if not self._works_in_place(total, block):
            value = self._phi(order, block)
            return value if total is None else tall.combine(total, (self.h, value))
        count, result = block.shape[-2], block if total is None else total
        length = max(1, _BAND_ENTRIES * count // block.numel()) if block.is_cpu else count
        rates = self.row_rates.expand(*self.row_rates.shape[:-2], count, 1)
        for target, part, some in zip(*(x.split(length, -2) for x in (result, block, rates)), strict=True):
            # The factors take the block's order in memory, which after a plain FFT is by columns.
            if block.is_contiguous():
                factors = phi(order, self._exponents(some, self.column_rates))
            else:
                factors = phi(order, self._exponents(some.mT, self.column_rates.mT)).mT
            if total is None:
                target.mul_(factors)
            else:
                target.addcmul_(part, factors.mul_(self.h))
        return result

    def _works_in_place(self, total: Tensor | None, block: Tensor) -> bool:
        rates = self.row_rates, self.column_rates
        return (
            is_large(block.numel())
            and not needs_grad(total, block, self.left.change, self.right.change, *rates)
            and (total is None or (total.shape, total.dtype) == (block.shape, block.dtype))
            and all(x.shape[:-2] in ((), block.shape[:-2]) and torch.can_cast(x.dtype, block.dtype) for x in rates)
        )

    def _phi(self, order: int, block: Tensor) -> Tensor:
        """The derivative in the matrices follows the Daleckii–Krein formula."""
        exponents = self._exponents(self.row_rates, self.column_rates)
        result, x = block * phi(order, exponents), exponents.detach()
        if self.right.change is not None:
            slopes = divided_difference(order, x[..., :, :, None], x[..., :, None, :])
            moved = (block.detach()[..., None] * self.right.change[..., None, :, :] * slopes).sum(-2)
            result = result + self.h * moved * (self.row_rates if self.two_sided else 1)
        if self.left.change is not None:
            slopes = divided_difference(order, x[..., :, None, :], x[..., None, :, :])
            moved = (self.left.change[..., None] * block.detach()[..., None, :, :] * slopes).sum(-2)
            result = result + self.h * moved * (self.column_rates if self.two_sided else 1)
        return result
