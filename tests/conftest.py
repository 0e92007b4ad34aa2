import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, Phase, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],  # Shrinking a failure of a whole run takes minutes.
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The suite runs one worker a core, and its blocks are small.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["OMP_WAIT_POLICY"] = "passive"  # The workers inherit it. A thread that spins starves the other worker.
torch.set_num_threads(1)


@pytest.hookimpl(tryfirst=True)  # The option -m must find the markers that are added here.
def pytest_collection_modifyitems(items):
    count, sampled = torch.cuda.device_count(), set()
    for item in items:
        if item.get_closest_marker("sampled") and not item.get_closest_marker("slow"):
            if item.function in sampled:
                item.add_marker(pytest.mark.thorough)
            sampled.add(item.function)
        for marker, needed in (("cuda", 1), ("multi_gpu", 2)):
            if item.get_closest_marker(marker) and count < needed:
                item.add_marker(pytest.mark.skip(reason=f"needs {needed} CUDA device(s); PyTorch sees {count}"))


def pytest_collection_finish():
    gc.freeze()  # Spare every later collection the objects that importing torch made.


@pytest.fixture(autouse=True)
def seed_the_global_generator():
    """A network's initial weights must not depend on the tests that ran before."""
    torch.manual_seed(0)
