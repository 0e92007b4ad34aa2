"""What a check runs on: the GPUs, or their stand-ins."""

import warnings
from contextlib import contextmanager, nullcontext

import torch

from tests.helpers import without_kernels
from tests.simulated_cuda import TwoGPUs


class Skipped(Exception):
    """This machine lacks what the check needs."""


class Hardware:
    def __init__(self, simulated):
        self.simulated, self.device = simulated, "cpu" if simulated else "cuda:0"

    @contextmanager
    def definitions(self):
        """Within, ``device`` runs the PyTorch definitions, as a GPU does. A warning is an error."""
        with without_kernels(), warnings.catch_warnings():
            warnings.filterwarnings("error", category=RuntimeWarning)
            yield

    @contextmanager
    def gpus(self, count):
        """Within, ``count`` CUDA devices exist. Their stand-ins see mixed devices and races."""
        if not self.simulated and torch.cuda.device_count() < count:
            raise Skipped(f"it needs {count} GPUs")
        with TwoGPUs().installed() if self.simulated else nullcontext() as gpus, self.definitions():
            yield
        assert not (gpus and gpus.mixed), f"{gpus.mixed[0]} mixes devices"
        assert not (gpus and gpus.accesses.races), f"{gpus.accesses.races[0]} races with another stream"
