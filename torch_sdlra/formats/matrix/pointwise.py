"""`Pointwise` on a matrix: exactly, a tile at a time, or by interpolation."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ...backends import tall
from ...backends.pivots import pivot_rows
from ...backends.placement import transfer
from ...bases.basis import Space
from ...bases.projection import Projection
from ...equations.local import Function, LocalEquation
from ...fields import Pointwise
from ...fields.base import checked_result
from ...fields.terms import Weight
from ...states.lowrank import LowRank
from ...support import linalg
from ...support.control.modes import call_user
from .restriction import Restriction, restriction_of
from .values import LowRankValue

_TILE_ENTRIES = 2**18
Entrywise = Callable[[Tensor], Tensor]


@restriction_of.register(Pointwise)
class PointwiseRestriction(Restriction):
    rule: Pointwise

    def check(self, y: LowRank) -> None:
        tile = y.left[..., :7, :] @ y.core @ y.right[..., :5, :].mH.to(y.device)
        self.rule._check_entrywise(tile.detach().expand(*y.batch, -1, -1))

    def factor(self, moving: Projection, frozen: Projection) -> LocalEquation:
        if self.rule.samples is None or frozen.width + self.rule.samples >= min(moving.rows.total, frozen.rows.total):
            return LocalEquation(terms=[exact_term(self.rule._values, moving, frozen)], rows=moving.rows)
        samples = self.rule.samples
        rule: list[Tensor] = []

        def equation(t: float, block: Tensor) -> Tensor:
            # The rule is fitted to the state at the start of the substep, and then frozen like the basis.
            if not rule:
                rule.extend(_interpolation_rule(self.rule._values, block, moving, frozen, samples))
            return quadrature(self.rule._values, block, *rule)

        return LocalEquation(terms=[equation], rows=moving.rows)


def exact_term(function: Entrywise, moving: Projection, frozen: Projection, factor: Weight = 1.0) -> Function:
    """``factor`` times the quadrature over all columns, for which the whole frozen basis comes to the moving side."""
    nodes = transfer(frozen.rows.gather(frozen.vectors), moving.device).mT
    weights = transfer(frozen.rows.gather(frozen.dual), moving.device).conj() * factor
    return lambda _, block: quadrature(function, block, nodes, weights)


def quadrature(function: Entrywise, block: Tensor, nodes: Tensor, weights: Tensor) -> Tensor:
    """``function(block @ nodes) @ weights``, a tile at a time."""
    count, batch = nodes.shape[-1], block.shape[:-2].numel()
    if batch * block.shape[-2] * count <= _TILE_ENTRIES:
        return tall.multiply(function(tall.multiply(block, nodes)), weights)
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


def tiled_slope(
    fn: Callable[..., Tensor], values: list[LowRankValue], moving: Projection, frozen: Projection
) -> Tensor:
    """The slope of a substep for the entrywise ``fn`` of some ``values``, a band of rows at a time."""
    weights = transfer(frozen.rows.gather(frozen.dual), moving.device).conj()
    far = [transfer(frozen.rows.gather(x.side(frozen.side)), moving.device).mT for x in values]

    def band(parts: tuple[Tensor, ...]) -> Tensor:
        entries = torch.broadcast_tensors(*(a @ b for a, b in zip(parts, far, strict=True)))
        return checked_result(call_user(fn, *entries), entries[0], "fn(…)") @ weights

    length = max(1, _TILE_ENTRIES // weights.shape[:-1].numel())
    return torch.cat(list(map(band, zip(*(x.side(moving.side).split(length, -2) for x in values), strict=True))), -2)


def _interpolation_rule(
    function: Entrywise, block: Tensor, moving: Projection, frozen: Projection, samples: int
) -> tuple[Tensor, Tensor]:
    """Nodes and weights that are exact on the frozen basis and on ``samples`` telling rows of fn(X)."""
    with torch.no_grad():
        spread = (2 * torch.arange(samples) + 1) * frozen.rows.total // (2 * samples)
        columns = function(block @ transfer(frozen.rows.select(frozen.vectors, spread), moving.device).mT)
        telling = pivot_rows(Space(moving.side, moving.rows).factor(columns)[0].vectors, moving.rows)
        rows = function(frozen.vectors @ transfer(moving.rows.select(block, telling), frozen.device).mT)
        span = Space(frozen.side, frozen.rows).span(frozen.vectors, rows).vectors
        points = pivot_rows(span, frozen.rows)
    weights = linalg.solve(frozen.rows.select(span, points), frozen.coordinates(span), left=False)
    return transfer(frozen.rows.select(frozen.vectors, points), moving.device).mT, transfer(weights, moving.device).mT
