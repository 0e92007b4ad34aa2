"""Each kernel against its definition in PyTorch."""

import math
import os
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torch_sdlra as sd
from sdlra_problems import FokkerPlanck, LandauDamping, Schrodinger
from tests.helpers import F64, INTEGRATORS, error, everything_large, final, randn, without_kernels
from torch_sdlra.backends import pieces, products, tall
from torch_sdlra.backends.kernels import loader, sums
from torch_sdlra.backends.maps import Bound, Diagonals, Matrices
from torch_sdlra.bases.basis import Basis, Space
from torch_sdlra.bases.factors import MatrixFactors
from torch_sdlra.equations.local import LocalEquation, Product
from torch_sdlra.substeps import runge_kutta
from torch_sdlra.support.checks import DTYPES
from torch_sdlra.support.errors import Breakdown

KINDS = ["fourier", "second", "stencil", "dense", "mirrored", "diagonal", "sum", "chain", "whole", "sparse"]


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
        "sparse": lambda: sd.Sparse(matrix.triu().to_sparse()),
        "diagonal": lambda: sd.Diagonal(matrix[0]),
        "sum": lambda: sd.Dense(matrix) - sd.Diagonal(matrix[0]) + sd.Stencil(n, [1, 2, 3]),
        "chain": lambda: sd.Diagonal(matrix[0]) @ sd.Stencil(n, [1, 2, 3]),
    }
    return sd.Axis(made[kind](), grid, axis)


@contextmanager
def kernels(threads):
    """Even the smallest block goes to the kernels, on so many threads."""
    with (
        mock.patch.object(loader, "THREADED_WORK", 0),
        mock.patch.multiple(tall, _FEW_ENTRIES=0, _KERNEL_WORK=0),
        everything_large(),
    ):
        torch.set_num_threads(threads)
        try:
            yield
        finally:
            torch.set_num_threads(1)


@dataclass
class Case:
    grid: list
    rank: int
    width: int
    dtype: torch.dtype
    batch: tuple = ()
    kinds: tuple = ("fourier",)
    seed: int = 0
    threads: int = 2
    is_strided: bool = False
    flaw: str = "none"

    def make(self, *shape):
        """The next input, of which the gradient is compared."""
        seed, shape = self.seed + len(self.inputs), (*self.batch, *shape)
        x = randn(*shape, seed=seed, dtype=self.dtype)
        if self.is_strided:
            x = randn(*shape[:-2], shape[-1], 2 * shape[-2], seed=seed, dtype=self.dtype).mT[..., ::2, :].conj()
        self.inputs.append(x.requires_grad_(self.is_trained))
        return x

    def begin(self, is_trained):
        """The block that has the flaw."""
        self.inputs, self.is_trained, self.m = [], False, math.prod(self.grid)
        z, self.is_trained, self.rows = self.make(self.m, self.rank), is_trained, sd.Rows.whole(self.m)
        if self.flaw == "deficient":
            z[..., self.rank // 2 :] = 2 * z[..., :1]
        elif self.flaw != "none":
            z[..., self.m // 2, 0] = float(self.flaw)
        self.operators = [operator(x, self.grid, self.seed + k, self.dtype) for k, x in enumerate(self.kinds)]
        self.lefts = [Bound(x, z, self.rows, is_kept=True) for x in self.operators]
        return z.requires_grad_(is_trained)


def add_products(case, z):
    summands = [(left, case.make(case.rank, case.width), -0.5) for left in [*case.lefts, None]]
    summands.append((Diagonals(case.make(2, case.m)), case.make(2, case.rank, case.width), 1.0))
    if case.m < 40 and not case.is_trained:
        summands.append((Matrices(case.make(2, case.m, case.m)), case.make(2, case.rank, case.width), 1.0))
    return [products.sum_products(z, summands, case.make(case.m, case.width) * 1)]


def take_stages(case, z):
    terms = [Product(x, case.make(case.rank, case.rank)) for x in [*case.operators, None]]
    equation = LocalEquation(terms, [lambda t, x: t * x][: case.seed % 2], case.rows)
    metric = None, case.make(case.rank, case.rank).detach().triu() if case.seed % 3 else None
    equation._find_metric = lambda _: metric
    rule = (runge_kutta._THIRD_ORDER, runge_kutta._FOURTH_ORDER, runge_kutta._FIFTH_ORDER)[case.width % 3]
    first = case.make(case.m, case.rank) if case.seed % 5 < 2 else None
    step, norms = runge_kutta._attempt(rule, equation, 0.3, 1e-3, z, first)
    return [step.argument, *map(step.slope, range(rule.stages.slopes)), torch.tensor(norms, dtype=case.dtype.to_real())]


def take_coupled_stages(case, z):
    """The three substeps of a polynomial or of a term with a response, which the kernel takes for one real matrix."""
    n, rank = case.width + 2, min(case.rank, case.m, case.width + 2)
    weights, operators = (
        randn(n, dtype=case.dtype),
        [sd.Dense(randn(n, n, seed=k, dtype=case.dtype)) for k in range(2)],
    )
    term = sd.SelfConsistent(lambda t, x, rows: torch.stack([x.sin() + t, x.roll(1, -1)], -2), weights / 9, operators)
    term = sd.Polynomial([0, 0, 2, -1, 0.5][: 4 + case.width % 2]) if case.seed % 3 == 0 else term
    left, right = (
        Basis(
            torch.linalg.qr(randn(*case.batch, size, rank, seed=k, dtype=case.dtype)).Q.contiguous() * 2,
            Space(k, sd.Rows.whole(size)),
        )
        for k, size in enumerate((case.m, n))
    )
    blocks = z[..., :rank], z[..., :rank, :rank], case.make(n, rank)
    equations = term.restrict_factor(left, right), term.restrict_core(left, right), term.restrict_factor(right, left)
    first = [x * 2 if case.seed % 2 else None for x in blocks]
    steps = [
        runge_kutta._attempt(runge_kutta._FOURTH_ORDER, f, 0.3, 1e-3, x / 9, k)[0]
        for f, x, k in zip(equations, blocks, first, strict=True)
    ]
    return [z * 1, *(x for step in steps for x in (step.argument, step.slope(4)))]


def pair_images(case, z):
    lefts, test = [*case.lefts, Diagonals(case.make(2, case.m))], case.make(case.m, case.width)
    paired = [products.pairings(test, lefts, z, case.make(case.width, case.width)), tall.inner(test, z)]
    return [*paired, *(products.pairings(z, x, z) for x in (lefts[:-1], lefts[-1:]) if x)]


def update_basis(case, z):
    """The bases may differ, so it gives what does not depend on the choice of one."""
    sketch = sd.GaussianSketch(case.m, 4 * case.rank, dtype=case.dtype.to_real()) if case.seed % 2 else None
    try:
        basis, coefficients = Space(0, case.rows, sketch).factor(z)
    except Breakdown as failure:
        assert "finite" in str(failure) and case.flaw in ("nan", "inf")
        return [z * math.nan]
    vectors, unit = basis.vectors.detach(), torch.eye(basis.width, dtype=case.dtype)
    gram, cholesky = vectors.mH @ vectors, basis.gram_cholesky.detach()
    assert torch.linalg.cond(vectors).max() <= 51 and basis.width == min(case.m, case.rank)
    for found, expected in ((basis.gram, gram), (cholesky.mH @ cholesky, gram), (basis.inverse_gram @ gram, unit)):
        assert (found - expected).norm() <= 3000 * torch.finfo(case.dtype).eps * expected.norm()
    return [basis.vectors @ coefficients]


def measure_core(case, z):
    """The ratio is only an estimate, so it must lie within the factor that the test for null directions allows."""
    left, right = (
        Basis(randn(*case.batch, 90, n, seed=k, dtype=case.dtype) / 9, Space(k, sd.Rows.whole(90)))
        for k, n in enumerate((min(case.m, 30), case.rank))
    )
    y = MatrixFactors(left, z[..., :30, :], right)
    norms, ratios = (torch.tensor(x, dtype=case.dtype.to_real()) for x in y.measure())
    if case.flaw in ("none", "deficient"):
        values, floor = torch.linalg.svdvals(y.euclidean_core()), 30 * torch.finfo(case.dtype).eps
        expected = (values[..., -1] / values[..., 0]).nan_to_num().flatten()
        assert (expected / 2 - floor <= ratios).all() and (ratios <= 30 * expected + floor).all()
    return [norms + 0 * z.real.sum()]


def divide(case, z):
    upper = torch.linalg.qr(randn(4 * case.rank, case.rank, dtype=case.dtype)).R
    return [
        tall.solve_triangular_right(z, upper),
        tall.times(z, upper),
        tall.multiply(z.mT, z),
        tall.combine(z, (-2.0, z * 3)),
    ]


def reduce(case, z):
    sketch = sd.MultiSketch(case.m, 2 * case.rank, dtype=case.dtype.to_real())
    return [sketch.embed(z), tall.safe_norms(z).to(case.dtype.to_real())]


CASES = st.builds(
    Case,
    grid=st.lists(st.sampled_from([1, 2, 3, 4, 5, 6, 8, 12, 17]), min_size=1, max_size=3),
    rank=st.integers(1, 35),
    width=st.integers(1, 20),
    dtype=st.sampled_from(DTYPES),
    batch=st.sampled_from([(), (), (1,), (3,), (2, 2)]),
    kinds=st.lists(st.sampled_from(KINDS), max_size=3),
    seed=st.integers(0, 99),
    threads=st.integers(1, 2),
    is_strided=st.booleans(),
    flaw=st.sampled_from(["none", "none", "none", "deficient", "deficient", "nan", "inf"]),
)


@pytest.mark.parametrize(
    "operation",
    [add_products, take_stages, take_coupled_stages, pair_images, update_basis, measure_core, divide, reduce],
)
@settings(max_examples=120)
@given(case=CASES)
@example(case=Case([48, 20, 36], 11, 6, F64, kinds=("fourier", "second", "dense", "stencil")))  # Many tiles.
@example(case=Case([64, 130], 9, 9, torch.complex64, kinds=("second", "sparse", "mirrored"), seed=1))
def test_a_kernel_and_its_adjoint_are_those_of_pytorch(operation, case):
    def run(is_trained):
        results = operation(case, case.begin(is_trained))
        if not is_trained:
            return results
        seeds = (randn(*x.shape, seed=k, dtype=x.dtype) for k, x in enumerate(results))
        loss = sum((x * seed).real.sum() for x, seed in zip(results, seeds, strict=True))
        if case.seed % 5 == 4 and operation in (add_products, pair_images):
            first = torch.autograd.grad(loss, case.inputs, create_graph=True)
            loss = sum(x.abs().square().sum() for x in first)
        return torch.autograd.grad(loss, case.inputs, allow_unused=True, materialize_grads=True)

    is_finite = case.flaw in ("none", "deficient")
    for is_trained in (False, True)[: 1 + is_finite]:
        with without_kernels():
            expected = run(is_trained)
        with kernels(case.threads):
            before = sd.kernel_calls()
            found, again = run(is_trained), run(is_trained)
        assert is_trained or case.rank > case.m or sd.kernel_calls() > before
        scale = max(x.norm() for x in expected) if is_trained else case.inputs[0].norm() ** 2
        for x, y, same in zip(found, expected, again, strict=True):
            assert (x.shape, x.dtype) == (y.shape, y.dtype)
            if is_finite:
                assert (x - y).norm() <= 300 * torch.finfo(y.dtype).eps * (y.norm() + scale) and torch.equal(x, same)
        assert is_finite or not all(x.isfinite().all() for x in found)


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
    with kernels(2):
        found, again = run(), run()
    assert error(found, expected) < 1e-9 and torch.equal(found.dense(), again.dense())


def test_a_write_to_a_diagonal_before_the_backward_pass_is_noticed():
    diagonal, z = sd.Diagonal(randn(12)), randn(12, 3).requires_grad_()
    with kernels(1):
        total = products.sum_products(z, [(Bound(diagonal, z, sd.Rows.whole(12)), None, 1.0)])
    diagonal.values.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        total.sum().backward()


def test_a_trained_operator_has_its_gradient():
    values = torch.nn.Parameter(-torch.ones(12, dtype=F64))
    y0 = sd.LowRank.from_dense(randn(12, 9), 3)
    with everything_large():
        norm = final(sd.Linear(sd.Axis(sd.Diagonal(values), (12,), 0)), y0, 0.5, 0.05).norm()
    assert torch.autograd.grad(norm, values)[0].sum().item() == pytest.approx(0.5 * norm.item(), rel=1e-5)


@pytest.mark.parametrize("use_kernels", [False, True])
def test_a_combination_of_large_blocks_broadcasts_and_is_differentiable_in_its_weights(use_kernels):
    base, batch, weight = randn(9, 3), randn(2, 9, 3, seed=1), torch.tensor(0.5, dtype=F64, requires_grad=True)
    with everything_large(use_kernels):
        assert torch.allclose(tall.combine(base, (2.0, batch), (-1.0, base)), 2 * batch)
        tall.combine(base, (weight, batch[0])).sum().backward()
    assert torch.allclose(weight.grad, batch[0].sum())


def test_no_kernel_is_built_again_for_another_rank_or_batch():
    with kernels(1):
        for shape in ((50, 3), (4, 70, 40)):
            tall.inner(*[randn(*shape)] * 2)
    assert len(sums.pair_images.signatures) <= 2 and sums.pair_images.stats.cache_path


@pytest.mark.thorough
def test_loading_leaves_the_number_of_threads_alone():
    script = (
        "import torch, torch_sdlra as sd; torch.set_num_threads(1); x = torch.ones(2**16, 4).double();"
        "from torch_sdlra.backends import tall; assert tall.inner(x, x)[0, 0] == 2**16;"
        "print(torch.get_num_threads(), sd.kernel_calls())"
    )
    environment = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment).split() == [b"1"] * 2
