"""The private names of PyTorch that the library uses. If one vanishes, only the feature that needs it is lost."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.autograd import forward_ad

missing_for_replay: list[str] = []


def _find(module: str, name: str) -> Any:
    try:
        return functools.reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        return None


def _for_replay(module: str, name: str) -> Any:
    if (found := _find(module, name)) is None:
        missing_for_replay.append(f"{module}.{name}")
    return found


DispatchMode: Any = _for_replay("torch.utils._python_dispatch", "TorchDispatchMode") or object
without_dispatch_modes = _for_replay("torch.utils._python_dispatch", "_disable_current_modes")
without_function_modes = _for_replay("torch._C", "DisableTorchFunction") or contextlib.nullcontext
count_dispatch_modes = _for_replay("torch._C", "_len_torch_dispatch_stack")
has_kernel = _for_replay("torch._C", "_dispatch_has_kernel_for_dispatch_key")
negated_view = _for_replay("torch", "_neg_view")
_exclude_key = _for_replay("torch._C", "_SetExcludeDispatchKeyGuard")
_list_transforms = _find("torch._C", "_functorch.get_interpreter_stack")
# Whether a tensor is a wrapper of `torch.func`, which exists only within its transform.
is_transformed = _find("torch._C", "_functorch.is_functorch_wrapped_tensor") or (lambda _: False)


@contextlib.contextmanager
def with_lazy_conjugates() -> Iterator[None]:
    """In a dispatch mode, a function such as `torch.linalg.pinv` would overlook the conjugate views that it makes."""
    keys: Any = torch.DispatchKey
    with _exclude_key(keys.Conjugate, False), _exclude_key(keys.Negative, False):
        yield


def transforms() -> list[str]:
    """The transforms of `torch.func` that are active. PyTorch has no public way to ask, so none if that changes."""
    return [level.key().name.lower() for level in _list_transforms() or ()] if _list_transforms else []


def in_forward_mode() -> bool:
    """Whether a level of forward-mode differentiation is open."""
    if (level := getattr(forward_ad, "_current_level", None)) is not None:
        return bool(level >= 0)
    try:
        forward_ad.make_dual(torch.zeros((), device="cpu"), torch.zeros((), device="cpu"))
    except RuntimeError:
        return False
    return True


def register_collation(kind: type, collate: Callable[..., Any]) -> None:
    """Tell a `DataLoader` how to make a batch of ``kind``. Without the table, users pass their own ``collate_fn``."""
    if (table := _find("torch.utils.data._utils.collate", "default_collate_fn_map")) is not None:
        table[kind] = collate


def register_model_output(kind: type, list_tensors: Callable[[Any], Any]) -> None:
    """Show `DistributedDataParallel` the tensors of a ``kind`` that a model returns. It has no public way for that."""
    if (find := _find("torch.nn.parallel.distributed", "_find_tensors")) is not None:
        module: Any = torch.nn.parallel.distributed
        module._find_tensors = lambda output: find(list_tensors(output) if isinstance(output, kind) else output)
