"""A slice of a state is the same slice of its dense array, by NumPy's rules."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import torch_sdlra as sd
from tests.helpers import C128, F64, LargestTensor, randn, random_state
from tests.trees import random_tree

STATES = {
    "matrix": lambda: random_state(7, 5, 3, dtype=C128),
    "weighted": lambda: sd.LowRank(randn(7, 2), randn(2, 2), randn(5, 2), weights=(randn(7).exp(), None)),
    "ensemble": lambda: random_state(7, 5, 3, batch=(2,)),
    "train": lambda: random_tree("train", 3),
    "tucker": lambda: random_tree("tucker", 2, dtype=C128),
    "branching": lambda: random_tree("branching", 3),
    "trees": lambda: sd.TensorTrain.stack([random_tree("train", 2, seed) for seed in (0, 1)]),
}


def along(size):
    integers = st.integers(-size, size - 1)
    return integers | st.slices(size) | st.lists(integers, min_size=2, max_size=2)


@pytest.mark.parametrize("name", STATES)
def test_any_index_gives_what_numpy_gives(name):
    y = STATES[name]()
    dense = y.dense().numpy()

    @given(st.tuples(*map(along, y.shape)) | arrays.basic_indices(tuple(y.shape), allow_newaxis=True))
    def compare(index):
        index = index if isinstance(index, tuple) else (index, ...)
        found = y[index]
        found = (found if isinstance(found, torch.Tensor) else found.dense()).numpy(force=True)
        assert found.shape == dense[index].shape and np.allclose(found, dense[index], atol=1e-13)

    compare()


def test_a_slice_costs_only_its_own_size():
    x = randn(10**5, 2)
    matrix, train = sd.LowRank(x, torch.eye(2, dtype=F64), x), sd.TensorTrain.product([x[:50, 0]] * 80)
    with LargestTensor() as seen:
        row, plane = matrix[3, :], train[(0, slice(None), *[1] * 77, slice(None))]
    assert torch.allclose(row, x @ x[3]) and seen.entries <= 2 * 10**5
    assert torch.allclose(plane / (x[0, 0] * x[1, 0] ** 77), torch.outer(x[:50, 0], x[:50, 0]))


def test_a_slice_has_a_gradient_and_takes_a_mask():
    left, mask = randn(6, 2).requires_grad_(), torch.tensor([True, False, True, False])
    assert torch.autograd.gradcheck(lambda x: sd.LowRank(x, randn(2, 2), randn(4, 2))[1:4, mask], left)


@pytest.mark.parametrize(
    ("index", "kind", "words"),
    [
        (3, TypeError, r"y\[i, :\]"),
        ((9, 0), IndexError, "length 7"),
        ((0, 0, 0), IndexError, "2 axes"),
        ((0, 0.5), IndexError, "integer"),
    ],
)
def test_a_bad_index_is_named(index, kind, words):
    with pytest.raises(kind, match=words):
        random_state(7, 5, 2)[index]
