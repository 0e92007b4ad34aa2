"""What earlier releases stored still opens."""

import numpy as np
import pytest
import torch

import sdlra_problems
import torch_sdlra as sd
from tests.helpers import F64, ROOT, error, final, randn, random_state


def test_pickled_integrators_open_with_their_settings():
    integrators = torch.load(ROOT / "tests/data/integrators-v2.pt", weights_only=False)
    one, y0 = torch.ones(6, dtype=F64), random_state(6, 6, 2)
    expected = sd.KSL(2, seed=3), sd.AugmentedBUG(1e-3, conserve=(one, one), devices="cpu"), sd.ProjectedRungeKutta(3)
    for old, new in zip(integrators, expected, strict=True):
        assert repr(old) == repr(new) and old.steps_taken == 1
        assert torch.equal(*(x.step(sd.Polynomial([0, 1, 1]), 0, y0, 0.1).dense() for x in (old, new)))


def test_a_pickled_state_opens():
    y = torch.load(ROOT / "tests/data/state-v1.pt", weights_only=False)
    expected = torch.outer(torch.arange(1, 5, dtype=F64), torch.arange(1, 4, dtype=F64)) * 2
    assert type(y) is sd.LowRank and torch.equal(y.dense(), expected)
    assert sd.KSL().step(0 * sd.Linear(), 0, y, 0.1).distance(expected) < 1e-12


@pytest.mark.thorough
def test_pickled_problems_keep_their_weights_and_format():
    for name, arguments, old in torch.load(ROOT / "tests/data/problems-v2.pt", weights_only=False):
        new = getattr(sdlra_problems, name)(*arguments)
        integrator = sd.BUG(substeps=sd.Exponential())
        first, second = (final(x.field, x.initial_state(2), 0.01, 0.01, integrator) for x in (old, new))
        assert type(first) is type(second) and error(first, second) < 1e-10
        assert torch.allclose(first.norm(), second.norm())
        assert (old.state_weights is None) == (new.state_weights is None)


def test_numpy_keeps_states_whole_in_an_array_of_objects():
    y, train = random_state(5, 4, 2), sd.TensorTrain.product([randn(3)] * 3)
    solution = sd.solve(-sd.Linear(), y, [0, 0.1], 0.1)
    assert list(np.array([y, train, solution], dtype=object)) == [y, train, solution]
    assert np.asarray(solution).shape == (2, 5, 4) and np.allclose(np.asarray(y), y.dense())
