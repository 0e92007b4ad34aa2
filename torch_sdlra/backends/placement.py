"""Moving data to where it is used."""

import torch
from torch import Tensor

from ..support.cache import TensorCache
from .rows import Rows


def transfer(tensor: Tensor, device: torch.device) -> Tensor:
    """Hand a tensor from one side of the factorization to the other. Nothing else crosses in a step."""
    return tensor if tensor.device == device else tensor.to(device)


def cast(tensor: Tensor, like: Tensor) -> Tensor:
    """``tensor`` with the dtype and device of ``like``."""
    if tensor.dtype == like.dtype and tensor.device == like.device:
        return tensor
    if tensor.is_complex() and not like.is_complex():
        raise complex_on_real()
    return tensor.to(like.device, like.dtype)


def complex_on_real() -> TypeError:
    return TypeError("field is complex but the state is real; convert the state with .to(torch.complex128)")


def resident(
    cache: TensorCache, name: str, block: Tensor, rows: Rows, like: Tensor, source: Tensor | None = None
) -> Tensor:
    """The local rows of a term's own tall data, or of its view of ``source``. They are copied to ``like`` once."""
    source = block if source is None else source
    block = rows.take(block) if block.shape[-2] == rows.total else block
    if block.dtype == like.dtype and block.device == like.device:
        return block
    return cache.get((name, rows, like.dtype, like.device), [source], lambda: cast(block, like))
