"""The two best-known trees."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from ...backends import tall
from ..lowrank import LowRank
from .isometries import Nodes
from .tensor import TreeTensor
from .topology import Topology


class TensorTrain(TreeTensor):
    """A matrix product state, ``Y[i₀, i₁, …] = cores[0][:, i₀, :] · cores[1][:, i₁, :] ⋯``.

    With d modes of length n and ranks r it stores d n r² numbers, and a step costs O(d n r³) for local terms.

    Args:
        cores: one tensor ``(left, n, right)`` for each mode. The first has ``left`` 1, and the last ``right`` 1.
        weights: an inner product for each mode, as for `TreeTensor`.

    Examples:
        >>> y = sd.TensorTrain.product([torch.ones(4)] * 10)
        >>> y.norm().round()
        tensor(1024.)
    """

    _layout = "(r, n, r), with r = 1 at both ends"
    _leaf_dimensions = 3

    def __init__(self, cores: Sequence[Any], *, weights: Any = None) -> None:
        nn.Module.__init__(self)
        self._adopt(self._topology_for(len(cores), None, "cores"), cores, "cores", weights)

    @property
    def cores(self) -> tuple[Tensor, ...]:
        return self.parts()

    @staticmethod
    def _topology(count: int, tree: Any) -> Topology:
        return Topology.train(count)

    @staticmethod
    def _dimensions(topology: Topology, node: int) -> int:
        return 3

    @classmethod
    def _fits(cls, topology: Topology, node: int, shape: tuple[int, ...]) -> bool:
        return len(shape) == 3 and (node > 0 or shape[0] == 1) and (node < len(topology) - 1 or shape[2] == 1)

    @staticmethod
    def _to_nodes(parts: Sequence[Tensor]) -> Nodes:
        return [*(core.permute(1, 2, 0) for core in parts[:-1]), parts[-1][..., 0].mT]

    @staticmethod
    def _to_parts(nodes: Nodes) -> Nodes:
        return [*(node.permute(2, 0, 1) for node in nodes[:-1]), nodes[-1].mT[..., None]]


class Tucker(TreeTensor):
    """Y = ``core`` with ``factors[k]`` applied along each mode k.

    It stores rᵈ + d n r numbers, and a step costs O(d n r² + d rᵈ⁺¹) for each term.

    Args:
        core: ``(r₀, r₁, …)``.
        factors: one matrix ``(n, r)`` for each mode.
        weights: an inner product for each mode, as for `TreeTensor`.

    Examples:
        >>> sd.Tucker.from_dense(torch.rand(5, 6, 7), rank=2).rank
        2
    """

    _layout = "(r₀, r₁, …) for the core and (n, r) for each factor"

    def __init__(self, core: Any, factors: Sequence[Any], *, weights: Any = None) -> None:
        nn.Module.__init__(self)
        self._adopt(self._topology_for(len(factors), None, "factors"), [core, *factors], "core and factors", weights)

    @property
    def core(self) -> Tensor:
        return self.parts()[0]

    @property
    def factors(self) -> tuple[Tensor, ...]:
        return self.parts()[1:]

    @staticmethod
    def _topology(count: int, tree: Any) -> Topology:
        return Topology.nested(tuple(range(count)))


KINDS: dict[str, type[TreeTensor]] = {"train": TensorTrain, "tucker": Tucker, "tree": TreeTensor}


def kind_of(y: TreeTensor) -> str:
    return next(name for name, kind in KINDS.items() if isinstance(y, kind))


def as_matrix(topology: Topology, nodes: Nodes) -> LowRank:
    """The matrix that a tree with two modes stands for."""
    root, *leaves = nodes
    if len(leaves) == 1:
        left, core, right = root[..., 0], tall.identity(root.shape[1], root), leaves[0]
    else:
        left, right = (nodes[node] for node in topology.mode_nodes)
        core = root[..., 0] if topology.modes[1] == 0 else root[..., 0].mT
    return LowRank.unchecked(left, core, right.conj().resolve_conj())
