"""Joining the processes that `torchrun` started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist

from .. import checks


@contextmanager
def process_group(device: str | torch.device = "cpu", timeout: float = 300.0) -> Iterator[torch.device]:
    """Join the group that `torchrun` describes, and yield this process's device.

    ``"cpu"`` uses gloo; ``"cuda"`` uses NCCL, with one GPU a process. If a process dies or hangs, the
    others raise within ``timeout`` seconds. Started without `torchrun`, the process is a group of one.
    """
    limit = timedelta(seconds=checks.positive(timeout, "timeout"))
    if str(device) == "cuda":
        device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    device = checks.present_device(device, "device")
    backend = "gloo"
    if device.type == "cuda":
        torch.cuda.set_device(device)
        backend = "cpu:gloo,cuda:nccl"
    if "WORLD_SIZE" in os.environ:
        dist.init_process_group(backend, timeout=limit)
    else:
        dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1, timeout=limit)
    try:
        yield device
    finally:
        dist.destroy_process_group()
