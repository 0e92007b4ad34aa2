"""Reading small tensors on the host. Each read makes it wait for a GPU, so values are read together."""

import numpy as np
import torch
from torch import Tensor

from ..internals import in_transform, transforms


def read(*tensors: Tensor) -> list[np.ndarray]:
    """Return small tensors as arrays of double precision, in one transfer."""
    is_direct = len(tensors) == 1 or all(x.is_cpu for x in tensors)
    if is_direct and not in_transform():
        return [x.numpy(force=True).astype(complex if x.is_complex() else float) for x in tensors]
    if any(x.is_cpu for x in tensors) and (remote := [x for x in tensors if not x.is_cpu]):  # Upload none of them.
        arrays = iter(read(*remote))
        return [read(x)[0] if x.is_cpu else next(arrays) for x in tensors]
    dtype = torch.complex128 if any(x.is_complex() for x in tensors) else torch.float64
    joined = torch.cat([x.detach().reshape(-1).to(tensors[-1].device, dtype) for x in tensors])
    values = np.array(joined.tolist()) if transforms() else joined.numpy(force=True)
    parts = np.split(values, np.cumsum([x.numel() for x in tensors[:-1]], dtype=int))
    return [(x if like.is_complex() else x.real).reshape(like.shape) for x, like in zip(parts, tensors, strict=True)]


def require_readable() -> None:
    """Refuse the transforms of `torch.func` under which a tensor has no values to branch on."""
    if unsupported := {"vmap", "functionalize"} & set(transforms()):
        raise NotImplementedError(
            f"torch.func.{unsupported.pop()} does not pass through steps that depend on values; "
            "call it directly, and for a batch use an ensemble: y.expand(count) or LowRank.stack(states)"
        )
