"""Checks that need not stall a device: a step runs ahead of them, and they are read together at its end."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

Check = Callable[..., Any]
pending: ContextVar[list[tuple[Check, Sequence[Tensor]]] | None] = ContextVar("pending checks", default=None)


def _array(tensor: Tensor) -> np.ndarray:
    dtype = np.complex128 if tensor.is_complex() else np.float64
    try:
        return tensor.numpy(force=True).astype(dtype)
    except RuntimeError:  # Under torch.func a tensor has values but no storage.
        return np.array(tensor.tolist(), dtype)


def read(*tensors: Tensor) -> list[np.ndarray]:
    """Small tensors as arrays of double precision, in one transfer."""
    if len(tensors) == 1:
        return [_array(tensors[0])]
    device, parts = tensors[-1].device, []
    for tensor in tensors:
        flat = tensor.detach().reshape(-1)
        parts.append((torch.view_as_real(flat.resolve_conj()).reshape(-1) if flat.is_complex() else flat).to(device))
    joined, arrays, start = _array(torch.cat(parts)), [], 0
    for tensor, part in zip(tensors, parts, strict=True):
        array, start = joined[start : start + len(part)], start + len(part)
        arrays.append((array.view(np.complex128) if tensor.is_complex() else array).reshape(tensor.shape))
    return arrays


def holds(check: Check, *tensors: Tensor) -> bool:
    """``check`` of the tensors' values; or, while a step runs ahead, True on trust."""
    checks = pending.get()
    if checks is None:
        return bool(check(*read(*tensors)))
    checks.append((check, [tensor.detach() for tensor in tensors]))
    return True
