"""What release 0.1.0 offered and stored still works."""

import importlib

import pytest
import torch

import torch_sdlra as sd
from tests.helpers import F64, ROOT

PATHS = (ROOT / "tests/data/modules-v1.txt").read_text().split()


@pytest.mark.parametrize("path", PATHS)
def test_a_released_module_path_imports(path):
    module = importlib.import_module(path)
    assert path == "torch_sdlra.parallel" or importlib.import_module(module.__name__) is module
    assert callable(sd.solve)


def test_a_pickled_state_opens():
    y = torch.load(ROOT / "tests/data/state-v1.pt", weights_only=False)
    expected = torch.outer(torch.arange(1, 5, dtype=F64), torch.arange(1, 4, dtype=F64)) * 2
    assert type(y) is sd.LowRank and torch.equal(y.dense(), expected)
    assert sd.KSL().step(0 * sd.Linear(), 0, y, 0.1).distance(expected) < 1e-12
