"""What release 0.1.0 offered and stored still works."""

import importlib

import pytest
import torch

import torch_sdlra as sd
from tests.helpers import F64, ROOT, random_state

PATHS = (ROOT / "tests/data/modules-v1.txt").read_text().split()


@pytest.mark.parametrize("path", PATHS)
def test_a_released_module_path_imports(path):
    module = importlib.import_module(path)
    assert importlib.import_module(module.__name__) is module
    assert callable(sd.solve)


def test_pickled_integrators_open_with_their_settings():
    integrators = torch.load(ROOT / "tests/data/integrators-v2.pt", weights_only=False)
    one, y0 = torch.ones(6, dtype=F64), random_state(6, 6, 2)
    expected = sd.KSL(2, seed=3), sd.AugmentedBUG(1e-3, conserve=(one, one), devices="cpu"), sd.ProjectedRungeKutta(3)
    for old, new in zip(integrators, expected, strict=True):
        assert repr(old) == repr(new) and old.steps_taken == 1
        assert torch.equal(*(x.step(sd.Polynomial([0, 1, 1]), 0, y0, 0.1).dense() for x in (old, new)))


def test_a_subclass_may_write_its_step_with_the_released_substeps(monkeypatch):
    monkeypatch.setenv("SDLRA_REPLAY", "0")  # Only `BUG` would be replayed, which rounds differently.

    class Own(sd.Integrator):
        def advance(self, field, y, span):
            left, right = (self.update_basis(field, y, side, span)[0] for side in (0, 1))
            return self.evolve_core(field, y.expressed_in(left, right), span)

    field, y0 = sd.Polynomial([0, 1, 1]), random_state(6, 6, 2)
    assert torch.equal(*(kind().step(field, 0, y0, 0.1).dense() for kind in (Own, sd.BUG)))


def test_a_pickled_state_opens():
    y = torch.load(ROOT / "tests/data/state-v1.pt", weights_only=False)
    expected = torch.outer(torch.arange(1, 5, dtype=F64), torch.arange(1, 4, dtype=F64)) * 2
    assert type(y) is sd.LowRank and torch.equal(y.dense(), expected)
    assert sd.KSL().step(0 * sd.Linear(), 0, y, 0.1).distance(expected) < 1e-12
