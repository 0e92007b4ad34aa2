"""Any function applied entry by entry."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..blocks import tall
from ..blocks.pivots import pivot_rows
from ..blocks.placement import transfer
from ..states.basis import Basis, Space
from ..states.lowrank import LowRank
from ..support import ahead, checks, linalg
from ..support.modes import call_user
from .base import Field, checked_result
from .restricted import Restricted, Term, Weight

_TILE_ENTRIES = 2**18
_NOT_ENTRYWISE = (
    "It must act entry by entry; write a term that couples entries with Linear, Hadamard or SelfConsistent, "
    "or as a dense function f(t, A)"
)
Entrywise = Callable[[Tensor], Tensor]


class Pointwise(Field):
    """X ↦ fn(X), entry by entry.

    By default it is exact: it visits all m·n entries, a tile of bounded size at a time. With ``samples``
    it interpolates (DEIM) from r + samples rows or columns, at a cost of O(m + n). That is accurate when
    fn(X) is close to a matrix of rank ``samples``; twice the rank of X is a good start.
    """

    def __init__(self, fn: Entrywise, samples: int | None = None) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"fn must be a function of a tensor, not {type(fn).__name__}")
        self.fn = fn
        self.samples = None if samples is None else checks.integer(samples, "samples")

    def _values(self, entries: Tensor) -> Tensor:
        return checked_result(call_user(self.fn, entries), entries, "fn(X)")

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.fn(A)

    def check_on(self, y: LowRank) -> None:
        """Try ``fn`` on some numbers, and on a rearranged part of them. It only ever sees tiles of the state."""
        made_up = torch.arange(1, 36, dtype=y.dtype.to_real(), device=y.device).square().cos().view(7, 5)
        for number, values in enumerate((made_up * 0.45 + 0.5, None)):
            # A function may refuse numbers outside its domain, but not those of the state.
            values = y.left[..., :7, :] @ y.core @ y.right[..., :5, :].mH.to(y.device) if values is None else values
            values = values.detach().to(y.dtype).expand(*y.batch, -1, -1)
            try:
                with torch.no_grad():
                    whole = checked_result(self.fn(values.clone()), values, "fn(X)")
                    part = _rearranged(values).contiguous()
                    part = checked_result(self.fn(part.clone()), part, "fn(X)")
            except TypeError:
                raise
            except Exception as error:
                if number:
                    raise ValueError(
                        f"Pointwise's fn fails on a tile of the state ({error}). {_NOT_ENTRYWISE}"
                    ) from error
                continue
            if not ahead.holds(partial(_agree, torch.finfo(y.dtype).eps ** 0.4), _rearranged(whole), part):
                raise ValueError(
                    f"Pointwise's fn gives an entry a value that depends on other entries. {_NOT_ENTRYWISE}"
                )
            return

    def restrict_factor(self, moving: Basis, frozen: Basis) -> Restricted:
        if self.samples is None or frozen.width + self.samples >= min(moving.rows.total, frozen.rows.total):
            return Restricted(terms=[exact_term(self._values, moving, frozen)], rows=moving.rows)
        samples = self.samples
        rule: list[Tensor] = []

        def equation(t: float, block: Tensor) -> Tensor:
            # The rule is fitted to the state at the start of the substep, and then frozen like the basis.
            if not rule:
                rule.extend(_interpolation_rule(self._values, block, moving, frozen, samples))
            return quadrature(self._values, block, *rule)

        return Restricted(terms=[equation], rows=moving.rows)


def _rearranged(values: Tensor) -> Tensor:
    return values[..., : max(1, values.shape[-2] - 3), :].flip(-1).mT


def _agree(tolerance: float, first: np.ndarray, second: np.ndarray) -> bool:
    scale = np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=tolerance * scale, equal_nan=True)


def exact_term(function: Entrywise, moving: Basis, frozen: Basis, factor: Weight = 1.0) -> Term:
    """``factor`` times the quadrature over all columns, for which the whole frozen basis comes to the moving side."""
    nodes = transfer(frozen.rows.gather(frozen.vectors), moving.device).mT
    weights = transfer(frozen.rows.gather(frozen.dual), moving.device).conj() * factor
    return lambda _, block: quadrature(function, block, nodes, weights)


def quadrature(function: Entrywise, block: Tensor, nodes: Tensor, weights: Tensor) -> Tensor:
    """``function(block @ nodes) @ weights``, a tile at a time."""
    count, batch = nodes.shape[-1], block.shape[:-2].numel()
    if batch * block.shape[-2] * count <= _TILE_ENTRIES:
        return function(block @ nodes) @ weights
    width = min(count, 1024)
    tiles = list(zip(nodes.split(width, -1), weights.split(width, -2), strict=True))

    def band(part: Tensor) -> Tensor:
        total = None
        for some_nodes, some_weights in tiles:
            total = tall.add_times(total, function(part @ some_nodes), some_weights)
        assert total is not None
        return total

    parts = block.split(max(1, _TILE_ENTRIES // (batch * width)), -2)
    first = band(parts[0])
    if first.requires_grad:  # Autograd would otherwise keep every tile.
        return torch.cat([first, *(checkpoint(band, part, use_reentrant=False) for part in parts[1:])], -2)
    return tall.fill_rows(first, map(band, parts[1:]), block.shape[-2])


def _interpolation_rule(
    function: Entrywise, block: Tensor, moving: Basis, frozen: Basis, samples: int
) -> tuple[Tensor, Tensor]:
    """Nodes and weights that are exact on the frozen basis and on ``samples`` telling rows of fn(X)."""
    with torch.no_grad(), ahead.paused():
        spread = (2 * torch.arange(samples) + 1) * frozen.rows.total // (2 * samples)
        columns = function(block @ transfer(frozen.rows.select(frozen.vectors, spread), moving.device).mT)
        telling = pivot_rows(Space(moving.side, moving.rows).factor(columns)[0].vectors, moving.rows)
        rows = function(frozen.vectors @ transfer(moving.rows.select(block, telling), frozen.device).mT)
        span = Space(frozen.side, frozen.rows).span(frozen.vectors, rows).vectors
        points = pivot_rows(span, frozen.rows)
    weights = linalg.solve(frozen.rows.select(span, points), frozen.coordinates(span), left=False)
    return transfer(frozen.rows.select(frozen.vectors, points), moving.device).mT, transfer(weights, moving.device).mT
