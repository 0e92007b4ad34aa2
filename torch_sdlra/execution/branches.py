"""The scheduler of the independent branches of a step."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from itertools import cycle
from typing import Any

import torch
from torch import Tensor

from ..support import checks
from ..support.control.modes import Modes, waiting
from ..support.control.streams import Branch, branch

Devices = str | torch.device | Sequence[str | torch.device] | None
_BRANCHES = 3  # K, L, and the S substep of the parallel integrator. The nodes of a tree take turns.


def device_pair(devices: Devices) -> tuple[torch.device, torch.device] | None:
    """The device of each side, from what a user gives for ``devices=``."""
    if devices is None:
        return None
    names = list(devices) if isinstance(devices, tuple | list) else [devices]
    if len(names) not in (1, 2):
        raise ValueError(f"devices has {len(names)} entries; give one device, or one for each side")
    return checks.present_device(names[0], "devices"), checks.present_device(names[-1], "devices")


class BranchExecutor:
    """Runs tasks one after the other or, given ``devices``, each on its own thread and CUDA streams.

    A thread for each branch keeps the host-side waits of one (step control, conditioning checks) from
    holding up the others. A branch has a stream on each device, since it reads small results from the
    other side's basis.
    """

    def __init__(self, devices: tuple[torch.device, torch.device] | None = None) -> None:
        self.devices = devices
        self._gpus = list(dict.fromkeys(device for device in self.devices or () if device.type == "cuda"))
        self._process: int | None = None
        self._workers: list[ThreadPoolExecutor] = []
        self._streams: list[list[torch.cuda.Stream]] = []

    def run(self, *tasks: Callable[[], Any], shared: Any = ()) -> list[Any]:
        """The results of ``tasks``, which read the tensors in ``shared``. Raises the first task's error."""
        if self.devices is None:
            return [task() for task in tasks]
        if self._process != os.getpid():  # A forked child has none of its parent's threads.
            self._process = os.getpid()
            self._workers = [ThreadPoolExecutor(1, f"sdlra-branch-{i}") for i in range(_BRANCHES)]
            self._streams = [[torch.cuda.Stream(gpu) for gpu in self._gpus] for _ in range(_BRANCHES)]
        callers = [torch.cuda.current_stream(gpu) for gpu in self._gpus]
        modes, futures, used = Modes(), [], self._streams[: len(tasks)]
        borrowed: list[Any] = []
        for streams in used:
            _hand_over(shared, callers, streams)
        for task, (worker, streams) in zip(tasks, cycle(zip(self._workers, used, strict=False))):
            futures.append(worker.submit(modes.run, partial(_as_branch, task, Branch(streams, borrowed)), streams))
        with waiting():
            wait(futures)
        for turn, streams in enumerate(used):  # The branches also fill the caches of the shared bases.
            results = [x.result() for x in futures[turn::_BRANCHES] if not x.exception()]
            _hand_over((shared, results), streams, callers)
        return [future.result() for future in futures]


def _as_branch(task: Callable[[], Any], own: Branch) -> Any:
    branch.set(own)
    return task()


def _hand_over(value: Any, producers: list[torch.cuda.Stream], consumers: list[torch.cuda.Stream]) -> None:
    """Order the consumers after the producers, and keep the allocator from recycling ``value`` early."""
    for producer, consumer in zip(producers, consumers, strict=True):
        consumer.wait_event(producer.record_event())
        for tensor in _tensors(value):
            if tensor.device == consumer.device:
                tensor.record_stream(consumer)


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif hasattr(value, "tensors"):
        yield from value.tensors()
    elif isinstance(value, Iterable):
        for item in value:
            yield from _tensors(item)
