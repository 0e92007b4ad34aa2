"""The inner product of a state with its own slope."""

from typing import Any

from torch import Tensor

from ..states.formats import as_state
from ..states.lowrank import LowRank
from ..states.trees import TreeTensor
from ..states.trees.frames import unfold
from ..states.trees.rooted import Rooted
from ..support import checks
from ..support.derived import settled
from ..support.modes import precise
from .base import as_field, core_equation
from .trees.layers import Frame, layers_of
from .trees.surroundings import Surroundings
from .trees.terms import Terms
from .validation import check_fit


@precise
def expectation(field: Any, y: LowRank | TreeTensor, t: float = 0.0) -> Tensor:
    """⟨y, field(t, y)⟩, such as the energy for a Hamiltonian, from the factors alone."""
    field, t, y = as_field(field), checks.real(t, "t"), as_state(y, "y")
    with settled():
        if isinstance(y, LowRank):
            check_fit(field, y, "y", placed=False)
            state = y.factored()
            slope = state._replace(core=core_equation(field, state.left, state.right)(t, state.core))
            return (state.euclidean_core().conj() * slope.euclidean_core()).sum((-2, -1))
        if not isinstance(y, TreeTensor):
            raise TypeError("y is a dict of unknowns; pass one of its states")
        tree = Rooted.adopt(y)
        around, root = Surroundings(y.topology, layers_of(Terms(field, tree, t, t).terms, tree, t)), tree.nodes[0]
        for node, tensor in enumerate(tree.nodes[1:], 1):
            block = unfold(tensor, -1)
            around.place(node, y.topology.parents[node], Frame(tensor, tensor.ndim - 1, block, block))
        block = root.flatten(1)
        return (block.conj() * around.at_node(0, root.shape)(t, block)).sum()
