"""The check of a term's equations on a tree against its dense form."""

import torch
from torch import Tensor

from ...backends import tall
from ...backends.rows import Rows
from ...fields import Field, Pointwise
from ...fields.base import lower
from ...orthogonalize.padding import noise
from ...states.trees import TreeTensor, algebra
from ...states.trees.isometries import move, unfold
from ...support.control.modes import precise
from . import values
from .canonical import CanonicalTree
from .environments import Environments
from .junction import as_block
from .projection import Isometry, project_terms
from .terms import TreeTerms


@precise
def check_on_tree(field: Field, name: str, y: TreeTensor, t: float, rtol: float) -> None:
    """``name`` is what the errors call ``field``."""
    y = y.of_nodes(y.topology, y.nodes).truncate(max(y.rank, 2))
    # A little of everything else, since an operator may vanish or be symmetric on the state's own span.
    noises = (noise(Rows.whole(x.numel()), 1, x, k).view(x.shape) for k, x in enumerate(y.nodes))
    nodes = [x + 0.05 * tall.peaks(x.flatten(), dim=(0,)) * z for x, z in zip(y.nodes, noises, strict=True)]
    tree, terms = CanonicalTree.adopt(y.with_nodes(nodes)), lower(field, y.ndim)
    value = field(t, tree.to_public().dense())
    if not torch.isfinite(value).all():
        raise ValueError(f"forward is not finite near y, so {name} cannot be checked; pass a state inside its domain")

    def compare(what: str, found: Tensor, expected: Tensor) -> None:
        gap, size, whole = (tall.safe_norm(x.flatten(), (0,)) for x in (found - expected, expected, value))
        if not gap <= rtol * (size + 1e-3 * whole):
            raise ValueError(
                f"{what} of {name} differs from forward by {float(gap / (size + 1e-3 * whole)):.1e}. An operator "
                "must be linear, and act on each column of a block (..., size, r) alone"
            )

    for term in (x for x in terms if isinstance(x.rule, Pointwise)):
        term.rule._check_entrywise(tree.to_public().sample(8))  # type: ignore[union-attr]
    compare("the value as a tree", values.evaluate(terms, t, tree, rtol / 100).dense(), value)
    if any(values.is_taken_as_tree(x, tree.shape) for x in terms):
        return
    around = Environments.of_rooted(tree, project_terms(TreeTerms(terms, tree, t, t).terms, tree, t))
    nodes = list(tree.nodes)
    for start, end in [(0, 0), *y.topology.tour()]:
        if start != end:
            move(y.topology, nodes, start, end)
            block = unfold(nodes[start], axis := y.topology.bonds[start][end])
            around.place(start, end, Isometry(nodes[start], axis, block, block))
        centre = nodes[end]
        # The projection onto the other nodes is the adjoint of the map from the centre to the dense tensor.
        with torch.inference_mode(False), torch.enable_grad():
            leaves = [x.clone().requires_grad_(k == end) for k, x in enumerate(nodes)]
            (expected,) = torch.autograd.grad(algebra.dense(y.topology, leaves), leaves[end], value.clone())
        equation, block = around.at_node(end, centre.shape), as_block(centre, y.topology.modes[end] is not None)
        for form in (equation, equation.as_products()):
            compare(f"at node {end}, the equation", form(t, block).reshape(centre.shape), expected)
