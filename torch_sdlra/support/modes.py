"""PyTorch's thread-local modes: carried into branches, and kept away from the linear algebra."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import torch

Autocasts = list[tuple[str, torch.dtype]]
_suspended: ContextVar[Autocasts | None] = ContextVar("suspended autocast", default=None)


def _autocasts() -> Autocasts:
    return [(kind, torch.get_autocast_dtype(kind)) for kind in ("cpu", "cuda") if torch.is_autocast_enabled(kind)]


@contextmanager
def _autocast(modes: Autocasts, enabled: bool = True) -> Iterator[None]:
    with ExitStack() as stack:
        for kind, dtype in modes:
            stack.enter_context(torch.autocast(kind, dtype, enabled))
        yield


class Modes:
    """The grad, inference and autocast modes of the thread that creates it."""

    def __init__(self) -> None:
        self.grad, self.inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        self.autocasts, self.suspended = _autocasts(), _suspended.get()

    @contextmanager
    def applied(self) -> Iterator[None]:
        _suspended.set(self.suspended)
        with (
            torch.inference_mode(self.inference),
            torch.set_grad_enabled(self.grad),
            _autocast(self.autocasts),
        ):
            yield


@contextmanager
def full_precision(dtype: torch.dtype) -> Iterator[None]:
    """Suspend autocast, which would round float32 bases to 16 bits. `call_user` brings it back."""
    modes = _autocasts() if dtype.to_real() == torch.float32 else []
    if not modes:
        yield
        return
    token = _suspended.set(modes)
    try:
        with _autocast(modes, enabled=False):
            yield
    finally:
        _suspended.reset(token)


def call_user(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function in the autocast mode that the user chose."""
    modes = _suspended.get()
    if not modes:
        return function(*arguments)
    with _autocast(modes):
        result = function(*arguments)
    low = isinstance(result, torch.Tensor) and result.dtype in (torch.float16, torch.bfloat16)
    return result.float() if low else result
