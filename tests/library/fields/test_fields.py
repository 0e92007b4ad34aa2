import math

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_sdlra as sd
from tests.helpers import C128, F64, LargestTensor, error, final, randn, random_state
from torch_sdlra.bases.basis import Space


def response(t, moment, rows):
    return torch.stack([moment * (1 + t), moment.sin()], -2)


def terms(m, n, dtype=F64):
    left, right = randn(m, m, seed=5, dtype=dtype), randn(n, n, seed=6, dtype=dtype)
    weights, sparse = random_state(m, n, 2, 7, dtype), scipy.sparse.random_array((m, m), density=0.1, rng=0)
    stencil = sd.Stencil(n, {-1: 1.0, 2: 0.5})
    return {
        "linear": sd.Linear(left, right),
        "one-sided": sd.Linear(sparse, None) - 2 * sd.Linear(None, stencil) + sd.Linear(),
        "diagonal": sd.Linear(np.arange(m), sd.Fourier.derivative(n, 3.0)),
        "source": sd.Source(weights),
        "hadamard": sd.Hadamard(weights),
        "timed": torch.cos * sd.Linear(left, None)
        + sd.Source(lambda t: weights * t)
        + sd.Hadamard(lambda t: weights * (1 + t)),
        "polynomial": sd.Polynomial([0.5, -1, 2, 3]),
        "quintic": sd.Polynomial([0, 0, 0, 0, 0, 1]),
        "pointwise": sd.Pointwise(torch.sin),
        "composed": sd.Linear(left, right) @ (sd.Polynomial([1, 1, 1]) + sd.Hadamard(weights) + sd.Source(weights)),
        "chained": sd.Linear(left, None) @ sd.Linear(sparse, right),
        "self-consistent": 3 * sd.SelfConsistent(response, randn(n), [right, stencil]),
        "with a function": sd.Linear(left, None) + (lambda t, x: x.flip(-1) * t),
    }


def dual(basis):
    """Q with coordinates Qᴴ Z, straight from the table of projections."""
    sketch = basis.space.sketch.dense().to(basis.vectors.dtype) if basis.space.oblique else None
    return (
        torch.linalg.pinv(basis.vectors) if sketch is None else torch.linalg.pinv(sketch @ basis.vectors) @ sketch
    ).mH


def assert_restrictions_match(field, m, n, r, dtype, oblique, batch=(), tolerance=1e-11):
    left, right = (
        Space(side, sd.Rows.whole(k), sd.GaussianSketch(k, 4 * r, dtype=F64), oblique=oblique).factor(
            randn(*batch, k, r, seed=k, dtype=dtype)
        )[0]
        for side, k in enumerate((m, n))
    )
    k, l_, s = (randn(*batch, rows, r, seed=9, dtype=dtype) for rows in (m, n, r))
    p, v, t = left.vectors, right.vectors, torch.tensor(0.3, dtype=F64)
    assert error(field.restrict_factor(left, right)(0.3, k), field(t, k @ v.mT) @ dual(right).conj()) < tolerance
    assert error(field.restrict_factor(right, left)(0.3, l_), field(t, p @ l_.mT).mT @ dual(left).conj()) < tolerance
    expected = dual(left).mH @ field(t, p @ s @ v.mT) @ dual(right).conj()
    assert error(field.restrict_core(left, right)(0.3, s), expected) < tolerance


@pytest.mark.parametrize("name", terms(4, 4))
@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("oblique", [False, True])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_each_term_restricts_as_its_dense_form(name, dtype, oblique, batch):
    assert_restrictions_match(terms(31, 18, dtype)[name], 31, 18, 3, dtype, oblique, batch)
    sd.check_field(terms(31, 18, dtype)[name], random_state(31, 18, 3, dtype=dtype, batch=batch))


@pytest.mark.parametrize("name", ["hadamard", "polynomial", "pointwise", "self-consistent"])
def test_terms_on_blocks_that_use_buffers_and_tiles(name):
    field = {
        "hadamard": sd.Hadamard(random_state(45001, 40, 2)),
        "polynomial": sd.Polynomial([0.5, -1, 2, 3]),
        "pointwise": sd.Pointwise(torch.sin),
        "self-consistent": sd.SelfConsistent(response, randn(40), [randn(40, 40), randn(40)]),
    }[name]
    assert_restrictions_match(field, 45001, 40, 4, F64, False)


@pytest.mark.parametrize(("dtype", "oblique", "batch"), [(F64, False, ()), (C128, True, (2,))])
def test_the_polynomial_core_equation_with_many_rows(dtype, oblique, batch):
    assert_restrictions_match(
        terms(200, 18, dtype)["composed"] + sd.Polynomial([1, 2, 3, 4]), 200, 18, 3, dtype, oblique, batch
    )


def test_dense_forms():
    x, a, b, y = randn(5, 4), randn(5, 5, seed=1), randn(4, 4, seed=2), random_state(5, 4, 2)
    assert torch.allclose(sd.Linear(a, b)(0, x), a @ x @ b.mT)
    assert torch.allclose((sd.Hadamard(y) - sd.Source(y) / 2)(0, x), y.dense() * x - y.dense() / 2)
    assert torch.allclose((sd.Linear(a, b) @ sd.Polynomial([1, 0, 2]))(0, x), a @ (1 + 2 * x * x) @ b.mT)
    moment = x @ b[0]
    expected = moment[:, None] * x @ b.mT + moment.sin()[:, None] * x @ b
    assert torch.allclose(sd.SelfConsistent(response, b[0], [b, b.mT])(0.0, x), expected)


def test_structured_terms_form_no_large_array():
    m, n, y = 2000, 1500, random_state(2000, 1500, 3)
    field = (
        sd.Linear(sd.Stencil(m, [1, -2, 1]), None)
        + sd.Hadamard(y)
        + sd.Source(y)
        + sd.Polynomial([0, 1, 0, -1])
        + sd.Pointwise(torch.sin)
    )
    with LargestTensor() as largest:
        sd.BUG().step(field, 0, y, 1e-3)
    assert m * 3 <= largest.entries < m * n / 10


@pytest.mark.parametrize("projection", ["orthogonal", "oblique"])
def test_interpolation_is_accurate_at_linear_cost(projection):
    x, counts = torch.arange(900, dtype=F64) * 2 * math.pi / 900, {}
    y0 = sd.LowRank.from_function(lambda i, j: torch.sin(x[i] + x[j].cos()), (900, 700), 8)

    def run(samples):
        def function(values):
            counts[samples] = counts.get(samples, 0) + values.numel()
            return torch.tanh(values)

        return final(sd.Pointwise(function, samples), y0, 0.1, 0.05, sd.KSL(projection=projection))

    exact = run(None)
    assert error(run(24), exact) < 1e-6 < error(run(2), exact)
    assert counts[24] < counts[None] / 15


def test_a_subclass_needs_only_forward_and_may_restrict_itself():
    class Decay(sd.Field):
        def forward(self, t, A):
            return -A

    class FastDecay(sd.Field):
        def restrict_factor(self, moving, frozen):
            return lambda t, block: -block

    y0 = random_state(9, 7, 2)
    for field in (Decay(), FastDecay()):
        assert error(final(field, y0, 1, 0.1), y0 * math.exp(-1)) < 1e-7


def test_products_closures_and_inverses_form_no_large_array():
    n, y = 4000, random_state(4000, 4000, 3)
    band = scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    derivative = sd.Linear(sd.Stencil(n, [-1, 0, 1]), None)
    field = (
        sd.Linear() * derivative
        + sd.Polynomial([1, 0, 1]) @ derivative
        + sd.Quadratic(y)
        + sd.Quadratic(sd.Inverse(band))
        + sd.Closure(lambda t, moments, rows: sd.LowRank(moments.sin(), y.core, y.right), y.right)
        + sd.SelfConsistent(lambda t, moments, rows: moments.mT[:1], y.right, [band])
        + sd.Linear(lambda t: band * float(t), sd.Inverse(band) @ band)
    )
    with LargestTensor() as largest:
        sd.BUG(substeps=sd.Exponential()).step(field + sd.Linear(sd.Inverse(band) @ band), 0, y, 1e-3)
    assert n * 3 <= largest.entries < n * n / 50


@pytest.mark.parametrize(
    "matrix",
    [
        np.ones((3, 3)),
        np.array([1.0, 0, 2]),
        sd.Stencil(5, [1, -2, 1]),
        scipy.sparse.csr_array([[0.1, -0.1, 0], [-0.1, 0.4, -0.3], [0, -0.3, 0.3]]),
    ],
    ids=["dense", "diagonal", "periodic", "sparse"],
)
def test_a_singular_operator_has_no_inverse(matrix):
    with pytest.raises(ValueError, match="operator is singular"):
        sd.Inverse(matrix)


def test_a_term_can_pass_arguments_to_a_mixin():
    class Rated:
        def __init__(self, rate):
            self.rate = rate

    class Decay(sd.Field, Rated):
        call_super_init = True

        def forward(self, t, A):
            return -self.rate * A

    assert Decay(rate=3)(0.0, torch.ones(2, 2)).sum() == -12
