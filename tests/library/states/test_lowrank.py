import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sdlra as sd
from tests.helpers import C128, F64, error, graded_state, orthonormal, randn, random_state


@given(
    st.integers(1, 12),
    st.integers(1, 12),
    st.integers(1, 12),
    st.sampled_from([F64, C128]),
    st.sampled_from([(), (2,)]),
    st.integers(-150, 150),
)
def test_methods_agree_with_the_dense_matrix(m, n, r, dtype, batch, exponent):
    r, scale = min(m, n, r), 10.0**exponent
    y, other = random_state(m, n, r, 0, dtype, batch), random_state(m, n, r, 1, dtype, batch)
    dense, big = y.left @ y.core @ y.right.mH, sd.LowRank(y.left * scale, y.core, y.right)
    assert y.shape == dense.shape and y.rank == r
    assert error(big.norm() / scale, torch.linalg.matrix_norm(dense)) < 1e-12
    assert error(big.singular_values() / scale, torch.linalg.svdvals(dense)[..., :r]) < 1e-12
    assert torch.allclose(y.inner(other), (dense.conj() * other.dense()).sum((-2, -1)))
    assert error(y.distance(other), torch.linalg.matrix_norm(dense - other.dense())) < 1e-12
    assert torch.allclose(y.entries(torch.arange(m)[:, None], [0, -1]), dense[..., [0, -1]])
    assert torch.allclose(y.entries(m - 1, 0), dense[..., -1, 0])
    assert error(big.truncate(min(m, n)).dense() / scale, dense) < 1e-12


def test_truncation_is_the_best_approximation_in_any_factors():
    y, skew = graded_state(30, 20, [1, 1e-2, 1e-4, 1e-6]), randn(4, 4)
    y = sd.LowRank(y.left @ skew, torch.linalg.solve(skew, y.core), y.right)
    assert error(y.truncate(2), y) == pytest.approx(1e-4, rel=1e-3)
    assert [y.truncate(tol=tol).rank for tol in (0.1, 1e-3, 1e-5, 0)] == [1, 2, 3, 4]
    assert y.truncate(2, tol=1e-9).rank == 2


def test_padding_gives_orthonormal_factors_even_for_zero():
    y = sd.LowRank.from_dense(torch.zeros(9, 7, dtype=F64), 2).truncate(7)
    assert y.rank == 7 and y.norm() == 0
    assert error(y.left.mT @ y.left, torch.eye(7, dtype=F64)) < 1e-13


def test_distance_does_not_cancel():
    y = random_state(40, 30, 3)
    assert y.distance(y * (1 + 1e-11)).item() == pytest.approx(1e-11 * y.norm().item(), rel=1e-3)


def test_from_dense_is_near_best_on_a_large_slowly_decaying_matrix():
    values = 1 / torch.arange(1, 601, dtype=F64)
    matrix = orthonormal(900, 600) * values @ orthonormal(600, 600, 1)
    assert error(sd.LowRank.from_dense(matrix, 10), matrix) < 1.001 * values[10:].norm() / values.norm()


@pytest.mark.parametrize("phase", [1, 1j])
def test_from_function_reads_few_entries_and_knows_its_error(phase):
    x, read = torch.linspace(0, 1, 2000, dtype=F64), []

    def entries(i, j):
        read.append(i.numel() * j.numel())
        return torch.exp(phase * x[i] * x[j]) / (1 + 30 * (x[i] - x[j]) ** 2)

    y = sd.LowRank.from_function(entries, (2000, 1500), 10)
    assert sum(read) < 0.1 * 2000 * 1500
    dense = entries(torch.arange(2000)[:, None], torch.arange(1500)[None])
    assert error(y, dense) < 1.3 * error(sd.LowRank.from_dense(dense, 10), dense)
    assert y.estimated_error == pytest.approx(error(y, dense), rel=0.3)


def test_from_function_pads_a_matrix_of_lower_rank():
    y = sd.LowRank.from_function(lambda i, j: i + j, (300, 200), 5)
    assert y.rank == 5 and y.dtype == F64 and y.estimated_error < 1e-13


def test_is_a_module_and_takes_arrays():
    y = sd.LowRank(np.ones((4, 1), int), torch.nn.Parameter(torch.tensor([[2.0]])), [[1], [2], [3]])
    assert y.dense().tolist() == [[2, 4, 6]] * 4
    assert list(y.state_dict()) == ["core", "left", "right"] and len(list(y.parameters())) == 1
    assert y.to(F64).dtype == F64 and "shape=(4, 3), rank=1" in repr(y)


def test_losses_have_gradients_at_deficient_rank():
    other, weights = random_state(7, 6, 2, 1), torch.tensor([2.0, 1, 0], dtype=F64)

    def losses(left, right):
        y = sd.LowRank(left, weights.diag(), right)
        return (
            y.norm(),
            y.distance(other),
            y.inner(other),
            y.entries([0, 3], [1, 2]),
            y.truncate(1).dense(),
            y.truncate(5).dense(),
        )

    assert torch.autograd.gradcheck(losses, (randn(7, 3).requires_grad_(), randn(6, 3, seed=1).requires_grad_()))


def test_dense_is_refused_when_it_cannot_fit():
    with pytest.raises(sd.TooLargeError, match="8 TB.*entries"):
        random_state(10**6, 10**6, 1).dense()


@pytest.mark.parametrize(
    ("factors", "kind", "message"),
    [
        ((randn(5, 2), randn(3, 3), randn(4, 3)), ValueError, "disagree"),
        ((randn(2, 3), randn(3, 3), randn(4, 3)), ValueError, "exceeds"),
        ((randn(5, 2), randn(2, 2).float(), randn(4, 2)), TypeError, "core has dtype"),
        ((randn(5, 2), randn(2, 2), randn(4, 2).to("meta")), ValueError, "right is on meta"),
        ((randn(5, 2) / 0, randn(2, 2), randn(4, 2)), ValueError, "left holds NaN"),
        (("left", randn(2, 2), randn(4, 2)), TypeError, "left must be"),
    ],
)
def test_bad_factors(factors, kind, message):
    with pytest.raises(kind, match=message):
        sd.LowRank(*factors)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_transposes_products_and_the_svd_are_those_of_the_dense_matrix(batch):
    y, z = (random_state(7, 5, 3, seed, torch.complex128, batch) for seed in (0, 1))
    a, v = y.dense(), randn(7, dtype=torch.complex128)
    left, values, right = y.svd()
    pairs = [(y.mT, a.mT), (y.mH, a.mH), (y.conj(), a.conj()), (y / 4j, a / 4j), (y * z, a * z.dense()), (v @ y, v @ a)]
    pairs += [
        (v.numpy()[None] @ y, v[None] @ a),
        (y.diagonal(), a.diagonal(0, -2, -1)),
        (y.trace(), a.diagonal(0, -2, -1).sum(-1)),
    ]
    pairs += [
        (left * values[..., None, :] @ right, a),
        (values, torch.linalg.svdvals(a)[..., :3]),
        (right @ right.mH, left.mH @ left),
    ]
    assert max(error(*pair) for pair in pairs) < 1e-13
