"""Joining the processes that `torchrun` started."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from datetime import timedelta

import torch
import torch.distributed as dist

from ..support import checks


@contextmanager
def process_group(device: str | torch.device = "cpu", timeout: float = 300.0) -> Iterator[torch.device]:
    """Join the group of processes that `torchrun` describes, for a ``with`` block.

    Without it, the group is this process.

    Args:
        device: ``"cpu"`` uses gloo, and ``"cuda"`` uses NCCL with one GPU a process.
        timeout: if a process dies or hangs, the others stop within so many seconds. Gloo raises, and NCCL ends the
            process.

    Returns:
        A context manager, which gives this process's device.
    """
    limit = timedelta(seconds=checks.positive(timeout, "timeout"))
    if str(device) == "cuda":
        device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    device = checks.present_device(device, "device")
    backend = "gloo"
    if device.type == "cuda":
        torch.cuda.set_device(device)
        backend = "cpu:gloo,cuda:nccl"
    with _patient_threads() if device.type == "cpu" else nullcontext():
        if "WORLD_SIZE" in os.environ:
            dist.init_process_group(backend, timeout=limit)
        else:
            dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1, timeout=limit)
    try:
        yield device
    finally:
        dist.destroy_process_group()


@contextmanager
def _patient_threads() -> Iterator[None]:
    """On Linux, threads started within do not preempt others when they wake.

    With a process on every core, gloo's socket thread otherwise interrupts the thread that is about to wait
    for it, and a small message takes a scheduler's time slice: about 3 ms in place of under 1.
    """
    changed = False
    if sys.platform == "linux":
        with suppress(OSError):  # A sandbox may forbid it, which costs only time.
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                changed = True
    try:
        yield
    finally:
        if changed:
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
