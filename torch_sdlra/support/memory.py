"""Refuse work that cannot fit in memory, before it starts."""

from pathlib import Path

import psutil
import torch

from .errors import TooLargeError

_NEVER_REFUSED = 2**26


def available_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = psutil.virtual_memory().available
    try:  # A container's limit can lie far below what the host has free.
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
    except (OSError, ValueError):
        return free


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def require_memory(entries: int, dtype: torch.dtype, device: torch.device, what: str, instead: str) -> None:
    needed = entries * dtype.itemsize
    if needed > _NEVER_REFUSED and needed > (free := available_bytes(device)):
        raise TooLargeError(
            f"{what} needs {format_bytes(needed)}, but {format_bytes(free)} is free on {device}. {instead}"
        )
