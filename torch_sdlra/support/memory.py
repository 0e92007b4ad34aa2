"""Refuse work that cannot fit in memory, before it starts."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from .errors import TooLargeError

_NEVER_REFUSED = 2**26
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def available_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return max(0, min(psutil.virtual_memory().available, *_left_by_ulimit(), *_left_by_cgroups(), 2**62))


def _left_by_ulimit() -> Iterator[int]:
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken


def _left_by_cgroups() -> Iterator[int]:
    """A container or a batch system may limit this process's control group, or any group above it."""
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, kinds, name = line.split(":", 2)
            if kinds not in ("", "memory"):
                continue
            group = Path(name.lstrip("/"))
            for folder in (_GROUPS / kinds / x for x in (group, *group.parents)):
                with contextlib.suppress(OSError, ValueError):
                    limit = int((folder / ("memory.limit_in_bytes" if kinds else "memory.max")).read_text())
                    yield limit - _used_in(folder)


def _used_in(group: Path) -> int:
    """What all processes of a control group hold, less the file cache, which the system gives back."""
    try:
        usage = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return int(usage.get("anon") or usage["total_rss"])
    except (OSError, KeyError):
        return psutil.Process().memory_info().rss


def format_bytes(count: float) -> str:
    if count >= 10**18:  # It may be too large for a float.
        return f"about 1e{round(math.log10(count))} B"
    for unit in ("B", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def require_memory(entries: int, dtype: torch.dtype, device: torch.device, what: str, instead: str) -> None:
    """Raise `TooLargeError` unless this process can hold an array more.

    Args:
        entries: the number of its entries.
        dtype: their dtype.
        device: where it would lie.
        what: its name in the message.
        instead: the sentence that ends the message, and names the cure.
    """
    needed = entries * dtype.itemsize
    if needed > _NEVER_REFUSED and needed > (free := available_bytes(device)):
        cause = f"{what} needs {format_bytes(needed)}, but {format_bytes(free)} is free on {device}"
        raise TooLargeError(f"{cause}. {instead}")
