"""The state: a tensor as a tree network."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ...backends import tall
from ...backends.placement import cast
from ...backends.rows import Rows
from ...bases.metric import Metric, are_same
from ...bases.truncation import measure_tails, rank_for
from ...operators import Operator, as_operator
from ...orthogonalize.padding import negligible, noise
from ...support import checks, linalg
from ...support.control.modes import precise
from ...support.internals import register_collation
from ...support.memory import require_memory
from ..base import State
from . import algebra, approximation, isometries, measurements
from .isometries import Nodes
from .members import for_each_member, members_of, stack_results
from .topology import Topology
from .weights import Metrics, Scaling, check_weights, share_weights

Ranks = int | Sequence[int]


class TreeTensor(State):
    """A tensor as a network of small ones. With d modes of length n on a binary tree, it stores d n r + d r³ numbers.

    Its methods cost O(d n r² + d r⁴). The constructors that take no ``tensors`` default to a balanced binary ``tree``.

    Args:
        tensors: one for each node, in the order in which the tuples of ``tree`` open and its modes stand. A mode has an
            ``(n, r)`` matrix. A tuple has one axis for each of its parts and, unless it is the outermost, a last one
            for the tuple around it. They need not be orthogonal or of full rank, and one that is an `nn.Parameter` is
            trainable. Leading dimensions make an ensemble.
        tree: nests the modes, as in ``((0, 1), (2, 3))``.
        weights: an inner product for each mode, as for `LowRank`; ``y.weights`` gives it back. Projections, norms and
            truncation use it. The entries, their sums and the equation do not depend on it.
    """

    batch: tuple[int, ...] = ()
    node_0: Tensor
    distributed, _format = False, "tree"
    _leaf_dimensions, _is_weighted = 2, False

    def __init__(self, tensors: Sequence[Any], tree: Any, *, weights: Any = None) -> None:
        super().__init__()
        self._adopt(Topology.nested(tree), tensors, "tensors", weights)

    def _adopt(self, topology: Topology, tensors: Sequence[Any], name: str, weights: Any = None) -> None:
        if len(tensors) != len(topology):
            raise ValueError(f"{name} has {len(tensors)} entries; give one for each of the {len(topology)} nodes")
        self._hold(topology, self._broadcast(topology, _of_one_dtype(tensors, name), name))
        for node, given in enumerate(tensors):
            self._keep_trainable(f"node_{node}", given)
        shapes = [tuple(x.shape[len(self.batch) :]) for x in self.parts()]
        fits = all(0 not in shape and self._fits(topology, node, shape) for node, shape in enumerate(shapes))
        nodes = self._first_nodes() if fits else []
        below = [(k, parent) for k, parent in enumerate(topology.parents) if k]
        if not fits or any(nodes[k].shape[-1] != nodes[parent].shape[topology.bonds[parent][k]] for k, parent in below):
            cause = f"{name} have the shapes {shapes}"
            raise ValueError(f"{cause}; they must be {self._layout}, with equal ranks at a bond")
        self._weigh(check_weights(weights, self._lengths))

    def _broadcast(self, topology: Topology, parts: list[Tensor], name: str) -> list[Tensor]:
        """The ``parts`` with the same leading dimensions."""
        counts = [self._dimensions(topology, node) for node in range(len(parts))]
        batches = [x.shape[: max(0, x.ndim - count)] for x, count in zip(parts, counts, strict=True)]
        if not any(batches):
            return parts
        batch = max(batches, key=lambda x: (len(x), x))
        if 0 in batch or any(x and x != batch for x in batches):
            raise ValueError(f"{name} have the leading dimensions {list(map(tuple, batches))}; make them equal")
        return [x if own else x.expand(*batch, *x.shape) for x, own in zip(parts, batches, strict=True)]

    def _hold(self, topology: Topology, tensors: Sequence[Tensor]) -> None:
        self.topology = topology
        if tensors[-1].ndim > self._leaf_dimensions:
            self.batch = tuple(tensors[-1].shape[: -self._leaf_dimensions])
        for node, tensor in enumerate(tensors):
            (self._parameters if isinstance(tensor, nn.Parameter) else self._buffers)[f"node_{node}"] = tensor  # type: ignore[assignment]

    def _weigh(self, metrics: Metrics) -> Self:
        for mode, metric in metrics.items():
            self._is_weighted = True
            self.register_buffer(f"mode_{mode}_weights", metric.values)
            self.register_buffer(f"mode_{mode}_pattern", metric.pattern)
        return self

    @property
    def _metrics(self) -> Metrics:
        held = self._buffers
        found = ((k, held.get(f"mode_{k}_weights")) for k in range(self.ndim if self._is_weighted else 0))
        return {k: Metric(values, held[f"mode_{k}_pattern"]) for k, values in found if values is not None}

    def _has_weights_of(self, other: TreeTensor) -> bool:
        return all(are_same(self._metrics.get(k), other._metrics.get(k)) for k in range(self.ndim))

    @property
    def weights(self) -> tuple[Tensor | None, ...]:
        """The inner product of each mode, as the constructor takes it."""
        metrics = self._metrics
        return tuple(metrics[k].tensor(n) if k in metrics else None for k, n in enumerate(self._lengths))

    @property
    def _scaling(self) -> Scaling:
        return Scaling.of(self._metrics, self._lengths, self.parts()[0])

    def _scaled(self) -> Self:
        """The tree without weights that has this one's norm and singular values."""
        return self.unchecked(self.topology, self.parts()).along(self._scaling.roots) if self._is_weighted else self

    def _unscaled(self, plain: Self) -> Self:
        """The inverse of `_scaled`, for any tree of this shape."""
        return self._with_parts(plain.along(self._scaling.inverses).parts()) if self._is_weighted else plain

    _layout = "(n, r) for a mode and (r₁, r₂, …, r) for a tuple, less the last r at the root"

    @staticmethod
    def _dimensions(topology: Topology, node: int) -> int:
        return (len(topology.children[node]) or 1) + (node > 0)

    @classmethod
    def _fits(cls, topology: Topology, node: int, shape: tuple[int, ...]) -> bool:
        return len(shape) == cls._dimensions(topology, node)

    @staticmethod
    def _to_nodes(parts: Sequence[Tensor]) -> Nodes:
        return [parts[0][..., None], *parts[1:]]

    @staticmethod
    def _to_parts(nodes: Nodes) -> Nodes:
        return [nodes[0][..., 0], *nodes[1:]]

    @staticmethod
    def _topology(count: int, tree: Any) -> Topology:
        def halved(first: int, last: int) -> Any:
            middle = (first + last) // 2
            return first if last - first == 1 else (halved(first, middle), halved(middle, last))

        return Topology.nested(halved(0, count) if tree is None else tree)

    @classmethod
    def _topology_for(cls, count: int, tree: Any, name: str) -> Topology:
        if count < 2:
            raise ValueError(f"{name} has {count} modes; a tree needs at least two")
        if tree is not None and cls._topology is not TreeTensor._topology:
            raise ValueError(f"tree is fixed for a {cls.__name__}; leave it out, or use TreeTensor")
        topology = cls._topology(count, tree)
        if len(topology.mode_nodes) != count:
            raise ValueError(f"tree has {len(topology.mode_nodes)} modes but {name} has {count}; name each mode once")
        return topology

    @classmethod
    def unchecked(cls, topology: Topology, parts: Sequence[Tensor]) -> Self:
        """The constructor without its checks."""
        self = cls.__new__(cls)
        nn.Module.__init__(self)
        self._hold(topology, parts)
        return self

    @classmethod
    def of_nodes(cls, topology: Topology, nodes: Nodes) -> Self:
        return cls.unchecked(topology, cls._to_parts(nodes))

    def with_nodes(self, nodes: Nodes) -> Self:
        return self._with_parts(self._to_parts(nodes))

    def _with_parts(self, parts: Sequence[Tensor], metrics: Metrics | None = None) -> Self:
        """Another tree with these weights, or with ``metrics``, on the modes that have kept their length."""
        y = self.unchecked(self.topology, parts)
        if metrics is None and self._is_weighted:
            metrics = {k: x for k, x in self._metrics.items() if y._lengths[k] == self._lengths[k]}
        return y._weigh(metrics) if metrics else y

    @classmethod
    def stack(cls, members: Sequence[TreeTensor]) -> Self:
        """An ensemble of trees of one shape. Lower ranks are filled up with zeros."""
        forms = {(type(y), y.topology, y.shape) if isinstance(y, TreeTensor) else None for y in members}
        if len(forms) != 1 or None in forms:
            raise ValueError("members must be trees of one class, tree and shape")
        y = stack_results(members, (len(members),))
        return y._with_parts(y.parts(), functools.reduce(share_weights, (x._metrics for x in members)))

    @classmethod
    def product(cls, vectors: Sequence[Any], *, tree: Any = None, weights: Any = None) -> Self:
        """The outer product of ``vectors``, at rank 1."""
        given = _of_one_dtype(vectors, "vectors")
        if any(x.ndim != 1 or not len(x) for x in given):
            raise ValueError(f"vectors have the shapes {[tuple(x.shape) for x in given]}; give one vector a mode")
        topology = cls._topology_for(len(given), tree, "vectors")
        heads = (given[0].new_ones(()) if mode is None else given[mode] for mode in topology.modes)
        nodes = [x.reshape(*x.shape, *[1] * len(bonds)) for x, bonds in zip(heads, topology.bonds, strict=True)]
        return cls.of_nodes(topology, nodes)._weigh(check_weights(weights, [len(x) for x in given]))

    @classmethod
    @precise
    def from_dense(
        cls, A: Any, rank: Ranks | None = None, *, tol: float | None = None, tree: Any = None, weights: Any = None
    ) -> Self:
        """An approximation of ``A`` within √(bonds) of the best. ``rank`` and ``tol`` are those of `truncate`."""
        tensor = checks.strided(checks.as_data(A, "A"))
        topology = cls._topology_for(tensor.ndim, tree, "A")
        checks.check_finite(checks.as_matrix(tensor, "A"), "A")
        rule = _rule(topology, tensor.shape, rank, _tolerance(tol, tensor.dtype))
        metrics = check_weights(weights, tensor.shape)
        scaling = Scaling.of(metrics, tensor.shape, tensor)
        y = cls.of_nodes(topology, approximation.from_dense(topology, scaling.scale_dense(tensor), rule))
        y = y._fitted(rank if tol is None else None)
        return y.along(scaling.inverses)._weigh(metrics) if metrics else y

    @classmethod
    @precise
    def from_function(
        cls,
        f: Callable[..., Any],
        shape: Sequence[int],
        rank: Ranks | None = None,
        *,
        tol: float | None = None,
        seed: int = 0,
        device: torch.device | str | None = None,
        tree: Any = None,
        weights: Any = None,
    ) -> Self:
        """Cross approximation of the tensor with entries ``f(i₀, i₁, …)``, from a few times as many as it stores.

        The indices are int64 tensors on ``device`` that broadcast against each other. Give the ``rank``, or the
        relative error ``tol``; given both, ``rank`` is a limit. The result's ``estimated_error`` is its relative error
        on fresh entries. A `ConvergenceWarning` tells if that is far above ``tol``, or if all entries seen are zero.
        """
        formula = approximation.TreeFormula(f, shape, device, seed)
        topology = cls._topology_for(len(formula.shape), tree, "shape")
        tol = checks.rank_or_tolerance(rank, tol)
        limits = None if rank is None else _ranks(topology, formula.shape, rank)
        metrics = check_weights(weights, formula.shape)
        y = cls.of_nodes(topology, approximation.cross(topology, formula, limits, tol, seed)[0])
        y = (y._fitted(rank) if tol is None else y.truncate(rank, tol / 2))._weigh(metrics)
        y.estimated_error = approximation.sampled_error(topology, y.nodes, formula, seed + 2**20)
        y._warn_if_inexact(tol)
        return y

    def _like(self, dense: Tensor, tol: float) -> Self:
        """A ``dense`` tensor on this tree, to the relative error ``tol``."""
        checks.check_finite(dense, "the value of the field")
        rule = _rule(self.topology, dense.shape, None, tol)
        return self.with_nodes(approximation.from_dense(self.topology, dense, rule))

    def _fitted(self, rank: Ranks | None) -> Self:
        """`truncate`, with padding in place of directions that are rounding noise."""
        y = self.truncate(rank, _tolerance(None, self.dtype))
        return y if rank is None else y.truncate(rank)

    def parts(self) -> tuple[Tensor, ...]:
        """The tensors, as the constructor takes them."""
        held: dict[str, Any] = {**self._buffers, **self._parameters}
        names = (f"node_{node}" for node in range(len(self.topology)))
        return tuple(held[name] if name in held else getattr(self, name) for name in names)

    @property
    def nodes(self) -> Nodes:
        """The tensors, with the axes that `Topology` describes."""
        if self.batch:
            raise ValueError(f"this needs a single tree, but got an ensemble of shape {self.batch}; pass y[k]")
        return self._to_nodes(self.parts())

    def _first_nodes(self) -> Nodes:
        return self._to_nodes([x[(0,) * len(self.batch)] for x in self.parts()] if self.batch else self.parts())

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each bond, in the order of the tensors below them."""
        return tuple(x.shape[-1] for x in self._first_nodes()[1:])

    _bond_ranks = ranks

    @property
    def rank(self) -> int:
        return max(self.ranks)

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading dimensions of an ensemble, and then the lengths of the modes."""
        return *self.batch, *self._lengths

    @property
    def _lengths(self) -> tuple[int, ...]:
        nodes = self._first_nodes()
        return tuple(len(nodes[node]) for node in self.topology.mode_nodes)

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self.topology.mode_nodes)

    _modes = ndim

    @property
    def dtype(self) -> torch.dtype:
        return self.node_0.dtype

    @property
    def device(self) -> torch.device:
        return self.node_0.device

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """A new state with ``function`` applied to each tensor."""
        return self._with_parts([function(x) for x in self.parts()])

    @for_each_member
    def _at_indices(self, indices: Sequence[Tensor]) -> Self:
        nodes = self.nodes
        for node, chosen in zip(self.topology.mode_nodes, indices, strict=True):
            nodes[node] = nodes[node][chosen]
        return self.of_nodes(self.topology, nodes)

    def shard(self, *arguments: Any, **keywords: Any) -> Self:
        raise ValueError("a tree cannot be row-distributed; run it in one process")

    @precise
    @for_each_member
    def dense(self) -> Tensor:
        instead = "Work with the network: .entries(…), .contract(vectors), .norm(), .inner(other) or .distance(other)."
        what = f"the dense {self.shape} tensor" if self.ndim < 20 else f"the dense tensor of {self.ndim} modes"
        require_memory(math.prod(self.shape), self.dtype, self.device, what, instead)
        return algebra.dense(self.topology, self.nodes)

    @precise
    @for_each_member
    def norm(self) -> Tensor:
        return isometries.norm(self.topology, self._scaled().nodes)

    @precise
    @for_each_member
    def singular_values(self) -> list[Tensor]:
        """Those of the unfolding at each bond, in the order of ``ranks``."""
        nodes = isometries.rooted(self.topology, self._scaled().nodes)
        return [linalg.svdvals(x) for x in isometries.bond_matrices(self.topology, nodes)]

    @precise
    @for_each_member
    def inner(self, other: TreeTensor) -> Tensor:
        """Σ conj(self) · other, with the weights of the modes."""
        pair, metrics = self._paired(other), share_weights(self._metrics, other._metrics)
        if metrics:
            pair = tuple(self._with_parts(self._to_parts(x), metrics)._scaled().nodes for x in pair)  # type: ignore[assignment]
        return algebra.inner(self.topology, *pair)

    @precise
    def distance(self, other: Any) -> Tensor:
        """The norm of the difference, accurate for nearly equal states too."""
        if isinstance(other, TreeTensor):
            return (self - other).norm()
        tensor = checks.as_data(other, "other")
        if tensor.shape not in (self.shape, self._lengths):
            raise ValueError(f"other has shape {tuple(tensor.shape)}; it must match {self.shape}")
        gap = self._scaling.scale_dense(self.dense() - tensor.to(self.device), len(self.batch))
        return tall.safe_norm(gap.flatten(len(self.batch)), (-1,))[..., 0]

    @precise
    @for_each_member
    def truncate(self, rank: Ranks | None = None, tol: float | None = None) -> Self:
        """An approximation within √(bonds) of the best: of a ``rank``, or with a relative error of at most ``tol``.

        ``rank`` is one number or one for each bond, and is lowered where the shape allows no more. Given both, it is a
        limit. A ``rank`` above the present one is reached by padding with directions of zero weight.
        """
        topology, shape = self.topology, self.shape
        rule = _rule(topology, shape, rank, None if tol is None else checks.positive(tol, "tol", zero=True))
        nodes = isometries.truncated(topology, isometries.rooted(topology, self._scaled().nodes), rule)
        if rank is not None and tol is None:
            nodes = isometries.widened(topology, nodes, _ranks(topology, shape, rank))
        return self._unscaled(self.of_nodes(topology, nodes))

    @precise
    @for_each_member
    def entries(self, *indices: Any) -> Tensor:
        """The values at integer indices, one for each mode, that broadcast against each other."""
        if len(indices) != self.ndim:
            raise ValueError(f"indices has {len(indices)} entries; give one for each of the {self.ndim} modes")
        given = list(map(checks.as_indices, indices, (f"index {k}" for k in range(self.ndim)), self.shape))
        given = list(torch.broadcast_tensors(*(index.to(self.device) for index in given)))
        return algebra.entries(self.topology, self.nodes, [index.flatten() for index in given]).view(given[0].shape)

    @for_each_member
    def sample(self, size: int = 256) -> Tensor:
        """At most ``size`` × ``size`` entries of the plane of the first two modes, at the middle of the others."""
        points = [torch.linspace(0, n - 1, min(n, size), dtype=torch.float64).round().long() for n in self.shape[:2]]
        points += [torch.tensor([n // 2]) for n in self.shape[2:]]
        return self._at_indices(points).dense().reshape(len(points[0]), -1)

    @precise
    def along(self, matrices: Mapping[int, Any]) -> Self:
        """With an operator or a matrix, which need not be square, applied along each of some modes."""
        if self.batch:
            members = members_of(self.batch)
            results = [self[x.index].along({k: x.of_operator(A) for k, A in matrices.items()}) for x in members]
            return stack_results(results, self.batch)
        nodes, shape = self.nodes, self.shape
        for mode, matrix in matrices.items():
            mode = self._checked_mode(mode)
            matrix = matrix if isinstance(matrix, Operator) else checks.as_data(matrix, f"the matrix of mode {mode}")
            size = (matrix.size,) if isinstance(matrix, Operator) else tuple(matrix.shape[1:])
            if size != (shape[mode],):
                raise ValueError(f"mode {mode} has length {shape[mode]}, which its matrix or vector must match")
            if isinstance(matrix, Tensor) and matrix.is_complex():
                nodes = [x.to(x.dtype.to_complex()) for x in nodes]
            node = self.topology.mode_nodes[mode]
            block = nodes[node].flatten(1)
            image = matrix.multiply(block) if isinstance(matrix, Operator) else cast(matrix, block) @ block
            nodes[node] = image.reshape(-1, *nodes[node].shape[1:])
        return self.with_nodes(nodes)

    @precise
    @for_each_member
    def contract(self, vectors: Mapping[int, Any] | Sequence[Any], keepdim: bool = False) -> Any:
        """The sum over some modes, each weighted by its vector: ``{mode: vector}``, or a list for all of them.

        It leaves a tree, or a plain tensor if under two modes remain. With ``keepdim`` they stay, with length 1.
        """
        named = vectors if isinstance(vectors, Mapping) else dict(enumerate(vectors))
        y = self.along({mode: checks.as_data(x, f"the vector of mode {mode}")[None] for mode, x in named.items()})
        if keepdim:
            return y
        if len(named) < self.ndim - 1:
            kept, metrics = [mode for mode in range(self.ndim) if mode not in named], y._metrics
            smaller = self.of_nodes(*algebra.squeezed(self.topology, y.nodes, set(named)))
            return smaller._weigh({k: metrics[mode] for k, mode in enumerate(kept) if mode in metrics})
        topology, nodes = algebra.squeezed(self.topology, y.nodes, set(list(named)[: self.ndim - 1]))
        return nodes[0][:, 0] if len(named) < self.ndim else nodes[0][0, 0]

    @for_each_member
    def marginal(self, modes: int | Sequence[int]) -> Any:
        """The sum over all other modes: a plain vector for one mode, and else a tree with the modes in their order."""
        kept = {self._checked_mode(k) for k in (modes if isinstance(modes, Sequence) else [modes])}
        return self.contract({k: self.nodes[0].new_ones(n) for k, n in enumerate(self.shape) if k not in kept})

    @torch.no_grad()
    @precise
    @for_each_member
    def draw(self, count: int, generator: torch.Generator | None = None, *, squared: bool = False) -> Tensor:
        """Random indices ``(count, modes)``, as likely as the entries, or their ``squared`` sizes, are large."""
        count = checks.integer(count, "count")
        require_memory(2 * count * self.ndim, torch.int64, self.device, f"drawing {count} samples", "Draw fewer.")
        if squared:
            nodes = isometries.rooted(self.topology, self.nodes)
            return measurements.draw_squared(self.topology, nodes, count, generator)
        return measurements.draw(self.topology, self.nodes, count, generator)

    @for_each_member
    def entropy(self) -> Tensor:
        """The entanglement entropy −Σ p log p of each bond, for its squared singular values p of sum 1."""
        shares = [(x / x[0]).square() / (x / x[0]).square().sum() for x in self.singular_values()]
        return torch.stack([-(p * p.clamp_min(torch.finfo(p.dtype).tiny).log()).sum() for p in shares])

    @precise
    @for_each_member
    def local(self, A: Any) -> Tensor:
        """⟨y, Aᵢ y⟩ / ⟨y, y⟩ for each mode i, in one sweep. ``A`` is a matrix, a diagonal or an operator."""
        values, (images,) = self._measure([A])
        return values.local(images)

    @precise
    @for_each_member
    def correlations(self, A: Any, B: Any = None) -> Tensor:
        """The matrix of ⟨y, Aᵢ Bⱼ y⟩ / ⟨y, y⟩ for all pairs of modes, in one sweep. By default ``B`` is ``A``."""
        first, second = as_operator(A, "A"), as_operator(A if B is None else B, "B")
        values, (left, right, both) = self._measure([first, second, first @ second])
        return values.pairs(left, right) + values.local(both).diag()

    def _measure(self, given: Sequence[Any]) -> tuple[measurements.Expectations, list[Nodes]]:
        """For each operator, its images of the nodes that have a mode."""
        operators = [as_operator(x, "A") for x in given]
        if any(x.size != n for x in operators for n in self.shape):
            raise ValueError(f"A has size {operators[0].size}, but the modes have {self.shape}; use expectation")
        is_complex = any(x.dense(torch.complex128).imag.any() for x in operators)
        nodes = [x.to(x.dtype.to_complex()) if is_complex else x for x in self._scaled().nodes]
        values = measurements.Expectations(self.topology, isometries.rooted(self.topology, nodes))
        own, (roots, inverses) = [values.nodes[node] for node in self.topology.mode_nodes], self._scaling

        def image(operator: Operator, mode: int) -> Tensor:
            operator = roots[mode] @ operator @ inverses[mode] if mode in roots else operator
            return operator.multiply(own[mode].flatten(1)).reshape(own[mode].shape)

        return values, [[image(operator, mode) for mode in range(self.ndim)] for operator in operators]

    def _checked_mode(self, mode: Any) -> int:
        if checks.integer(mode, "each mode", least=0) >= self.ndim:
            raise ValueError(f"there is no mode {mode}; this tensor has the modes 0 to {self.ndim - 1}")
        return int(mode)

    def _paired(self, other: object, broadcast: bool = False) -> tuple[Nodes, Nodes]:
        if not isinstance(other, TreeTensor):
            raise TypeError(f"other must be a {type(self).__name__}, not {type(other).__name__}; see .from_dense")
        if other.topology != self.topology:
            raise ValueError("other has another tree; build both with the same class, tree and number of modes")
        if any(m != n and not (broadcast and 1 in (m, n)) for m, n in zip(self.shape, other.shape, strict=True)):
            raise ValueError(f"other has shape {other.shape}; it must match {self.shape}")
        if (other.dtype.to_real(), other.device) != (self.dtype.to_real(), self.device):
            raise TypeError(f"other is {other.dtype} on {other.device}, not {self.dtype} on {self.device}; use .to()")
        dtype = torch.promote_types(self.dtype, other.dtype)
        return [x.to(dtype) for x in self.nodes], [x.to(dtype) for x in other.nodes]

    def _beside(self, other: TreeTensor, nodes: Nodes) -> Self:
        return self._with_parts(self._to_parts(nodes), share_weights(self._metrics, other._metrics))

    @for_each_member
    def __add__(self, other: Any) -> Self:
        if isinstance(other, int) and other == 0:  # The built-in sum() starts there.
            return self
        return self._beside(other, algebra.summed(self.topology, *self._paired(other)))

    __radd__ = __add__

    def __mul__(self, other: Any) -> Self:
        """Times a scalar, or ``(..., 1, 1)`` values for an ensemble; or times a tree, entry by entry.

        A mode of length 1 is broadcast.
        """
        if isinstance(other, TreeTensor):
            return self._times_tree(other)
        scalar = other if isinstance(other, float | complex) else checks.as_tensor(other, "scalar")
        if isinstance(scalar, Tensor) and scalar.numel() != 1:
            if scalar.shape[-2:] != (1, 1):
                cure = "use a number, (..., 1, 1) for one value a member, or a tree for a value an entry"
                raise ValueError(f"scalar has shape {tuple(scalar.shape)}; {cure}")
            batch = self.batch or tuple(scalar.shape[:-2])
            return stack_results([x.of_state(self) * x.of_tensor(scalar, 2) for x in members_of(batch)], batch)
        root, *others = self.parts()
        root = root * (scalar.reshape(()) if isinstance(scalar, Tensor) else scalar)
        return self._with_parts([root, *(x.to(root.dtype) for x in others)])

    @for_each_member
    def _times_tree(self, other: TreeTensor) -> Self:
        return self._beside(other, algebra.multiplied(self.topology, *self._paired(other, broadcast=True)))

    __rmul__ = __mul__

    @for_each_member
    def __sub__(self, other: TreeTensor) -> Self:
        self._paired(other)
        return self + -other

    def _limit_rank(self, rank: int) -> int:
        return max(_ranks(self.topology, self._lengths, rank))

    def _fingerprint(self) -> Tensor:
        like = self.parts()[0]
        return self.contract([noise(Rows.whole(n), 1, like)[:, 0] for n in self._lengths])

    def extra_repr(self) -> str:
        return f"shape={self.shape}, ranks={self.ranks}, dtype={self.dtype}, device={self.device}"


def _of_one_dtype(values: Sequence[Any], name: str) -> list[Tensor]:
    given = checks.as_tensors(values, [name] * len(values))
    inexact = [x for x in given if checks.is_inexact(x)]
    dtype = functools.reduce(torch.promote_types, (x.dtype for x in inexact)) if inexact else torch.float64
    checks.check_dtype(dtype, name)
    for k, tensor in enumerate(given):
        checks.check_matches(tensor, f"{name}[{k}]", (inexact or given)[0], "an earlier one")
        checks.check_finite(tensor, f"{name}[{k}]")
    return [checks.strided(x).to(dtype) for x in given]


def _tolerance(tol: float | None, dtype: torch.dtype) -> float:
    return negligible(dtype) if tol is None else checks.positive(tol, "tol", zero=True)


def _ranks(topology: Topology, shape: Sequence[int], rank: Ranks) -> list[int]:
    wanted = list(rank) if isinstance(rank, Sequence) else [rank] * (len(topology) - 1)
    if len(wanted) != len(topology) - 1:
        cause = f"rank has {len(wanted)} entries"
        raise ValueError(f"{cause}; give one number, or one for each of {len(topology) - 1} bonds")
    return topology.admissible(shape, [1, *map(checks.as_rank, wanted)])


def _rule(topology: Topology, shape: Sequence[int], rank: Ranks | None, tol: float | None) -> Callable[..., int]:
    limits = None if rank is None else _ranks(topology, shape, rank)

    def choose(node: int, values: np.ndarray) -> int:
        share = None if tol is None else tol / math.sqrt(len(topology) - 1)
        wanted = len(values) if share is None else rank_for(measure_tails(values), share)
        return max(1, wanted if limits is None else min(wanted, limits[node]))

    return choose


register_collation(TreeTensor, lambda members, **_: TreeTensor.stack(members))
