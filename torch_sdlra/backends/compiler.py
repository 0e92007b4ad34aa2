"""`torch.compile` with a way back to eager execution."""

import functools
import itertools
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ..support.checks import has_values
from ..support.errors import warn
from .buffers import needs_grad
from .launches import Operands, can_launch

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
        """Whether to `launch` it on ``block``. On a GPU it pays also where it is not compiled."""
        return (
            # is_compiling() would also be true while another thread compiles.
            not torch.compiler.is_dynamo_compiling()
            and block.numel() >= COMPILED_ENTRIES
            and has_values(block)
            and not needs_grad(block)
            and (cls._compiles() or not block.is_cpu or not can_launch())
        )

    @classmethod
    def _compiles(cls) -> bool:
        """Within a CUDA graph's recording, Dynamo would skip the function and trace the recorder."""
        return cls.available and can_launch() and not _switched_off()

    def launch(self, written: Sequence[Tensor], block: Tensor, launches: Sequence[Sequence[Tensor]]) -> None:
        """Call the function with the tensors that are ``written``, the ``block``, and each of ``launches`` in turn."""
        if not self._compiles():
            for arguments in launches:
                self._function(*written, block.detach(), *arguments)
            return
        operands, count, width = Operands(), len(written) + 1, len(launches[0])
        for position, tensor in enumerate([*written, block, *itertools.chain(*launches)]):
            operands.add(tensor, written=position < len(written))

        def run(tensors: list[Tensor]) -> None:
            with torch.no_grad(), _distinct_sizes():
                for start in range(count, len(tensors), width):
                    self._call(*tensors[:count], *tensors[start : start + width])

        # Detached inputs drop their view ancestry, on which the compiled code would otherwise be guarded.
        operands.launch(lambda tensors: functools.partial(run, [x.detach() for x in tensors]), is_traced=True)

    def _call(self, *arguments: Tensor) -> None:
        if Kernel.available:
            try:
                self._compiled = self._compiled or self._compile()
                self._compiled(*arguments)
                Kernel.calls += 1
                return
            except torch.cuda.OutOfMemoryError:
                raise
            except Exception as error:  # A missing compiler, a missing Triton and an old GPU each have their own type.
                self._give_up(error)
        self._function(*arguments)

    def _compile(self) -> Callable[..., None]:
        # Worker processes would cost more memory and time than these small kernels take to build.
        # Their indices are in range by construction.
        options: dict[str, Any] = {"compile_threads": 1, "assert_indirect_indexing": False}
        from torch._inductor import list_options

        known = {name: value for name, value in (options | self._options).items() if name in list_options()}
        return torch.compile(self._function, dynamic=True, options=known)

    @classmethod
    def _give_up(cls, error: Exception) -> None:
        with cls._lock:
            first, cls.available = cls.available, False
        if first:
            cause = (str(error).strip() or type(error).__name__).splitlines()[0]
            warn(
                f"torch.compile is not usable ({cause}), so sketches run "
                "eagerly, with the same results. For more speed install a C++ compiler, or on a GPU Triton.",
                RuntimeWarning,
            )


def _distinct_sizes() -> Any:
    """Keep the compiler from assuming that two sizes which happen to be equal will stay equal."""
    try:
        from torch.fx.experimental import _config
    except ImportError:
        return nullcontext()
    settings: Any = _config
    return settings.patch(use_duck_shape=False) if hasattr(settings, "use_duck_shape") else nullcontext()


def _switched_off() -> bool:
    config = getattr(getattr(torch, "_dynamo", None), "config", None)
    return bool(getattr(config, "disable", False)) or os.environ.get("TORCH_COMPILE_DISABLE") == "1"


def compiled_calls() -> int:
    """How many kernel calls have run compiled in this process. Zero means that all ran eagerly."""
    return Kernel.calls
