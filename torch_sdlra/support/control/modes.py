"""PyTorch's thread-local modes: carried into branches, and kept away from the linear algebra."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar, cast

import torch

from . import precision
from .purity import is_pure
from .randomness import active_check
from .streams import branch

Autocasts = list[tuple[str, torch.dtype]]
# The autocast modes that `full_precision` has suspended, and whether it has suspended TF32.
_NOTHING: tuple[Autocasts, bool] = [], False
_suspended = ContextVar("suspended modes", default=_NOTHING)
function_modes: ContextVar[tuple[Any, ...]] = ContextVar("function modes", default=())
_UNCHANGED = nullcontext()
F = TypeVar("F", bound=Callable[..., Any])


def active_autocasts() -> Autocasts:
    return [(kind, torch.get_autocast_dtype(kind)) for kind in ("cpu", "cuda") if torch.is_autocast_enabled(kind)]


@contextmanager
def _autocast(modes: Autocasts, enabled: bool = True) -> Iterator[None]:
    with ExitStack() as stack:
        for kind, dtype in modes:
            # A cached cast of a parameter would sum the gradients of all evaluations in its low precision.
            stack.enter_context(torch.autocast(kind, dtype, enabled, cache_enabled=False))
        yield


@contextmanager
def autocast_as(modes: Autocasts) -> Iterator[None]:
    """Exactly the autocast ``modes`` that were active elsewhere."""
    with _autocast(active_autocasts(), enabled=False), _autocast(modes):
        yield


def uncompiled(function: F) -> F:
    """Make ``function`` a graph break under `torch.compile`. PyTorch's decorator would import the compiler at once."""

    disabled: list[Any] = []

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(function)(*arguments, **keywords)
        if "torch._dynamo" in sys.modules:
            disabled[:] = disabled or [torch.compiler.disable(function)]
            return disabled[0](*arguments, **keywords)
        return function(*arguments, **keywords)

    return cast(F, wrapped)


class Modes:
    """The grad, inference and autocast modes, the current GPU and the context of the thread that creates it."""

    def __init__(self) -> None:
        self.grad, self.inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        self.autocasts, self.context = active_autocasts(), copy_context()
        self.gpu = torch.cuda.current_device() if torch.cuda.is_initialized() else None

    def run(self, task: Callable[[], Any], streams: list[torch.cuda.Stream]) -> Any:
        """``task()`` in these modes and on ``streams``."""

        def applied() -> Any:
            with ExitStack() as stack:
                for mode in (torch.inference_mode(self.inference), torch.set_grad_enabled(self.grad)):
                    stack.enter_context(mode)
                stack.enter_context(_autocast(self.autocasts))
                for stream in streams:
                    stack.enter_context(torch.cuda.stream(stream))
                if self.gpu is not None:  # Entering a stream has made its device the current one.
                    stack.enter_context(torch.cuda.device(self.gpu))
                for mode in function_modes.get():
                    stack.enter_context(mode)
                with precision.claimed(True) if _suspended.get()[1] else nullcontext():
                    return task()

        return self.context.copy().run(applied)


@contextmanager
def carried_into_branches(mode: Any) -> Iterator[None]:
    """Enter a `TorchFunctionMode`, in this thread and its branches."""
    token = function_modes.set((*function_modes.get(), mode))
    try:
        with mode:
            yield
    finally:
        function_modes.reset(token)


@contextmanager
def waiting() -> Iterator[None]:
    """Release this thread's claim on the precision of matrix products while it waits for other threads."""
    with precision.claimed(None) if _suspended.get()[1] else nullcontext():
        yield


def full_precision(dtype: torch.dtype) -> AbstractContextManager[None]:
    """Suspend autocast and TF32, which would round float32 bases to three digits. `call_user` brings them back."""
    return _exact_float32() if dtype in (torch.float32, torch.complex64) else _UNCHANGED


@contextmanager
def _exact_float32() -> Iterator[None]:
    with ExitStack() as stack:
        (before, was_exact), modes, exact = _suspended.get(), active_autocasts(), precision.lowered()
        stack.callback(_suspended.reset, _suspended.set((modes or before, exact or was_exact)))
        stack.enter_context(_autocast(modes, enabled=False))
        if exact:
            stack.enter_context(precision.claimed(True))
        yield


def precise(function: F) -> F:
    """Run ``function`` in `full_precision`, unless the first dtype among its arguments is of double precision."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            return function(*arguments, **keywords)
        for argument in arguments:
            if (dtype := getattr(argument, "dtype", None)) is not None:
                if dtype is torch.float64 or dtype is torch.complex128:
                    return function(*arguments, **keywords)
                break
        with full_precision(torch.float32):
            return function(*arguments, **keywords)

    return cast(F, wrapped)


def call_user(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function. In the first step of a run, it is also tested for randomness."""
    if (check := active_check.get()) is not None and _may_be_random(getattr(function, "_forwards_to", function)):
        return check.call(function, arguments, _call_in_users_modes)
    if _suspended.get() is _NOTHING and branch.get() is None:
        return function(*arguments)
    return _call_in_users_modes(function, arguments)


def _may_be_random(function: Callable[..., Any]) -> bool:
    return not (is_pure(function) or (getattr(function, "__module__", None) or "").startswith("torch_sdlra."))


def _call_in_users_modes(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """In the modes that the user chose, with the GPU of its data as the current one."""
    modes, exact = _suspended.get()
    gpus = (x.device for x in arguments if isinstance(x, torch.Tensor) and x.is_cuda)
    gpu = next(gpus, None) if branch.get() else None
    if not (modes or exact or gpu):
        return function(*arguments)
    with ExitStack() as stack:
        stack.enter_context(_autocast(modes))
        if exact:
            stack.enter_context(precision.claimed(False))
        if gpu:
            stack.enter_context(torch.cuda.device(gpu))
        result = function(*arguments)
    low = modes and isinstance(result, torch.Tensor) and result.dtype in (torch.float16, torch.bfloat16)
    return result.float() if low else result
