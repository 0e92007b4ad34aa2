import copy
import io

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sdlra as sd
from tests.helpers import C128, F64, error, randn
from tests.trees import SHAPE, SHAPES, from_dense, random_tree, rebuilt

each_shape = pytest.mark.parametrize("name", SHAPES)


@st.composite
def nestings(draw, modes):
    if len(modes) == 1:
        return modes[0]
    cuts = sorted(draw(st.sets(st.integers(1, len(modes) - 1), min_size=1, max_size=2)))
    return tuple(draw(nestings(modes[a:b])) for a, b in zip([0, *cuts], [*cuts, len(modes)], strict=True))


@given(data=st.data(), shape=st.lists(st.integers(1, 4), min_size=2, max_size=5), dtype=st.sampled_from([F64, C128]))
def test_any_tree_computes_as_its_dense_tensor(data, shape, dtype):
    kind = data.draw(st.sampled_from([sd.TensorTrain, sd.Tucker, sd.TreeTensor]))
    tree = data.draw(nestings(data.draw(st.permutations(range(len(shape)))))) if kind is sd.TreeTensor else None
    A, B = (randn(*shape, seed=k, dtype=dtype) for k in range(2))
    a, b = (kind.from_dense(x, tree=tree) for x in (A, B))
    assert a.shape == tuple(shape) and error(2 * a - b / 4 + a.conj(), 2 * A - B / 4 + A.conj()) < 1e-12
    assert error(a.truncate(2) * b.truncate(2), a.truncate(2).dense() * b.truncate(2).dense()) < 1e-12
    found, expected = (a.norm(), a.inner(b), a.distance(b)), (A.norm(), (A.conj() * B).sum(), (A - B).norm())
    assert all(map(torch.allclose, found, expected))
    indices = [torch.tensor([0, n - 1, n // 2]) for n in shape]
    assert torch.allclose(a.entries(*indices), A[tuple(indices)])
    vectors = {k: randn(shape[k], seed=k) for k in data.draw(st.sets(st.sampled_from(range(len(shape))), min_size=1))}
    for mode in sorted(vectors, reverse=True):
        A = torch.tensordot(A, vectors[mode].to(dtype), ([mode], [0]))
    assert error(a.contract(vectors), A) < 1e-11


def test_the_constructors_mean_what_they_say():
    u, v, w = randn(4, 2), randn(5, 3), randn(6, 2, seed=1)
    core, top, inner = randn(2, 3, 2), randn(2, 4), randn(2, 3, 4)
    assert error(sd.Tucker(core, [u, v.numpy(), w.tolist()]), torch.einsum("abc,ia,jb,kc->ijk", core, u, v, w)) < 1e-14
    middle = randn(2, 5, 2)
    train = sd.TensorTrain([u[None], middle, w.mT[..., None]])
    assert error(train, torch.einsum("ia,ajb,kb->ijk", u, middle, w)) < 1e-14 and train.ranks == (2, 2)
    tree = sd.TreeTensor([top, w, inner, u, v], (2, (0, 1)))
    assert error(tree, torch.einsum("cd,kc,abd,ia,jb->ijk", top, w, inner, u, v)) < 1e-14
    assert sd.Tucker.product([[1, 2], [3, 4]]).dense().tolist() == [[3, 4], [6, 8]]


@each_shape
def test_truncation_is_near_the_best_and_padding_changes_nothing(name):
    y = random_tree(name, 3, dtype=C128) + 1e-3 * random_tree(name, 3, 5, C128)
    tails = torch.stack([values[3:].norm() for values in y.singular_values()])
    assert tails.max() * (1 - 1e-9) <= y.truncate(3).distance(y) <= tails.norm() * (1 + 1e-9)
    assert y.truncate(tol=1e-2).rank == 3 and y.truncate(tol=1e-2).distance(y) < 1e-2
    small = y.truncate(1)
    assert small.truncate(3).rank == 3 and error(small.truncate(3), small) < 1e-14


def test_the_singular_values_are_those_of_the_unfoldings():
    A = randn(*SHAPE)
    for k, values in enumerate(sd.TensorTrain.from_dense(A).singular_values()):
        assert torch.allclose(values, torch.linalg.svdvals(A.flatten(0, k).flatten(1)))


@pytest.mark.sampled
@pytest.mark.parametrize(("kind", "modes"), [(sd.TensorTrain, 8), (sd.Tucker, 3), (sd.TreeTensor, 8)])
def test_cross_approximation_of_a_tensor_too_large_to_store(kind, modes):
    x = torch.linspace(0, 1, 300, dtype=F64)

    def f(*indices):
        return 1 / (1 + sum(x[i] for i in indices))

    y, points = (
        kind.from_function(f, [300] * modes, 8),
        torch.from_numpy(np.random.default_rng(1).integers(300, size=(modes, 500))),
    )
    assert error(y.entries(*points), f(*points)) < 1e-7 and y.estimated_error < 1e-7
    rough = kind.from_function(f, [300] * modes, 2)
    assert 1 / 3 < rough.estimated_error / error(rough.entries(*points), f(*points)) < 3


@pytest.mark.sampled
@each_shape
def test_a_tree_is_a_module_that_trains_and_is_stored(name, tmp_path):
    y, other = random_tree(name, 2), random_tree(name, 2, 3)
    assert copy.deepcopy(y).float().dtype == torch.float32
    sd.save(tmp_path / "y", y * 1j)
    torch.save(y, file := io.BytesIO())
    loaded = sd.load(tmp_path / "y")
    assert type(loaded) is type(y) and error(loaded.dense(), 1j * y.dense()) < 1e-14
    torch.testing.assert_close(loaded.parts(), (y * 1j).parts(), rtol=0, atol=0)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=False).state_dict())
    assert torch.equal(other.dense(), y.dense())
    assert len(list(y.map(torch.nn.Parameter).parameters())) == len(y.parts())
    target = random_tree(name, 2, 9)

    def losses(*parts):
        z = rebuilt(y, parts)
        return z.norm(), z.distance(target), z.truncate(1).inner(target), z.truncate(3).inner(target)

    assert torch.autograd.gradcheck(losses, [x.clone().requires_grad_() for x in y.parts()], fast_mode=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sd.TensorTrain([randn(1, 3, 2), randn(3, 3, 1)]), "cores have the shapes"),
        (lambda: sd.Tucker(randn(2, 2), [randn(4, 2), randn(4, 3)]), "core and factors"),
        (lambda: sd.TensorTrain.product([[1.0, np.nan], [1.0]]), r"vectors\[0\] holds NaN"),
        (lambda: sd.TreeTensor.from_dense(randn(2, 2, 2), tree=(0, (1, 1))), "name each of the modes"),
        (lambda: sd.Tucker.from_dense(randn(2, 2, 2), [1, 1]), "rank has 2 entries"),
        (lambda: random_tree("train", 2) + random_tree("tucker", 2), "another tree"),
        (lambda: random_tree("train", 2).entries(0, 0), "indices has 2"),
        (lambda: random_tree("train", 2).contract({0: randn(9)}), "mode 0 has length 5"),
        (lambda: sd.TensorTrain.product([[1.0, 2.0]] * 60).dense(), "entries"),
        (lambda: from_dense("train", randn(4)), "at least two"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
