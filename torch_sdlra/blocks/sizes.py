"""Norms that are computed now, and read from their device only when a decision needs them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support import ahead
from . import tall
from .buffers import is_large
from .rows import Rows


class Sizes:
    """The norms of k blocks of one shape, as ``(k, members)``. ``squares`` are the local sums, if known already."""

    def __init__(
        self, blocks: Callable[[], Any], rows: Rows, dtype: torch.dtype, squares: Tensor | None = None
    ) -> None:
        self._blocks, self._rows = blocks, rows
        self._floor = 1e-18 if dtype.to_real() == torch.float32 else 1e-240
        self._values: np.ndarray | None = None
        if squares is None:
            parts = blocks()
            if is_large(parts[0].numel()):
                squares = torch.stack([tall.squared_norms(x.detach()) for x in parts])
            else:
                stacked = (parts if isinstance(parts, Tensor) else torch.stack(list(parts))).detach()
                squares = torch.linalg.vector_norm(stacked, dim=(-2, -1)).square()
        self._squares = rows.sum(squares)

    @staticmethod
    def _roots(squares: np.ndarray, floor: float) -> np.ndarray | None:
        """None if squaring may have overflowed, or lost a norm that matters beside the largest."""
        squares = squares.reshape(len(squares), -1)
        largest = squares.max(0)
        return np.sqrt(squares) if ((largest > floor) & (largest < np.inf)).all() else None

    def read(self) -> np.ndarray:
        if self._values is None:
            self._values = self._roots(ahead.read(self._squares)[0], self._floor)
        if self._values is None:
            self._values = np.array(tall.norms_of(list(self._blocks()), self._rows))
        return self._values

    def satisfy(self, check: Callable[[np.ndarray], bool]) -> bool:
        """``check`` of the norms, which a step that runs ahead takes on trust."""
        if ahead.pending.get() is None:
            return ahead.noted(check(self.read()))
        roots, floor = self._roots, self._floor  # The check must not keep the blocks alive.
        return ahead.holds(lambda x: (norms := roots(x, floor)) is not None and check(norms), self._squares)
