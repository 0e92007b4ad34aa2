"""Cutting the graph of a step off from the tensors that it reads."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from ..control.modes import carried_into_branches
from ..internals import is_transformed
from .first_order import VisibleFunction

_MARK = "_sdlra_step"


def leaves_of(tensors: Sequence[Tensor], most_nodes: float = math.inf) -> list[Tensor]:
    """The leaves of the graph of ``tensors``. A user's `autograd.Function` can reach one past `DetachedInputs`."""
    pending: list[Any] = [x.grad_fn for x in tensors]
    seen, leaves = {None}, []
    while pending and len(seen) <= most_nodes:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            pending += [following for following, _ in node.next_functions]
    return leaves


def _may_be_unseen(tensor: Tensor) -> bool:
    """No mode sees a user's custom function being applied, so its results may well be the step's own."""
    node: Any = tensor.grad_fn
    return isinstance(node, BackwardCFunction) and not issubclass(node._forward_cls, VisibleFunction)  # type: ignore[attr-defined]


class DetachedInputs(TorchFunctionMode):
    """Gives each operation a detached twin in place of a tensor from outside that has a gradient.

    A field may read any tensor, listed by a module or not, and a leaf or not. This finds them all, and keeps a
    recomputed step from running their hooks and their part of the graph.
    """

    def __init__(self) -> None:
        super().__init__()
        self._twins: dict[int, tuple[Tensor, Tensor]] = {}
        self._token, self._lock = object(), threading.RLock()

    def adopt(self, own: Sequence[Tensor]) -> None:
        """``own`` belong to the step, as all does that it computes."""
        self._mark(list(own))

    @contextmanager
    def active(self, own: Sequence[Tensor] = ()) -> Iterator[None]:
        """Be the mode of this thread and of its branches, after `adopt`."""
        self.adopt(own)
        with carried_into_branches(self):
            yield

    def made(self, tensor: Tensor) -> bool:
        return any(getattr(x, _MARK, None) is self._token for x in (tensor, tensor._base))

    def of(self, tensor: Tensor) -> Tensor:
        with self._lock:
            if id(tensor) not in self._twins:
                with torch.enable_grad():
                    self._twins[id(tensor)] = tensor, self._mark(tensor.detach().requires_grad_())
            return self._twins[id(tensor)][1]

    def originals(self) -> list[Tensor]:
        return [original for original, _ in self._twins.values()]

    def strangers(self, expected: Sequence[Tensor], gradients: Sequence[Tensor | None]) -> bool:
        """Whether other tensors were read in place of some that were ``expected``."""
        unused = any(gradient is None for gradient in gradients[: len(expected)])
        return unused and len(self._twins) > len(expected)

    def _mark(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if value.requires_grad:
                setattr(value, _MARK, self._token)
        elif isinstance(value, list | tuple):
            for item in value:
                self._mark(item)
        return value

    def _is_foreign(self, tensor: Tensor) -> bool:
        if id(tensor) in self._twins:
            return True
        return not (self.made(tensor) or _may_be_unseen(tensor) or is_transformed(tensor) or self._descends(tensor))

    def _descends(self, tensor: Tensor) -> bool:
        """Whether it follows from the step's own tensors by operations that no mode sees, as those of `torch.func`."""
        pending: list[Any] = [tensor.grad_fn]
        seen = {None}
        while pending:
            if (node := pending.pop()) in seen:
                continue
            if node.metadata.get(_MARK) is self._token or (hasattr(node, "variable") and self.made(node.variable)):
                tensor.grad_fn.metadata[_MARK] = self._token  # type: ignore[union-attr,index]
                self._mark(tensor)
                return True
            seen.add(node)
            pending += [following for following, _ in node.next_functions]
        return False

    def _swapped(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self.of(value) if value.requires_grad and self._is_foreign(value) else value
        return type(value)(map(self._swapped, value)) if type(value) in (list, tuple) else value

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        keywords = keywords and {name: self._swapped(value) for name, value in keywords.items()}
        target = arguments[0] if arguments and isinstance(arguments[0], Tensor) else None
        plain = target is not None and not target.requires_grad
        result = function(*self._swapped(tuple(arguments)), **(keywords or {}))
        if target is not None and plain and target.requires_grad:  # It was written to, perhaps through a view.
            self._mark([target, target._base])
        return self._mark(result)
