"""`torch.compile` with a way back to eager execution."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..support.checks import has_values
from ..support.errors import warn
from .buffers import recording

COMPILED_ENTRIES = 2**18


class Kernel:
    """A function that is compiled at its first use, once for all shapes.

    ``options`` go to Inductor. ``calls`` counts the calls that ran compiled.
    """

    available = True
    calls = 0
    _lock = threading.Lock()

    def __init__(self, function: Callable[..., None], **options: Any) -> None:
        self._function, self._options = function, options
        self._compiled: Callable[..., None] | None = None

    @classmethod
    def pays_on(cls, block: Tensor) -> bool:
        return (
            cls.available
            and block.numel() >= COMPILED_ENTRIES
            and has_values(block)
            and not recording(block)
            and not torch.compiler.is_compiling()
            and not torch._dynamo.config.disable
        )

    def launch(self, shared: Sequence[Tensor], launches: Sequence[Sequence[Tensor]]) -> None:
        """Call the function, which writes to its arguments, with ``shared`` and each of ``launches`` in turn."""
        # Detached inputs drop their view ancestry, on which the compiled code would otherwise be guarded.
        shared = [x.detach() for x in shared]
        with torch.no_grad(), _distinct_sizes():
            for arguments in launches:
                self._call(*shared, *arguments)

    def _call(self, *arguments: Tensor) -> None:
        if Kernel.available:
            try:
                self._compiled = self._compiled or self._compile()
                self._compiled(*arguments)
                Kernel.calls += 1
                return
            except torch._dynamo.exc.BackendCompilerFailed as error:
                self._give_up(error)
        self._function(*arguments)

    def _compile(self) -> Callable[..., None]:
        # Worker processes would cost more memory and time than these small kernels take to build.
        # Their indices are in range by construction.
        options: dict[str, Any] = {"compile_threads": 1, "assert_indirect_indexing": False}
        return torch.compile(self._function, dynamic=True, options=options | self._options)

    @classmethod
    def _give_up(cls, error: Exception) -> None:
        with cls._lock:
            first, cls.available = cls.available, False
        if first:
            warn(
                f"torch.compile is not usable ({str(error).strip().splitlines()[0]}), so sketches run "
                "eagerly, with the same results. Install a C++ compiler, or set CXX, for more speed.",
                RuntimeWarning,
            )


def _distinct_sizes() -> Any:
    """Keep the compiler from assuming that two sizes which happen to be equal will stay equal."""
    from torch.fx.experimental import _config

    return _config.patch(use_duck_shape=False)  # type: ignore[attr-defined]


def compiled_calls() -> int:
    """How many kernel calls have run compiled in this process. Zero means that all ran eagerly."""
    return Kernel.calls
