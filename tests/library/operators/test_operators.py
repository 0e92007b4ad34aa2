import math

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_sdlra as sd
from tests.helpers import C128, F64, error, randn


def circulant(n, weights):
    return sum(weight * torch.eye(n, dtype=F64).roll(offset, 1) for offset, weight in weights.items())


def cases():
    matrix, values, weights = randn(6, 6), randn(6, seed=1), {-2: 0.5, 0: -1.0, 1: 3.0}
    sparse = scipy.sparse.random_array((40, 40), density=0.2, rng=0)
    symbol, dft = torch.fft.fft(randn(300)), torch.fft.fft(torch.eye(300, dtype=F64))
    yield sd.Dense(matrix), matrix
    yield sd.Diagonal(values), values.diag()
    yield sd.Sparse(sparse), torch.tensor(sparse.toarray())
    yield sd.Sparse(matrix.to_sparse()), matrix
    yield sd.Stencil(6, weights), circulant(6, weights)
    yield sd.Stencil(200, weights), circulant(200, weights)
    yield sd.Fourier(symbol), (dft.mH @ symbol.diag() @ dft).real / 300
    yield (
        2 * sd.Dense(matrix) - sd.Stencil(6, weights) @ sd.Diagonal(values),
        2 * matrix - circulant(6, weights) * values,
    )
    for inner, dense in (
        (sd.Stencil(6, weights), circulant(6, weights)),
        (values, values.diag()),
        (matrix, matrix),
    ):
        yield sd.Axis(inner, (2, 6, 3), 1), torch.tensor(np.kron(np.eye(2), np.kron(dense, np.eye(3))))


@pytest.mark.parametrize(("operator", "matrix"), list(cases()))
def test_every_form_of_an_operator_is_its_matrix(operator, matrix):
    block = randn(2, operator.size, 3, dtype=C128)
    assert error(operator(block), matrix.to(C128) @ block) < 1e-13
    assert error(operator.dense(), matrix) < 1e-13
    assert error(operator.adjoint().dense(), matrix.mT) < 1e-13
    assert not operator.hermitian or torch.equal(matrix, matrix.mT)
    if (sparse := operator.sparse()) is not None:
        assert error(torch.tensor(sparse.toarray()), matrix) < 1e-13
    if (diagonal := operator.diagonal()) is not None:
        assert error(diagonal.diag(), matrix) < 1e-13
    if (symbol := operator.symbol()) is not None:
        column = block[0, :, 0]
        product = torch.fft.ifftn(torch.fft.fftn(column.reshape(symbol.grid)) * symbol.values).flatten()
        assert error(product, matrix.to(C128) @ column) < 1e-13


@pytest.mark.parametrize("n", [32, 33, 512])
def test_derivatives_of_a_wave(n):
    x = torch.arange(n, dtype=F64) * 4 * math.pi / n
    for kind, tolerance in ((sd.Fourier, 1e-11), (sd.Stencil, (4 * math.pi / n) ** 2 / 5)):
        assert error(kind.derivative(n, 4 * math.pi)(x.sin()), x.cos()) < tolerance
        assert error(kind.derivative(n, 4 * math.pi, order=2)(x.sin()), -x.sin()) < tolerance


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("width", [1, 3])
def test_axis_on_a_block_that_uses_the_buffers(axis, width):
    grid = (64, 48, 50)
    matrix, block = randn(grid[axis], grid[axis]), randn(math.prod(grid), width)
    expected = torch.tensordot(matrix, block.view(*grid, width), ([1], [axis])).movedim(0, axis)
    assert error(sd.Axis(matrix, grid, axis)(block), expected.reshape(block.shape)) < 1e-13


def test_a_change_in_place_is_seen():
    operator, block = sd.Sparse(torch.eye(5, dtype=F64).to_sparse()), randn(5, 2)
    assert torch.equal(operator(block), block)
    operator.values.mul_(2)
    assert torch.equal(operator(block), 2 * block)
