import os
import subprocess
import sys

import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sdlra as sd
from tests.helpers import C128, F64, error, orthonormal, randn, without_kernels

KINDS = [sd.GaussianSketch, sd.SRHTSketch, sd.SparseSignSketch, sd.MultiSketch]
each_kind = pytest.mark.parametrize("kind", KINDS)


@given(st.sampled_from(KINDS), st.integers(1, 700), st.integers(1, 40), st.sampled_from([F64, C128]))
def test_product_and_adjoint_are_those_of_one_real_matrix(kind, dim, size, dtype):
    sketch, block = kind(dim, size, seed=dim, dtype=F64), randn(2, dim, 3, dtype=dtype)
    matrix = sketch(torch.eye(dim, dtype=F64)).to(dtype)
    assert torch.allclose(sketch(block), matrix @ block)
    assert torch.allclose(sketch.adjoint(matrix @ block), matrix.mT @ matrix @ block)


@each_kind
@pytest.mark.parametrize("coherent", [False, True])
def test_embeds_a_subspace(kind, coherent):
    basis = torch.eye(20011, 4, dtype=F64) if coherent else orthonormal(20011, 4)
    values = torch.linalg.svdvals(kind(20011, 400, dtype=F64)(basis))
    assert 0.8 < values.min() <= values.max() < 1.2


def test_srht_is_rows_of_a_hadamard_matrix():
    sketch = sd.SRHTSketch(700, 30, dtype=F64)
    expected = torch.tensor(scipy.linalg.hadamard(1024))[sketch.samples, :700] * sketch.signs.mT / 30**0.5
    assert torch.allclose(sketch.dense(), expected)


@each_kind
def test_is_a_seeded_module_that_leaves_the_global_state_alone(kind):
    before, block = torch.get_rng_state(), randn(300, 2)
    first, same, other = (kind(300, 12, seed=seed, dtype=F64) for seed in (1, 1, 2))
    assert torch.equal(before, torch.get_rng_state())
    assert torch.equal(first(block), same(block)) and not torch.allclose(first(block), other(block))
    other.load_state_dict(first.state_dict())
    assert torch.equal(first(block), other(block))
    assert error(same.to(torch.float32)(block.float()).double(), first(block)) < 1e-6
    assert repr(first).startswith(f"{kind.__name__}(dim=300, size=12, seed=1")


@each_kind
def test_the_draw_does_not_depend_on_the_partition(kind):
    bounds, block = (0, 777, 20001, 40000), randn(40000, 2)
    shares = [kind(40000, 8, dtype=F64, rows=sd.Rows(bounds, index)) for index in range(3)]
    total = sum(share.multiply(share.rows.take(block)) for share in shares)
    assert error(total, kind(40000, 8, dtype=F64)(block)) < 1e-13


@without_kernels()
def test_large_blocks_are_compiled_once_for_all_ranks_and_small_ones_are_not():
    sketch, calls = sd.MultiSketch(70001, 32, dtype=F64), sd.compiled_calls()
    sketch(randn(70001, 2))
    assert sd.compiled_calls() == calls
    matrix, graphs = sketch.dense(), []
    for rank in range(4, 20):
        block = randn(70001, rank)
        assert error(sketch(block), matrix @ block) < 1e-13
        graphs.append(torch._dynamo.utils.counters["stats"]["unique_graphs"])
    assert sd.compiled_calls() > calls
    assert graphs[0] == graphs[-1] > 0


@pytest.mark.parametrize("bounds", [(0, 70001), (0, 30011, 70001)])
@without_kernels()
def test_the_compiled_fold_follows_its_rows_and_a_loaded_draw(bounds):
    block, total = randn(70001, 10), 0
    for index in range(len(bounds) - 1):
        rows, calls = sd.Rows(bounds, index), sd.compiled_calls()
        sketch, other = (sd.MultiSketch(70001, 32, seed, F64, rows=rows) for seed in (0, 1))
        sketch.multiply(rows.take(block))
        sketch.load_state_dict(other.state_dict())
        total += sketch.multiply(rows.take(block))
        assert sd.compiled_calls() > calls
    assert error(total, sd.MultiSketch(70001, 32, 1, F64).dense() @ block) < 1e-13


@pytest.mark.thorough
def test_without_a_compiler_the_fold_runs_as_it_is(tmp_path):
    script = """
import torch, torch_sdlra as sd
K = torch.randn(2**16, 8, dtype=torch.float64)
for _ in range(2):
    P, R = sd.orthogonalize(K, sd.default_sketch(2**16, 8, dtype=K.dtype))
    assert torch.allclose(P @ R, K) and sd.kernel_calls() == 0
"""
    environment = os.environ | {"CXX": str(tmp_path / "absent"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    environment["SDLRA_KERNELS"] = "0"
    result = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_bad_input():
    with pytest.raises(ValueError, match="size"):
        sd.GaussianSketch(10, 0)
    with pytest.raises(ValueError, match="takes 10 rows"):
        sd.GaussianSketch(10, 4, dtype=F64)(randn(11, 2))
    with pytest.raises(TypeError, match="float32.*float64"):
        sd.GaussianSketch(10, 4)(randn(10, 2))
    with pytest.raises(sd.TooLargeError, match="MultiSketch"):
        sd.GaussianSketch(10**10, 1000)
