"""`torch.compile` for the fold of a sketch, which is the pass of rCholQR that PyTorch has no single operation for."""

import functools
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..support.checks import has_values
from .buffers import needs_grad

COMPILED_ENTRIES = 2**18


class Compiled:
    """A function that is compiled at its first use on a large block, once for all shapes.

    If the compiler fails, as without Triton, PyTorch warns and runs the function as it is.
    """

    available = os.environ.get("TORCH_COMPILE_DISABLE") != "1"
    calls = 0

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self._function = function

    @functools.cached_property
    def _compiled(self) -> Any:
        # Worker processes would cost more than this small function takes to build. Its indices are in range.
        options: dict[str, Any] = {"compile_threads": 1, "assert_indirect_indexing": False}
        return torch.compile(self._function, dynamic=True, options=options)

    def __call__(self, block: Tensor, *tables: Tensor) -> Tensor:
        # is_compiling() would also be true while another thread compiles.
        if torch.compiler.is_dynamo_compiling() or not Compiled.available or block.numel() < COMPILED_ENTRIES:
            return self._function(block, *tables)
        if not has_values(block) or needs_grad(block):
            return self._function(block, *tables)
        compiled = self._compiled
        Compiled.calls += 1
        # A detached block drops its view ancestry, on which the compiled code would otherwise be guarded.
        with torch.no_grad(), torch._dynamo.config.patch(suppress_errors=True):
            return compiled(block.detach(), *tables)


def compiled_calls() -> int:
    """How many calls have gone to `torch.compile` in this process. On a CPU, the kernels serve in its place."""
    return Compiled.calls
