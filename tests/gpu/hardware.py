"""What a check runs on: the GPUs, or their stand-ins."""

import os
import warnings
from contextlib import contextmanager, nullcontext
from unittest import mock

import torch

from tests.simulated_cuda import TwoGPUs, graphs_on_the_cpu
from torch_sdlra.backends.kernels.loader import loader


class Skipped(Exception):
    """This machine lacks what the check needs."""


class Spoiled(Exception):
    """The check has passed, but has left CUDA in a state in which no other should run."""


class Hardware:
    def __init__(self, simulated):
        self.simulated, self.device = simulated, "cpu" if simulated else "cuda:0"

    @contextmanager
    def graphs(self):
        """Yield a list that gains an entry at each launch of a graph on ``device``. A warning is an error."""
        with graphs_on_the_cpu() if self.simulated else nullcontext(), _as_on_a_gpu():
            launches, plain = [], torch.cuda.CUDAGraph.replay
            with mock.patch.object(torch.cuda.CUDAGraph, "replay", lambda x: launches.append(1) or plain(x)):
                yield launches

    @contextmanager
    def gpus(self, count):
        """Within, ``count`` CUDA devices exist. Their stand-ins replay nothing, but see mixed devices and races."""
        if not self.simulated and torch.cuda.device_count() < count:
            raise Skipped(f"it needs {count} GPUs")
        with TwoGPUs().installed() if self.simulated else nullcontext() as gpus, _as_on_a_gpu():
            yield
        assert not (gpus and gpus.mixed), f"{gpus.mixed[0]} mixes devices"
        assert not (gpus and gpus.accesses.races), f"{gpus.accesses.races[0]} races with another stream"


@contextmanager
def _as_on_a_gpu():
    with mock.patch.object(loader, "available", False), warnings.catch_warnings():
        warnings.filterwarnings("error", category=RuntimeWarning)
        warnings.filterwarnings("error", "The CUDA Graph is empty")
        yield


@contextmanager
def eagerly():
    """Plain PyTorch takes the steps, with no replay and no kernels."""
    with mock.patch.dict(os.environ, SDLRA_REPLAY="0"), mock.patch.object(loader, "available", False):
        yield
