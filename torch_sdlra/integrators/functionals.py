"""Linear functionals of the state that an integrator keeps."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..blocks.placement import cast
from ..blocks.rows import Rows
from ..states.basis import Space
from ..states.lowrank import LowRank
from ..support import checks
from ..support.derived import Derived


class Functionals:
    """The maps Y ↦ ⟨W, Y⟩, each given by a `LowRank` W or by vectors (u, v) that stand for uᴴ Y v."""

    def __init__(self, conserve: Any) -> None:
        items = list(conserve.values()) if isinstance(conserve, Mapping) else conserve
        items = [items] if isinstance(items, LowRank) or _is_pair(items) else items
        if (
            not isinstance(items, list | tuple)
            or not items
            or not all(isinstance(x, LowRank) or _is_pair(x) for x in items)
        ):
            raise TypeError("conserve must be a LowRank, a pair of vectors (u, v), or a list or dict of those")
        self.weights = [x if isinstance(x, LowRank) else _outer(*x) for x in items]
        self._spans = Derived()

    def check(self, y: LowRank, name: str) -> None:
        for weight in self.weights:
            if weight.shape != y.shape[-2:]:
                raise ValueError(
                    f"conserve has shape {tuple(weight.shape)} but {name} has {tuple(y.shape[-2:])}; "
                    "build both on the same grid"
                )

    def vectors(self, side: int, rows: Rows, like: Tensor) -> Tensor:
        """An orthonormal basis of what the basis of ``side`` must contain."""
        factors = [x.right if side else x.left for x in self.weights]

        def compute() -> Tensor:
            blocks = [(x.conj() if side else x).detach() for x in factors]
            columns = [column for x in blocks for column in (rows.take(x) if len(x) == rows.total else x).split(1, -1)]
            return Space(side, rows).span(*(cast(column, like) for column in columns)).vectors

        return self._spans.get((side, rows, like.dtype, like.device), factors, compute)

    def __repr__(self) -> str:
        return f"{sum(weight.rank for weight in self.weights)} functionals"


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and all(getattr(x, "ndim", None) == 1 for x in item)


def _outer(u: Any, v: Any) -> LowRank:
    left, right = (checks.as_tensor(x, "conserve")[:, None] for x in (u, v))
    return LowRank(left, torch.ones(1, 1, dtype=torch.int64, device=left.device), right)
