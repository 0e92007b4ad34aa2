"""Running code with some of its tensors moved a little. `execution.nudging` tells why."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..cache import private_caches
from ..control.modes import carried_into_branches


class Nudges(TorchFunctionMode):
    """Gives each operation x + change in place of x, for each of the ``changes``. Gradients flow on to x."""

    def __init__(self, changes: Iterable[tuple[Tensor, Tensor]]) -> None:
        super().__init__()
        self._by_id: dict[int, Tensor] = {}
        for tensor, change in changes:
            self._by_id[id(tensor)] = self._by_id.get(id(tensor), tensor) + change

    @contextmanager
    def active(self) -> Iterator[None]:
        """Be the mode of this thread and of its branches. Nothing that is derived meanwhile stays in a cache."""
        with private_caches(), carried_into_branches(self):
            yield

    def _swap(self, x: Any) -> Any:
        return type(x)(map(self._swap, x)) if type(x) in (list, tuple) else self._by_id.get(id(x), x)

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        return function(*map(self._swap, arguments), **{name: self._swap(x) for name, x in (keywords or {}).items()})
