"""Recomputation of steps in the backward pass."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..states.basis import Basis
from ..states.factored import Factored
from ..substeps import Span
from ..support.first_order import final_gradient
from .stepping import Take


def _tensors(y: Factored) -> tuple[Tensor, Tensor, Tensor]:
    return y.left.vectors, y.core, y.right.vectors


def _rebuilt(y: Factored, left: Tensor, core: Tensor, right: Tensor) -> Factored:
    return Factored(Basis(left, y.left.space), core, Basis(right, y.right.space))


class Replay:
    """Keeps the state at the start of each segment of steps, and no graph within it.

    Segment k has k steps. So N steps make √(2N) segments of at most √(2N) steps, and N need not be known.
    `torch.utils.checkpoint` does not serve here: it keeps the graph's nodes, which outweigh small tensors.
    """

    def __init__(self, take: Take, y: Factored) -> None:
        self.take, self.start = take, y
        self.spans: list[Span] = []
        self.leaves: dict[int, Tensor] = {}
        self.length = 1

    def loose(self, y: Factored) -> Factored:
        """``y`` with no history, to step from."""
        return _rebuilt(y, *(x.detach() for x in _tensors(y)))

    def record(self, y: Factored, spans: list[Span], close: bool) -> Factored:
        """Note a step's result. It has a gradient if ``close`` is set or its segment is full."""
        self.spans += spans
        self._collect_leaves(y)
        y = self.loose(y)
        if not close and len(self.spans) < self.length:
            return y
        spaces, spans, take = (self.start.left.space, self.start.right.space), self.spans, self.take

        def again(left: Tensor, core: Tensor, right: Tensor) -> tuple[Tensor, ...]:
            state = Factored(Basis(left, spaces[0]), core, Basis(right, spaces[1]))
            for span in spans:
                state = take(state, span)
            return _tensors(state)

        results = _Segment.apply(again, list(_tensors(y)), *_tensors(self.start), *self.leaves.values())
        self.length += len(spans) >= self.length
        self.start, self.spans, self.leaves = _rebuilt(y, *results), [], {}
        return self.start

    def _collect_leaves(self, y: Factored) -> None:
        """Find what the step was differentiable in. A field may use tensors that no module lists."""
        pending: list[Any] = [x.grad_fn for x in _tensors(y)]
        seen = {None}
        while pending:
            if (node := pending.pop()) not in seen:
                seen.add(node)
                if hasattr(node, "variable"):
                    self.leaves[id(node.variable)] = node.variable
                pending += [following for following, _ in node.next_functions]


class _Segment(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, again: Callable[..., Any], results: list[Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
        context.again, context.leaves = again, inputs[3:]
        context.save_for_backward(*inputs)
        return tuple(x.detach() for x in results)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        start = [x.detach().requires_grad_() for x in context.saved_tensors[:3]]
        with torch.enable_grad():
            results = context.again(*start)
        # The graph that leads from the leaves to the field's tensors is shared by all segments.
        found = torch.autograd.grad(results, [*start, *context.leaves], gradients, retain_graph=True, allow_unused=True)
        return None, None, *(final_gradient(x, *context.saved_tensors, *gradients) for x in found)
