"""The callback protocol."""

from collections.abc import Callable, Iterable
from typing import Any

from ...states.lowrank import LowRank
from ..run import Run


class Callback:
    """Watches a `Run`, and may set its state. In a distributed run every process calls every method.

    Examples:
        >>> class Count(sd.Callback):
        ...     def on_end(self, run):
        ...         print(run.steps)
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> solution = sd.solve(-sd.Linear(), y0, [0, 1], 0.1, callbacks=[Count()])
        10
    """

    def on_start(self, run: Run) -> None:
        """Before the first step."""

    def on_output(self, run: Run) -> None:
        """At each output time, the first included."""

    def on_step(self, run: Run) -> None:
        """After each step, and after `on_output` if the step reached an output time."""

    def on_end(self, run: Run) -> None:
        """When the run ends, for any reason. It must not communicate with other processes."""


class _AtOutputs(Callback):
    def __init__(self, function: Callable[[float, LowRank], Any]) -> None:
        self.function = function

    def on_output(self, run: Run) -> None:
        self.function(run.t, run.state)


def as_callbacks(callbacks: Any) -> list[Callback]:
    items = [] if callbacks is None else list(callbacks) if isinstance(callbacks, Iterable) else [callbacks]
    for item in items:
        if isinstance(item, type) or not (isinstance(item, Callback) or callable(item)):
            raise TypeError(f"callbacks must hold Callback instances or functions f(t, y), not {item!r}")
    return [item if isinstance(item, Callback) else _AtOutputs(item) for item in items]
