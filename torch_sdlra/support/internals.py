"""The private names of PyTorch that the library uses. It has no public way to ask these things."""

from collections.abc import Callable
from typing import Any

import torch
from torch.autograd import forward_ad
from torch.compiler import is_dynamo_compiling
from torch.nn.parallel import distributed
from torch.utils.data._utils.collate import default_collate_fn_map

without_function_modes = torch._C.DisableTorchFunction
in_transform = torch._C._are_functorch_transforms_active
# Whether a tensor is a wrapper of `torch.func`, which exists only within its transform.
is_transformed = torch._C._functorch.is_functorch_wrapped_tensor


def transforms() -> list[str]:
    """The names of the transforms of `torch.func` that are active."""
    return [level.key().name.lower() for level in torch._C._functorch.get_interpreter_stack() or ()]


def in_forward_mode() -> bool:
    """Whether a level of forward-mode differentiation is open."""
    return forward_ad._current_level >= 0


def is_traced() -> bool:
    """Whether forward mode, `torch.func` or `torch.compile` follows each operation."""
    return forward_ad._current_level >= 0 or is_dynamo_compiling() or in_transform()


def is_faked() -> bool:
    """Whether new tensors are fake ones, which have no values."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


def register_collation(kind: type, collate: Callable[..., Any]) -> None:
    """Tell a `DataLoader` how to make a batch of ``kind``."""
    default_collate_fn_map[kind] = collate


def register_model_output(kind: type, list_tensors: Callable[[Any], Any]) -> None:
    """Show `DistributedDataParallel` the tensors of a ``kind`` that a model returns."""
    module: Any = distributed
    find = module._find_tensors
    module._find_tensors = lambda output: find(list_tensors(output) if isinstance(output, kind) else output)
