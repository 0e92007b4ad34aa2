"""Recomputation of steps in the backward pass."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..formats import StepInterval
from ..support.autodiff.detached_inputs import DetachedInputs, leaves_of
from ..support.autodiff.first_order import final_gradient
from ..support.cache import assume_unchanged, contents
from ..support.control.modes import active_autocasts, autocast_as, full_precision
from ..support.internals import transforms
from .stepping import Take

_CHANGED = (
    "recompute=True needs a field that gives the same values in the backward pass, and this one does not. Change no "
    "data before backward(), keep tensors that torch.func.functional_call replaces in the field's own modules, or "
    "use recompute=False"
)


class GradientCheckpointer:
    """Keeps the state at the start of each segment of steps, and no graph within it.

    Segment k has k steps. So N steps make √(2N) segments of at most √(2N) steps, and N need not be known.
    `torch.utils.checkpoint` does not serve here: it keeps the graph's nodes, which outweigh small tensors.
    """

    def __init__(self, take: Take, field: nn.Module, y: Any) -> None:
        if transforms():
            raise NotImplementedError("recompute=True does not work under torch.func transforms; use recompute=False")
        self.take, self.field, self.length = take, field, 1
        self._open(y)

    def _open(self, y: Any) -> None:
        self.start, self.detached, self.random = y, DetachedInputs(), _generator_states()
        self.spans: list[StepInterval] = []
        self.leaves: dict[int, Tensor] = {}

    def step(
        self, advance: Callable[[Any], tuple[Any, list[StepInterval]]], y: Any, until: float
    ) -> tuple[Any, list[StepInterval]]:
        """``advance(y)``. The result has a gradient if its segment is full, or if it has reached ``until``."""
        # With a gradient of its own the state takes the very path that it will take again.
        parts = [x.detach().requires_grad_() for x in y.parts()]
        with self.detached.active(parts):
            y, spans = advance(_rebuilt(y, parts))
        self.spans += spans
        self.leaves.update((id(x), x) for x in leaves_of(y.parts()) if not self.detached.made(x))
        y = _rebuilt(y, [x.detach() for x in y.parts()])
        if spans[-1].end != until and len(self.spans) < self.length:
            return y, spans
        spans_taken, take, shape = self.spans, self.take, self.start
        slots, random, autocasts = _slots(self.field), self.random, active_autocasts()

        def again(*parts: Tensor) -> tuple[Tensor, ...]:
            with _restored(slots), _drawing_from(random), autocast_as(autocasts), assume_unchanged():
                state = _rebuilt(shape, parts)
                for span in spans_taken:
                    state = take(state, span)
            return state.parts()

        start, outer = self.start.parts(), self.detached.originals()
        results = _Segment.apply(again, list(y.parts()), len(start), len(outer), *start, *outer, *self.leaves.values())
        self.length += len(self.spans) >= self.length
        self._open(_rebuilt(y, results))
        return self.start, spans


def _slots(field: nn.Module) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    modules = [x for x in contents(field) if isinstance(x, nn.Module)]
    return [(table, dict(table)) for x in modules for table in (x._parameters, x._buffers, x._modules) if table]


@contextmanager
def _restored(slots: list[tuple[dict[str, Any], dict[str, Any]]]) -> Iterator[None]:
    """The field with the tensors that it had. `torch.func.functional_call` has put its own back since."""
    present = [dict(table) for table, _ in slots]
    for table, earlier in slots:
        table.update(earlier)
    try:
        yield
    finally:
        for (table, _), now in zip(slots, present, strict=True):
            table.update(now)


@contextmanager
def _unhooked(leaves: tuple[Tensor, ...]) -> Iterator[None]:
    """A leaf's hooks are to run once, when the outer pass reaches it."""
    tables = [hooks for leaf in leaves if (hooks := getattr(leaf, "_backward_hooks", None))]
    saved = [dict(hooks) for hooks in tables]
    for hooks in tables:
        hooks.clear()
    try:
        yield
    finally:
        for hooks, earlier in zip(tables, saved, strict=True):
            hooks.update(earlier)


class _Segment(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, again: Callable[..., Any], results: list[Tensor], own: int, outer: int, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        context.again, context.own = again, own
        context.outer, context.leaves = inputs[own : own + outer], inputs[own + outer :]
        outputs = tuple(x.detach() for x in results)
        context.save_for_backward(*inputs, *outputs)
        return outputs

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        saved, detached = context.saved_tensors, DetachedInputs()
        start = [x.detach().requires_grad_() for x in saved[: context.own]]
        with torch.enable_grad(), detached.active(start):
            results = context.again(*start)
        if not all(map(_same, results, saved[-len(gradients) :])):
            raise RuntimeError(_CHANGED)
        inputs = [*start, *map(detached.of, context.outer), *context.leaves]
        pairs = [(x, gradient) for x, gradient in zip(results, gradients, strict=True) if x.requires_grad]
        # The graph that leads from the leaves to the field's tensors is shared by all segments.
        with _unhooked(context.leaves):
            outputs, given = [x for x, _ in pairs], [x for _, x in pairs]
            found = torch.autograd.grad(outputs, inputs, given, retain_graph=True, allow_unused=True)
        if detached.strangers(context.outer, found[context.own :]):
            raise RuntimeError(_CHANGED)
        return None, None, None, None, *(final_gradient(x, *saved[: len(inputs)], *gradients) for x in found)


def _same(again: Tensor, before: Tensor) -> bool:
    """To the rounding of a device that sums in no fixed order, in a basis's weakest directions."""
    bound = torch.finfo(before.dtype).eps ** 0.35 * before.norm()
    return again.shape == before.shape and bool((again.detach() - before).norm() <= bound)


def _rebuilt(y: Any, parts: Any) -> Any:
    with full_precision(parts[0].dtype):
        return y.rebuilt(parts)


def _generator_states() -> list[Tensor]:
    """That of the CPU, and then those of all GPUs."""
    return [torch.get_rng_state(), *(torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else ())]


@contextmanager
def _drawing_from(states: list[Tensor]) -> Iterator[None]:
    with torch.random.fork_rng(devices=range(len(states) - 1)):
        torch.set_rng_state(states[0])
        for device, state in enumerate(states[1:]):
            torch.cuda.set_rng_state(state, device)
        yield
