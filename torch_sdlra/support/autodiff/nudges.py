"""Running code with some of its tensors moved a little. `execution.nudging` tells why."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import Tensor

from ..cache import private_caches
from ..control.modes import carried_into_branches
from .detached_inputs import Substitutes


class Nudges(Substitutes):
    """Gives each operation x + change in place of x, for each of the ``changes``. Gradients flow on to x."""

    def __init__(self, changes: Iterable[tuple[Tensor, Tensor]]) -> None:
        super().__init__()
        for tensor, change in changes:
            self._by_id[id(tensor)] = self._by_id.get(id(tensor), tensor) + change

    @contextmanager
    def active(self) -> Iterator[None]:
        """Be the mode of this thread and of its branches. Nothing that is derived meanwhile stays in a cache."""
        with private_caches(), carried_into_branches(self):
            yield
