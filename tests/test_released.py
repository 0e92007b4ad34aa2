"""What earlier releases offered and stored still works."""

import importlib
import json

import numpy as np
import pytest
import scipy.sparse
import torch

import sdlra_problems
import torch_sdlra as sd
from tests.helpers import F64, ROOT, error, final, randn, random_state

PATHS = sorted({path for file in ROOT.glob("tests/data/modules-v*.txt") for path in file.read_text().split()})
ATTRIBUTES = json.loads((ROOT / "tests/data/attributes.json").read_text())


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


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_a_base_class_gains_and_loses_no_public_name(name):
    """A new name may collide with an attribute of a user's subclass, and a new special method changes old code."""
    kind = getattr(sd, name, None) or getattr(sdlra_problems, name)
    own = {x for parent in kind.__mro__ if parent not in torch.nn.Module.__mro__ for x in vars(parent)}
    special = {x for x in own if x.endswith("__") and callable(getattr(kind, x)) and not hasattr(torch.nn.Module, x)}
    assert sorted(special | {x for x in own if not x.startswith("_")}) == ATTRIBUTES[name]


@pytest.mark.thorough
def test_pickled_problems_keep_their_weights_and_format():
    for name, arguments, old in torch.load(ROOT / "tests/data/problems-v2.pt", weights_only=False):
        new = getattr(sdlra_problems, name)(*arguments)
        integrator = sd.BUG(substeps=sd.Exponential())
        first, second = (final(x.field, x.initial_state(2), 0.01, 0.01, integrator) for x in (old, new))
        assert type(first) is type(second) and error(first, second) < 1e-10
        assert torch.allclose(first.norm(), second.norm())
        assert (old.state_weights is None) == (new.state_weights is None)


def test_a_problem_may_use_the_name_state_weights_for_a_pair_or_for_a_buffer():
    weighted, other = sdlra_problems.AllenCahn(8), sdlra_problems.AllenCahn(8)
    weighted.state_weights = torch.full((8,), 9.0, dtype=F64), None
    other._buffers["state_weights"] = torch.ones(3)
    assert (weighted.initial_state(2).norm() / other.initial_state(2).norm()).item() == pytest.approx(3)


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["plot", "entropy", "weights", "trace"])
@pytest.mark.parametrize("value", [torch.nn.Parameter(torch.ones(2)), torch.nn.Identity(), "text"])
@pytest.mark.parametrize("base", [sd.LowRank, sd.TensorTrain])
def test_a_subclass_of_a_state_may_use_the_name_of_a_later_method(base, name, value):
    arguments = random_state(4, 4, 2).factors() if base is sd.LowRank else ([torch.ones(1, 3, 1, dtype=F64)] * 3,)
    y = type("Own", (base,), {})(*arguments)
    assert callable(y.plot)
    setattr(y, name, value)
    assert getattr(y, name) is value and error(final(-sd.Linear(), y, 0.1, 0.1), y.dense() * np.exp(-0.1)) < 1e-7


def test_numpy_and_scipy_keep_states_whole_where_they_did():
    y, train = random_state(5, 4, 2), sd.TensorTrain.product([randn(3)] * 3)
    solution = sd.solve(-sd.Linear(), y, [0, 0.1], 0.1)
    assert list(np.array([y, train, solution], dtype=object)) == [y, train, solution]
    assert np.asarray(solution).shape == (2, 5, 4) and np.allclose(np.asarray(y), y.dense())
    for kind in (scipy.sparse.csr_matrix, scipy.sparse.coo_array, scipy.sparse.dia_array):
        assert error(kind(randn(2, 5).numpy()) @ y, randn(2, 5) @ y.dense()) < 1e-14


def test_a_state_reaches_only_a_forward_that_tests_for_it():
    class Either(sd.Field):
        def forward(self, t, A):
            return A.sin() if torch.is_tensor(A) else "a state"

    class DenseAlone(sd.Field):
        def forward(self, t, A):
            return A.sin() if isinstance(t, float | torch.Tensor) else None

    y = random_state(5, 4, 2)
    assert Either()(0.0, y) == "a state"
    for value in (Either()(0.0, y, tol=1e-12), DenseAlone()(0.0, y)):
        assert type(value) is sd.LowRank and error(value, y.dense().sin()) < 1e-10
