import math
import os
import subprocess
import sys
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sdlra as sd
from sdlra_problems import FokkerPlanck, LandauDamping, Schrodinger
from tests.helpers import F64, INTEGRATORS, error, everything_large, final, randn
from torch_sdlra.backends import pieces, products, tall
from torch_sdlra.backends.kernels import LinearCombination, tables
from torch_sdlra.backends.kernels.loader import Loader, loader
from torch_sdlra.support.checks import DTYPES

KINDS = ["fourier", "second", "stencil", "dense", "mirrored", "diagonal", "sum", "chain", "whole"]
grids = st.lists(st.sampled_from([1, 2, 3, 4, 5, 6, 8, 12, 17]), min_size=1, max_size=3)
shared = {"grid": grids, "rank": st.integers(1, 35), "dtype": st.sampled_from(DTYPES), "seed": st.integers(0, 99)}
shared |= {"threads": st.integers(1, 2), "tiny": st.booleans(), "strided": st.booleans()}


def operator(kind, grid, seed, dtype):
    axis = seed % len(grid)
    n, weight = grid[axis], 0.5 + 2j if dtype.is_complex else 0.5
    matrix = randn(n, n, seed=seed, dtype=dtype)
    if kind == "whole":
        return sd.Diagonal(randn(math.prod(grid), dtype=dtype)) + sd.Stencil(math.prod(grid), {1: weight})
    made = {
        "fourier": lambda: sd.Fourier.derivative(n, 7.0),
        "second": lambda: weight * sd.Fourier.derivative(n, 7.0, 2),
        "stencil": lambda: sd.Stencil(n, {-1: weight, 0: 2.0, n // 2 + 1: -1.0}),
        "dense": lambda: sd.Dense(matrix),
        "mirrored": lambda: sd.Dense((matrix + matrix.mT) - (matrix + matrix.mT).flip(0, 1)),
        "diagonal": lambda: sd.Diagonal(matrix[0]),
        "sum": lambda: sd.Dense(matrix) - sd.Diagonal(matrix[0]) + sd.Stencil(n, [1, 2, 3]),
        "chain": lambda: sd.Diagonal(matrix[0]) @ sd.Stencil(n, [1, 2, 3]),
    }
    return sd.Axis(made[kind](), grid, axis)


def block(m, r, seed, dtype, strided):
    return randn(r, 2 * m, seed=seed, dtype=dtype).mT[::2].conj() if strided else randn(m, r, seed=seed, dtype=dtype)


@contextmanager
def kernels(threads, tiny):
    """With ``tiny`` tiles a small block has many panels, chunks and slabs."""
    sizes = {"_PANEL_BYTES": 2048, "_CHUNK_BYTES": 256, "_SLAB_BYTES": 2**14} if tiny else {"_ALIGNED": 16}
    with everything_large(), mock.patch.multiple(tables, **sizes):
        torch.set_num_threads(threads)
        before = sd.kernel_calls()
        try:
            yield
        finally:
            torch.set_num_threads(1)
        assert sd.kernel_calls() > before


def assert_close(found, expected, scale=0):
    bound = 300 * torch.finfo(expected.dtype).eps * (expected.norm() + scale)
    assert found.shape == expected.shape and found.dtype == expected.dtype and (found - expected).norm() <= bound


@settings(max_examples=150)
@given(kinds=st.lists(st.sampled_from(KINDS), max_size=4), width=st.integers(1, 20), begun=st.booleans(), **shared)
def test_a_stage_is_that_of_pytorch(kinds, width, begun, grid, rank, dtype, seed, threads, tiny, strided):
    m = math.prod(grid)
    z, other = block(m, rank, seed, dtype, strided), block(m, width, seed + 1, dtype, strided)
    lefts = [products.Bound(operator(x, grid, seed + k, dtype), z, sd.Rows.whole(m)) for k, x in enumerate(kinds)]
    summands = [(left, randn(rank, width, seed=k, dtype=dtype), 1.0) for k, left in enumerate([*lefts, None])]
    summands.append((products.Diagonals(block(2, m, 3, dtype, strided)), randn(2, rank, width, dtype=dtype), 1.0))
    blends = [LinearCombination([(1, other), (0.3, None)]), LinearCombination([(1, None), (-2, other)], kept=False)]

    def run():
        return products.stage(z, summands, other.clone() if begun else None, blends)

    expected = run()
    with kernels(threads, tiny):
        found, again = run(), run()
    assert_close(found.total, expected.total)
    assert_close(found.kept[0], expected.kept[0])
    assert_close(found.squares.sqrt().to(dtype)[0], (expected.total - 2 * other).norm().to(dtype), other.norm())
    assert torch.equal(found.total, again.total) and torch.equal(found.squares, again.squares)


@settings(max_examples=150)
@given(kind=st.sampled_from([*KINDS, "weights"]), width=st.integers(0, 20), **shared)
def test_coefficient_matrices_are_those_of_pytorch(kind, width, grid, rank, dtype, seed, threads, tiny, strided):
    m = math.prod(grid)
    z = block(m, rank, seed, dtype, strided)
    test = block(m, width, seed + 1, dtype, False) if width % 2 else z
    if kind == "weights":
        left = randn(3, m, dtype=dtype)
    else:
        left = products.Bound(operator(kind, grid, seed, dtype), z, sd.Rows.whole(m))
    expected = products.pairings(test, left, z)
    with kernels(threads, tiny):
        found, again = products.pairings(test, left, z), products.pairings(test, left, z)
        tall.inner(z.contiguous(), z.contiguous())
    assert_close(found, expected, z.norm() * test.norm())
    assert torch.equal(found, again)


@given(**shared)
def test_the_products_of_a_basis_update(grid, rank, dtype, seed, threads, tiny, strided):
    z = randn(math.prod(grid), rank, seed=seed, dtype=dtype)
    upper = torch.linalg.qr(randn(4 * rank, rank, dtype=dtype)).R * torch.logspace(0, -5, rank).to(dtype)
    upper = upper.mT.contiguous().mT if strided else upper
    with kernels(threads, tiny):
        gram, product, twice = tall.inner(z, z), tall.times(z, upper), tall.combine(z, (1, z))
        quotient = tall.solve_triangular_right(product, upper)
    assert_close(gram, z.mH @ z)
    assert_close(product, z @ upper)
    assert_close(quotient, z)
    assert torch.equal(twice, 2 * z)


@pytest.mark.parametrize(("size", "order", "blocks"), [(64, 1, 4), (64, 2, 4), (54, 1, 2), (45, 1, 1)])
def test_a_spectral_derivative_is_split_by_its_symmetries(size, order, blocks):
    (piece,) = pieces.of_matrix(sd.Fourier.derivative(size, 3.0, order).dense())
    assert (len(piece.blocks), piece.symmetry) == (blocks, (-1) ** order)


@pytest.mark.sampled
@pytest.mark.parametrize("name", INTEGRATORS)
@pytest.mark.parametrize("problem", [LandauDamping((6, 5, 4), (5, 8, 6)), FokkerPlanck(30), Schrodinger(20)], ids=type)
def test_whole_runs_agree_with_pytorch_and_repeat(name, problem):
    y0 = final(problem.field, problem.initial_state(5), 20 * problem.dt, problem.dt, sd.KSL())
    solver = sd.Odeint("rk4") if name in ("lie", "parallel") else sd.RungeKutta(1e-10)

    def run():
        return final(problem.field, y0, 2 * problem.dt, problem.dt, INTEGRATORS[name](substeps=solver))

    with everything_large(kernels=False):
        expected = run()
    with kernels(2, False):
        found, again = run(), run()
    assert error(found, expected) < 1e-9 and torch.equal(found.dense(), again.dense())


@settings(max_examples=120)
@given(kind=st.sampled_from([*KINDS, "trained"]), width=st.integers(1, 20), second=st.booleans(), **shared)
def test_the_adjoints_are_those_of_pytorch(kind, width, second, grid, rank, dtype, seed, threads, tiny, strided):
    m = math.prod(grid)
    shapes = [(m, rank), (m, width), (rank, width), (2, m), (2 * rank, width), (1, m)]
    given = [block(*shape, seed + k, dtype, strided).requires_grad_() for k, shape in enumerate(shapes)]

    def gradients():
        z, other, small, diagonals, smalls, trained = given
        diagonals = diagonals.real if seed % 2 else diagonals
        left = sd.Diagonal(trained[0]) if kind == "trained" else operator(kind, grid, seed, dtype)
        left = products.Bound(left, z, sd.Rows.whole(m))
        summands = [(left, small, 1.0), (products.Diagonals(diagonals), smalls.unflatten(0, (2, rank)), 1.0)]
        stage = products.stage(z, summands, other * 1, [LinearCombination([(1, other), (0.3, None)])])
        results = [stage.total, *stage.kept, tall.combine(other, (-2, stage.total))]
        results += [products.pairings(test, x, z) for test in (z, other) for x in (left, diagonals)]
        loss = sum((x * randn(*x.shape, seed=k, dtype=dtype)).real.sum() for k, x in enumerate(results))
        if second:
            loss = sum(x.abs().square().sum() for x in torch.autograd.grad(loss, given[:5], create_graph=True))
        return torch.autograd.grad(loss, given, allow_unused=True, materialize_grads=True)

    expected = gradients()
    with kernels(threads, tiny):
        found = gradients()
    for x, y in zip(found, expected, strict=True):
        assert_close(x, y, max(z.norm() for z in expected))


def test_a_write_to_a_diagonal_before_the_backward_pass_is_noticed():
    diagonal, z = sd.Diagonal(randn(12)), randn(12, 3).requires_grad_()
    with kernels(1, False):
        total = products.sum_products(z, [(products.Bound(diagonal, z, sd.Rows.whole(12)), None, 1.0)])
    diagonal.values.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        total.sum().backward()


def test_a_trained_operator_has_its_gradient():
    values = torch.nn.Parameter(-torch.ones(12, dtype=F64))
    y0 = sd.LowRank.from_dense(randn(12, 9), 3)
    with everything_large():
        norm = final(sd.Linear(sd.Axis(sd.Diagonal(values), (12,), 0)), y0, 0.5, 0.05).norm()
    assert torch.autograd.grad(norm, values)[0].sum().item() == pytest.approx(0.5 * norm.item(), rel=1e-5)


def test_no_kernel_is_built_again_for_another_rank():
    with everything_large():
        for rank in (3, 40):
            tall.inner(*[randn(50, rank)] * 2)
    assert len(loader.passes.sweep.signatures) <= 2 and loader.passes.sweep.stats.cache_path


def test_a_failure_to_load_warns_once():
    def broken(dtype):
        raise ImportError("no LLVM")

    fresh = Loader("the kernels")
    with pytest.warns(RuntimeWarning, match="no LLVM") as caught:
        assert [fresh.ready(F64, broken) for _ in range(2)] == [False, False]
    assert len(caught) == 1


@pytest.mark.thorough
def test_loading_leaves_the_number_of_threads_alone():
    script = (
        "import torch, torch_sdlra as sd; torch.set_num_threads(1); x = torch.ones(2**16, 4).double();"
        "from torch_sdlra.blocks import tall, kernels; assert tall.inner(x, x)[0, 0] == 2**16;"
        "print(torch.get_num_threads(), kernels.calls.loader.workers(), sd.kernel_calls())"
    )
    environment = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment).split() == [b"1"] * 3


@pytest.mark.parametrize("use_kernels", [False, True])
def test_a_combination_of_large_blocks_broadcasts_and_is_differentiable_in_its_weights(use_kernels):
    base, batch, weight = randn(9, 3), randn(2, 9, 3, seed=1), torch.tensor(0.5, dtype=F64, requires_grad=True)
    with everything_large(use_kernels):
        assert torch.allclose(tall.combine(base, (2.0, batch), (-1.0, base)), 2 * batch)
        tall.combine(base, (weight, batch[0])).sum().backward()
    assert torch.allclose(weight.grad, batch[0].sum())
