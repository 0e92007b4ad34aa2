import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sdlra as sd
from tests.helpers import C128, F64, error, orthonormal, randn
from torch_sdlra.orthogonalize import METHODS, SKETCHED


def hard_block(kind, m, r, seed, dtype=F64):
    block = randn(m, r, seed=seed, dtype=dtype)
    if kind == "ill-conditioned":
        return (
            orthonormal(m, r, seed, dtype)
            * torch.logspace(0, -(8 + seed % 12), r, dtype=F64)
            @ orthonormal(r, r, 1, dtype)
        )
    if kind == "rank-deficient":
        return block[:, : r // 2] @ randn(r // 2, r, seed=seed + 1, dtype=dtype)
    if kind == "repeated":
        return block[:, :1].repeat(1, r)
    if kind == "badly scaled":
        return block * torch.logspace(-150, 150, r, dtype=F64)
    if kind == "concentrated":
        stride = max(1, min(2 ** (seed % 12), m // r))
        return torch.zeros_like(block).index_put_((stride * torch.arange(r), torch.arange(r)), block[0])
    if kind == "kahan":
        upper = torch.eye(r, dtype=dtype) - 8 * torch.ones(r, r, dtype=dtype).triu(1)
        return orthonormal(m, r, seed, dtype) @ upper
    return block * (kind != "zero")


KINDS = [
    "random",
    "ill-conditioned",
    "rank-deficient",
    "repeated",
    "badly scaled",
    "concentrated",
    "kahan",
    "zero",
]


def assert_good(block, basis, upper, tolerance=2e-13):
    scales = block.abs().amax(-2, keepdim=True).clamp_min(1e-300 if tolerance < 1e-9 else 1e-30)
    residual = ((basis @ upper - block) / scales).norm(dim=-2)
    assert (residual <= tolerance * (block / scales).norm(dim=-2).clamp_min(1)).all()
    assert (torch.linalg.cond(basis) < 100).all()
    assert torch.equal(upper, upper.triu())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [F64, C128])
def test_every_method_gives_the_qr_factors_in_its_inner_product(method, dtype):
    block, sketch = randn(2, 300, 7, dtype=dtype), sd.GaussianSketch(300, 20, dtype=F64)
    basis, upper = sd.orthogonalize(block, sketch, method)
    seen = sketch(block) if method in ("auto", *SKETCHED) else block
    assert_good(block, basis, upper)
    assert error(upper.abs(), torch.linalg.qr(seen).R.abs()) < 1e-13


@settings(max_examples=200)
@given(
    st.sampled_from(KINDS),
    st.integers(2, 24),
    st.integers(0, 400),
    st.integers(0, 999),
    st.booleans(),
    st.sampled_from([F64, C128]),
)
def test_auto_handles_any_block(kind, r, extra, seed, sketched, dtype):
    block = hard_block(kind, r + extra, r, seed, dtype)
    sketch = sd.default_sketch(r + extra, r, seed, F64) if sketched else None
    assert_good(block, *sd.orthogonalize(block, sketch))


@pytest.mark.thorough
@pytest.mark.parametrize("kind", KINDS)
def test_auto_handles_any_large_block_into_a_buffer(kind):
    for seed in (0, 7, 11):
        block = hard_block(kind, 50000, 16, seed)
        out, before = torch.empty_like(block), block.clone()
        basis, upper = sd.orthogonalize(block, sd.default_sketch(50000, 16, seed, F64), out=out)
        assert basis is out and torch.equal(block, before)
        assert_good(block, basis, upper)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["zero", "repeated", "rank-deficient"])
def test_every_method_pads(method, kind):
    block = hard_block(kind, 200, 6, 0)
    assert_good(block, *sd.orthogonalize(block, sd.GaussianSketch(200, 24, dtype=F64), method))


@pytest.mark.parametrize("leak", [0, 1e-12, 1e-6])
def test_auto_survives_a_sketch_that_misses_a_column(leak):
    sketch, block = sd.default_sketch(50000, 4, dtype=F64), randn(50000, 4)
    seen = torch.linalg.qr(sketch.dense().mT).Q
    block[:, 0] -= (1 - leak) * seen @ (seen.mT @ block[:, 0])
    assert_good(block, *sd.orthogonalize(block, sketch))


@pytest.mark.parametrize("scale", [1, 1e-160, 1e160])
def test_the_cheap_proof_is_not_fooled_by_a_column_that_the_sketch_underrates(scale):
    sketch = sd.default_sketch(70001, 4, dtype=F64)
    seen = torch.linalg.qr(sketch.dense().mT).Q
    for leak in (0.3, 3e-2, 1e-2, 3e-3, 1e-4):
        block = randn(70001, 4)
        block[:, 1] -= (1 - leak) * seen @ (seen.mT @ block[:, 1])
        assert_good(scale * block, *sd.orthogonalize(scale * block, sketch))


def test_a_well_conditioned_block_is_proven_without_another_pass(monkeypatch):
    monkeypatch.delattr("torch_sdlra.backends.tall.squared_norms")
    monkeypatch.delattr("torch_sdlra.backends.tall.inner")
    block = randn(70001, 16) * torch.logspace(-9, 9, 16, dtype=F64)
    assert_good(block, *sd.orthogonalize(block, sd.default_sketch(70001, 16, dtype=F64)))


def test_auto_survives_a_sketch_that_inflates_a_column():
    sketch, block = sd.default_sketch(2**18, 2, dtype=F64), randn(2**18, 2)
    block[:, 0] = sketch.dense()[0]
    assert_good(block, *sd.orthogonalize(block, sketch))


def test_padding_does_not_depend_on_the_sketch():
    block = hard_block("rank-deficient", 100, 6, 0)
    bases = [sd.orthogonalize(block, sketch)[0] for sketch in (None, sd.SRHTSketch(100, 24, dtype=F64))]
    first, second = (basis @ torch.linalg.pinv(basis) for basis in bases)
    assert error(first, second) < 1e-12


def test_rgs_is_sketch_orthogonal_where_one_rcholqr_pass_is_not():
    block, sketch = hard_block("ill-conditioned", 2000, 10, 4), sd.GaussianSketch(2000, 30, dtype=F64)
    loss = {}
    for method in SKETCHED:
        sketched = sketch(sd.orthogonalize(block, sketch, method)[0])
        loss[method] = error(sketched.mT @ sketched, torch.eye(10, dtype=F64))
    assert loss["rgs"] < 1e-14 and loss["rcholqr"] > 1e-8


def test_rgs_in_mixed_precision():
    block, sketch = randn(2000, 10), sd.GaussianSketch(2000, 30, dtype=F64)
    basis, upper = sd.orthogonalize(block, sketch, "rgs", update_dtype=torch.float32)
    assert error(sketch(basis).mT @ sketch(basis), torch.eye(10, dtype=F64)) < 1e-14
    assert 1e-9 < error(basis @ upper, block) < 1e-6


@pytest.mark.parametrize("kind", ["random", "ill-conditioned", "rank-deficient", "zero"])
def test_single_precision_and_in_place(kind):
    block = hard_block(kind, 3000, 8, 0).float()
    work = block.clone()
    assert_good(block, *sd.orthogonalize(work, sd.default_sketch(3000, 8), out=work), tolerance=2e-5)


@pytest.mark.parametrize("sketch", [None, sd.GaussianSketch(9, 6, dtype=F64)])
@pytest.mark.parametrize("dtype", [F64, C128])
def test_gradient(sketch, dtype):
    assert torch.autograd.gradcheck(lambda x: sd.orthogonalize(x, sketch), randn(9, 3, dtype=dtype).requires_grad_())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((randn(3, 5),), "tall"),
        ((randn(9, 3), None, "qr"), "method='qr' is unknown"),
        ((randn(9, 3), sd.GaussianSketch(9, 2, dtype=F64)), "sketch has size 2"),
        ((randn(9, 3) / 0,), "K holds NaN"),
        ((randn(9, 3), None, "auto", randn(3, 9)), "out must"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        sd.orthogonalize(*arguments)
