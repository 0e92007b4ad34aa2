"""Linear functionals of the state that an integrator keeps."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ...backends.placement import cast
from ...backends.rows import Rows
from ...bases.basis import Space
from ...bases.metric import Metric
from ...states.lowrank import LowRank
from ...support import checks
from ...support.cache import TensorCache


class Functionals:
    """The maps Y ↦ ``W.inner(Y)`` for a `LowRank` W, and Y ↦ uᴴ Y v, with no weights, for vectors (u, v)."""

    def __init__(self, conserve: Any) -> None:
        items = list(conserve.values()) if isinstance(conserve, Mapping) else conserve
        items = [items] if isinstance(items, LowRank) or _is_pair(items) else items
        if (
            not isinstance(items, list | tuple)
            or not items
            or not all(isinstance(x, LowRank) or _is_pair(x) for x in items)
        ):
            raise TypeError("conserve must be a LowRank, a pair of vectors (u, v), or a list or dict of those")
        self._plain = [not isinstance(x, LowRank) for x in items]
        self.weights = [x if isinstance(x, LowRank) else _outer(*x) for x in items]
        self._spans = TensorCache()

    def check(self, y: LowRank, name: str, max_rank: int | None) -> None:
        for weight in self.weights:
            if weight.shape != y.shape[-2:]:
                raise ValueError(
                    f"conserve has shape {tuple(weight.shape)} but {name} has {tuple(y.shape[-2:])}; "
                    "build both on the same grid"
                )
        needed = self.vectors(1, y.partition[1], y.right, y.metrics[1]).shape[-1]
        if needed > min(max_rank or needed, y.shape[-2]):
            raise ValueError(
                f"conserve takes up {needed} ranks, more than max_rank or the shape allows; raise max_rank"
            )

    @property
    def count(self) -> int:
        return sum(weight.rank for weight in self.weights)

    def vectors(self, side: int, rows: Rows, like: Tensor, metric: Metric | None) -> Tensor:
        """An orthonormal basis of the vectors whose plain products with this side of the state are kept."""
        factors = [x.right if side else x.left for x in self.weights]

        def compute() -> Tensor:
            columns: list[Tensor] = []
            for x, plain in zip(factors, self._plain, strict=True):
                x = cast((x.conj() if side else x).detach(), like)
                x = rows.take(x) if len(x) == rows.total else x
                columns += (x if plain or metric is None else metric.multiply(x, rows)).split(1, -1)
            return Space(side, rows).span(*columns).vectors

        return self._spans.get((side, rows, like.dtype, like.device), [*factors, metric and metric.values], compute)

    def _gradients(self, y: LowRank) -> Tensor:
        """``(..., count, r²)``: each functional is the product of a row with the flattened core of ``y``."""
        rows = []
        for weight, plain in zip(self.weights, self._plain, strict=True):
            sides = zip((y.left, y.right), y.metrics, y.partition, (weight.left, weight.right), strict=True)
            left, right = (
                cast(w, x).mH @ (x if plain or metric is None else metric.multiply(x, own))
                for x, metric, own, w in sides
            )
            rows.append((left.mT @ cast(weight.core, y.core).conj() @ right.conj()).flatten(-2))
        return torch.stack(rows, -2)

    def keep_invariants(self, y: LowRank, before: LowRank, start: LowRank, end: LowRank) -> LowRank:
        """``y`` with the values of ``before``, for each functional that is the same at ``start`` and at ``end``."""
        own, wanted, first, last = (self._gradients(x) @ x.core.flatten(-2)[..., None] for x in (y, before, start, end))
        gradients = self._gradients(y)
        rounding = 1e4 * torch.finfo(y.dtype).eps * gradients.norm(dim=-1, keepdim=True) * y.norm()[..., None, None]
        defects = torch.where((first - last).abs() <= rounding, wanted - own, 0)
        return y.with_factors(y.left, y.core + (torch.linalg.pinv(gradients) @ defects).view_as(y.core), y.right)

    def __repr__(self) -> str:
        return f"{self.count} functionals"


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and all(getattr(x, "ndim", None) == 1 for x in item)


def _outer(u: Any, v: Any) -> LowRank:
    left, right = (checks.as_tensor(x, "conserve")[:, None] for x in (u, v))
    return LowRank(left, torch.ones(1, 1, dtype=torch.int64, device=left.device), right)
