"""GMRES, its preconditioners and the Krylov flow, against dense linear algebra."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sdlra as sd
from tests.helpers import C128, F64, error, randn
from torch_sdlra.backends.rows import Rows
from torch_sdlra.equations.exponential.krylov import krylov_flow
from torch_sdlra.equations.exponential.series import LinearProblem
from torch_sdlra.equations.linear.gmres import gmres
from torch_sdlra.equations.linear.preconditioners import preconditioners
from torch_sdlra.equations.local import Product

dtypes, seeds = st.sampled_from([F64, C128]), st.integers(0, 99)


@settings(max_examples=10)
@given(st.integers(1, 70), dtypes, seeds, st.sampled_from([1e-100, 1, 1e100]))
def test_gmres_solves_each_member_at_any_scale(n, dtype, seed, scale):
    a = 1.3 * torch.eye(n) + randn(3, n, n, seed=seed, dtype=dtype) / n**0.5
    b = scale * randn(3, n, 2, seed=seed + 1, dtype=dtype) * torch.tensor([1, 1e-9, 0])[:, None, None]
    x, converged = gmres(lambda z: a @ z, lambda z: z, b, torch.ones_like(b), 1e-10, 20)
    assert converged.all() and not x[2].any() and all(error(a[k] @ x[k], b[k]) < 2e-10 for k in (0, 1))


def test_gmres_reports_a_stall_which_a_preconditioner_ends():
    b = torch.eye(100, 1, dtype=F64)
    assert not gmres(lambda z: z.roll(1, 0), lambda z: z, b, 0 * b, 1e-8, 2)[1]
    x, converged = gmres(lambda z: z.roll(1, 0), lambda z: z.roll(-1, 0), b, 0 * b, 1e-8, 1)
    assert converged and error(x, b.roll(-1, 0)) < 1e-14


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("kind", ["fourier", "walls", "dense"])
def test_the_last_preconditioner_inverts_a_sylvester_equation(kind, dtype, adjoint):
    left = {
        "fourier": sd.Fourier.derivative(20, 1, 2) + sd.Fourier.derivative(20, 1),
        "walls": sd.Stencil.derivative(20, 1, 2, boundary="dirichlet"),
        "dense": sd.Dense(randn(20, 20, dtype=dtype)),
    }[kind]
    right, b = randn(3, 3, seed=1, dtype=dtype), randn(20, 3, seed=2, dtype=dtype)
    *_, solve = preconditioners([Product(None, None), Product(left, None, -0.1), Product(None, right, -0.1)], b)
    x, a = solve(b, adjoint), left(torch.eye(20, dtype=dtype))
    assert error(x - 0.1 * (a.mH @ x + x @ right.mH if adjoint else a @ x + x @ right), b) < 1e-10


@settings(max_examples=10)
@given(st.sampled_from([1, 12, 200]), dtypes, seeds, st.sampled_from([0.01, 1, 30]), st.booleans())
def test_the_krylov_flow_is_the_exponential_with_a_source_and_a_ramp(n, dtype, seed, h, forced):
    a = randn(n, n, seed=seed, dtype=dtype) / n**0.5
    a, (block, source, ramp) = a - a.mH - 0.1 * a @ a.mH, randn(3, n, 2, seed=seed + 1, dtype=dtype)
    whole = torch.block_diag(a, torch.ones(2, dtype=dtype).diag(2))
    whole[:n, n:] = forced * torch.cat([ramp, source], 1)
    exact = (torch.matrix_exp(h * whole) @ torch.cat([block, torch.eye(4)[:, 2:]]))[:n]
    problem = LinearProblem(lambda z: a @ z, Rows.whole(n), *[source, ramp] * forced)
    assert (krylov_flow(problem, block, h) - exact).norm() < 1e-6 * max(exact.norm(), block.norm())
