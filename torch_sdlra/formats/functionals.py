"""Linear functionals of the state that an integrator keeps."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..backends.placement import cast
from ..backends.rows import Rows
from ..bases.basis import Space
from ..bases.metric import Metric
from ..states.base import State
from ..states.lowrank import LowRank
from ..states.system import SystemState
from ..states.trees import TreeTensor
from ..states.trees.isometries import rooted
from ..states.trees.members import members_of, stack_results
from ..states.trees.shapes import as_matrix
from ..states.trees.weights import Scaling
from ..support import checks
from ..support.cache import TensorCache
from .tree.canonical import CanonicalTree
from .tree.conservation import Coordinates


class Functionals:
    """The maps Y ↦ ``W.inner(Y)`` for a state W, and Y ↦ uᴴ Y v, with no weights, for vectors (u, v).

    The keys of a dict are labels, or the unknowns of a `System` to which the functionals belong.
    """

    _keys: Sequence[Any] = ()

    def __init__(self, conserve: Any) -> None:
        groups = conserve.items() if isinstance(conserve, Mapping) else [(None, conserve)]
        keyed = [(key, item) for key, group in groups for item in _listed(group)]
        if not keyed or not all(isinstance(x, State) or _is_pair(x) for _, x in keyed):
            raise TypeError("conserve must be a LowRank, a tree, a pair of vectors (u, v), or a list or dict of those")
        self._keys, self._plain = [key for key, _ in keyed], [not isinstance(x, State) for _, x in keyed]
        self.weights: list[Any] = [_as_weight(x) for _, x in keyed]
        self._spans = TensorCache()

    def _are_by_unknown(self, names: Iterable[str]) -> bool:
        return bool(self._keys) and set(self._keys) <= set(names)

    def of_unknown(self, name: str, names: Iterable[str]) -> "Functionals | None":
        """Those of one of the unknowns ``names`` of a system."""
        if not self._are_by_unknown(names):
            return self
        own, chosen = copy.copy(self), [k for k, key in enumerate(self._keys) if key == name]
        own.weights, own._plain = [self.weights[k] for k in chosen], [self._plain[k] for k in chosen]
        own._spans = TensorCache()
        return own if chosen else None

    def scaled(self, scaling: Scaling) -> "Functionals":
        """The same functionals of a weighted tree Y, as those of its plain form R·Y."""

        def scale(weight: Any, plain: bool) -> Any:
            if isinstance(weight, TreeTensor):
                return weight.unchecked(weight.topology, weight.parts()).along(scaling.roots)
            operators = {k: x.adjoint() for k, x in scaling.inverses.items()} if plain else scaling.roots
            factors = enumerate(weight.factors()[::2])
            left, right = (operators[k].multiply(x) if k in operators else x for k, x in factors)
            return LowRank.unchecked(left, weight.core, right)

        own = copy.copy(self)
        own.weights, own._spans = list(map(scale, self.weights, self._plain)), TensorCache()
        return own

    @property
    def trees(self) -> list[TreeTensor]:
        return [x for x in self.weights if isinstance(x, TreeTensor)]

    def check(self, y: Any, name: str, max_rank: int | None, oblique: bool = False) -> None:
        if isinstance(y, SystemState):  # Each unknown checks its own functionals.
            if not (self._are_by_unknown(y.states) or (len(y.states) == 1 and not self._are_by_unknown(y))):
                raise ValueError(f"conserve must be a dict whose keys are among the low-rank unknowns {list(y.states)}")
        elif y._modes == 2:
            self._check_matrix(y if isinstance(y, LowRank) else as_matrix(y.topology, y._first_nodes()), name, max_rank)
        elif any(x._modes == 2 or (x.topology, x.shape) != (y.topology, y._lengths) for x in self.weights):
            raise ValueError(f"conserve must hold trees with the shape and the tree of {name}; see product")
        elif oblique:
            raise ValueError(f"conserve= needs the orthogonal projection, since {name} is a tree; leave projection out")
        elif any(x.dtype.is_complex for x in self.weights) and not y.dtype.is_complex:
            raise ValueError(f"conserve is complex, but {name} is real; give its real and imaginary parts apart")

    def _check_matrix(self, y: LowRank, name: str, max_rank: int | None) -> None:
        for weight in self.weights:
            if weight.shape != y.shape[-2:]:
                cause = f"conserve has shape {tuple(weight.shape)} but {name} has {tuple(y.shape[-2:])}"
                raise ValueError(f"{cause}; build both on the same grid")
        needed = self.vectors(1, y.partition[1], y.right, y.metrics[1]).shape[-1]
        if needed > min(max_rank or needed, y.shape[-2]):
            cause = f"conserve takes up {needed} ranks, more than max_rank or the shape allows"
            raise ValueError(f"{cause}; raise max_rank")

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
            pairs = ((w, x if plain or metric is None else metric.multiply(x, own)) for x, metric, own, w in sides)
            left, right = (cast(w, x).mH @ x for w, x in pairs)
            rows.append((left.mT @ cast(weight.core, y.core).conj() @ right.conj()).flatten(-2))
        return torch.stack(rows, -2)

    def _linear_form(self, y: Any) -> tuple[Tensor, Tensor, Callable[[Tensor], Any]]:
        """The matrix that maps a column of coordinates of ``y`` to the functionals, that column, and its state."""
        if y._modes > 2:
            root, *frames = nodes = rooted(y.topology, y.nodes)
            gradients = Coordinates.of(self.trees, y.topology, nodes).gradients()
            return gradients, root.reshape(-1, 1), lambda x: y.with_nodes([x.view_as(root), *frames])
        matrix = y if isinstance(y, LowRank) else as_matrix(y.topology, y.nodes)

        def rebuild(column: Tensor) -> Any:
            result = matrix.with_factors(matrix.left, column.view_as(matrix.core), matrix.right)
            return result if matrix is y else CanonicalTree.adopt(y).with_matrix(result).to_public()

        return self._gradients(matrix), matrix.core.flatten(-2)[..., None], rebuild

    def keep_invariants(self, y: Any, before: Any, start: Any, end: Any) -> Any:
        """``y`` with the values of ``before``, for each functional that is the same at ``start`` and at ``end``."""
        if isinstance(y, TreeTensor) and y.batch:
            states = [[x.of_state(z) for z in (y, before, start, end)] for x in members_of(y.batch)]
            return stack_results([self.keep_invariants(*own) for own in states], y.batch)
        if isinstance(y, TreeTensor) and y._is_weighted:
            plain = self.scaled(y._scaling).keep_invariants(*(z._scaled() for z in (y, before, start, end)))
            return y._unscaled(plain)
        (gradients, column, rebuild), *others = map(self._linear_form, (y, before, start, end))
        wanted, first, last = (matrix @ vector for matrix, vector, _ in others)
        rounding = 1e4 * torch.finfo(y.dtype).eps * gradients.norm(dim=-1, keepdim=True) * y.norm()[..., None, None]
        defects = torch.where((first - last).abs() <= rounding, wanted - gradients @ column, 0)
        return rebuild(column + torch.linalg.pinv(gradients) @ defects)

    def __repr__(self) -> str:
        return f"{self.count} functionals"


def _listed(group: Any) -> list[Any]:
    if isinstance(group, Mapping):
        return list(group.values())
    return list(group) if isinstance(group, list | tuple) and not _is_pair(group) else [group]


def _as_weight(item: Any) -> Any:
    """A tree with two modes takes its steps as a matrix."""
    if isinstance(item, TreeTensor):
        return item if item.ndim > 2 else as_matrix(item.topology, item.nodes)
    return item if isinstance(item, LowRank) else _outer(*item)


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and all(getattr(x, "ndim", None) == 1 for x in item)


def _outer(u: Any, v: Any) -> LowRank:
    left, right = (checks.as_tensor(x, "conserve")[:, None] for x in (u, v))
    return LowRank(left, torch.ones(1, 1, dtype=torch.int64, device=left.device), right)
