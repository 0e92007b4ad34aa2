import math

import mpmath
import pytest
import scipy.sparse
import torch
from torchdiffeq._impl.odeint import SOLVERS

import torch_sdlra as sd
from tests.helpers import C128, F64, error, final, orders, randn, random_state
from torch_sdlra.equations.exponential import long_fourier
from torch_sdlra.equations.exponential.phi import phi
from torch_sdlra.equations.local import LocalEquation, Product
from torch_sdlra.substeps import StepInterval


def dirichlet(n, drift=0.0):
    return scipy.sparse.diags_array([1 + drift, -2.0, 1 - drift], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", SOLVERS)
def test_every_torchdiffeq_method_solves_substeps_and_stays_inside_them(method):
    y0, times = random_state(8, 6, 2), []

    def field(t, x):
        times.append(float(t))
        return -t * x

    solver = sd.Odeint(method, rtol=1e-5, steps=8, options={"solver": "RK45"} if method == "scipy_solver" else None)
    y = sd.solve(field, y0, [1, 1.2], 0.1, sd.BUG(substeps=solver)).states[-1]
    assert error(y, y0 * math.exp(-0.22)) < (2e-3 if method == "euler" else 3e-4)
    assert min(times) >= 1 - 1e-12 and max(times) <= 1.2 + 1e-12


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("costly", [False, True])
def test_runge_kutta_meets_its_tolerance(rtol, costly):
    start = randn(5, 2)
    for slope, exact in [
        (lambda t, z: -(z**3), start / (1 + 2 * start**2).sqrt()),
        (lambda t, z: torch.full_like(z, 9 * math.cos(9 * t)), start + math.sin(9)),
        (lambda t, z: torch.full_like(z, float(t > 0.4)), start + 0.6),
    ]:
        equation = LocalEquation(terms=[slope], large=costly)
        assert error(sd.RungeKutta(rtol)(equation, start, StepInterval(0, 1)), exact) < 100 * rtol


@pytest.mark.parametrize("order", [1, 2, 3])
def test_phi_functions(order):
    points = [0, 1e-9, -0.04, 0.06, -3, -1e9, 0.03j, 2 - 40j]
    exact = [complex(mpmath.hyp1f1(1, order + 1, x) / math.factorial(order)) for x in points]
    assert torch.allclose(
        phi(order, torch.tensor(points, dtype=C128)), torch.tensor(exact, dtype=C128), rtol=1e-12, atol=0
    )


def stiff_operators():
    x = torch.arange(300, dtype=F64) / 300
    laplacian = sd.Stencil.derivative(300, 1.0, 2)
    plane = scipy.sparse.kronsum(dirichlet(15), dirichlet(20))
    return {
        "stencil": [laplacian + 3 * sd.Stencil.derivative(300, 1.0)],
        "fourier": [sd.Fourier.derivative(300, 1.0, 2)],
        "axes": [sd.Axis(sd.Stencil.derivative(n, 1.0, 2), (15, 20), k) for k, n in enumerate((15, 20))],
        "dense": [sd.Dense(dirichlet(300).toarray())],
        "banded": [sd.Sparse(dirichlet(300, 0.01))],
        "sparse": [sd.Sparse(plane)],
        "sparse and diagonal": [sd.Sparse(dirichlet(300)), sd.Diagonal(-50 * x)],
        "diagonal": [sd.Diagonal(-1e5 * x**4)],
    }


@pytest.mark.sampled
@pytest.mark.parametrize("name", stiff_operators())
@pytest.mark.parametrize(("dtype", "symmetric"), [(F64, True), (F64, False), (C128, False)])
def test_exponential_is_second_order_on_a_stiff_equation_with_a_known_solution(name, dtype, symmetric):
    operators, right = stiff_operators()[name], randn(3, 3, dtype=dtype)
    right = right + right.mT if symmetric else right - right.mT / 2
    matrix = sum(operator.dense(dtype) for operator in operators)
    shape = torch.linalg.solve(torch.eye(300, dtype=dtype) - matrix / 10, randn(300, 3, dtype=dtype))

    def rest(t, z):
        exact = shape * math.cos(5 * t)
        return -5 * math.sin(5 * t) * shape - matrix @ exact - exact @ right + z.sin() - exact.sin()

    equation = LocalEquation([Product(operator, None) for operator in operators] + [Product(None, right)], [rest])
    errors = [
        error(sd.Exponential(steps, rtol=1.0)(equation, shape, StepInterval(0, 0.2)), shape * math.cos(1))
        for steps in (8, 16, 32)
    ]
    assert min(orders(errors)) > 1.8 and errors[-1] < 1e-3


@pytest.mark.sampled
@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize(("dtype", "batch"), [(F64, ()), (C128, (2,))])
def test_exponential_works_in_place_on_a_large_block_as_it_does_with_a_gradient(two_sided, dtype, batch):
    start, right = randn(*batch, 2**17, 3, dtype=dtype), randn(*batch, 3, 3, seed=1, dtype=dtype)
    right, before = right + right.mH, start.clone()
    for operator in (sd.Stencil(2**17, [1, -2, 2]), sd.Diagonal(randn(2**17))):
        products = [Product(operator, right)] if two_sided else [Product(operator, None), Product(None, right)]
        equation = LocalEquation(products, [lambda t, z: z * z])
        plain, recorded = (
            sd.Exponential(rtol=1e6)(equation, x, StepInterval(0, 0.1)) for x in (start, start.clone().requires_grad_())
        )
        assert error(plain, recorded) < 1e-14 and torch.equal(start, before)


@pytest.mark.parametrize("n", [60, 63, 67, 64])
@pytest.mark.parametrize(("dtype", "symmetric"), [(F64, True), (F64, False), (C128, False), (torch.float32, True)])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_long_axis_transformed_in_two_stages_gives_the_matrix_exponential(n, dtype, symmetric, batch, monkeypatch):
    monkeypatch.setattr(long_fourier, "_LONG_AXIS", 1)
    monkeypatch.setattr(long_fourier, "_BAND_ENTRIES", 50)
    operator, right = sd.Stencil(n, [1, -2, 2]), randn(3, 3, seed=1, dtype=dtype)
    assert isinstance(long_fourier.fourier_spectrum(operator.symbol()), long_fourier.LongFourierSpectrum) == (n < 64)
    right, start = right + right.mH if symmetric else right - right.mH, randn(*batch, n, 3, dtype=dtype)
    weight, before = (0.5 + randn(*batch, 1, 1).abs()).to(dtype.to_real()).requires_grad_(), start.clone()
    equation = LocalEquation([Product(operator, None, weight), Product(None, right)])
    exact = torch.matrix_exp(0.3 * weight * operator.dense(dtype, "cpu")) @ start @ torch.matrix_exp(0.3 * right)
    with torch.no_grad():
        plain = sd.Exponential()(equation, start, StepInterval(0, 0.3))
    recorded, limit = sd.Exponential()(equation, start, StepInterval(0, 0.3)), 500 * torch.finfo(dtype).eps
    assert error(plain, exact) < limit and error(recorded, exact) < limit and torch.equal(start, before)
    assert error(*(torch.autograd.grad(x.norm(), weight)[0] for x in (recorded, exact))) < 10 * limit


@pytest.mark.parametrize("kind", ["stencil", "diagonal", "sparse"])
def test_exponential_takes_transport_along_two_axes_as_a_whole(kind):
    grid, speeds = (20, 15), [x + x.mT for x in (randn(3, 3, seed=1), randn(3, 3, seed=2))]
    along = [randn(n, seed=n) if kind == "diagonal" else sd.Stencil.derivative(n, 20.0) for n in grid]
    operators = [sd.Axis(operator, grid, k) for k, operator in enumerate(along)]
    operators = [sd.Sparse(operator.sparse()) for operator in operators] if kind == "sparse" else operators
    equation, start = (
        LocalEquation([Product(a, c) for a, c in zip(operators, speeds, strict=True)]),
        randn(300, 3),
    )
    exact = sd.RungeKutta(1e-11)(equation, start, StepInterval(0, 0.3))
    errors = [error(sd.Exponential(steps)(equation, start, StepInterval(0, 0.3)), exact) for steps in (1, 4)]
    assert max(errors) < 1e-7


def test_exponential_with_a_timed_weight_an_ensemble_and_a_jordan_block():
    shift, y0 = (
        torch.diag(torch.ones(5, dtype=F64), 1),
        sd.LowRank(torch.fft.irfft(randn(4, 6, dtype=C128), 40, 0), randn(6, 6), torch.eye(6, dtype=F64)),
    )
    laplacian, weights = (
        sd.Stencil.derivative(40, 1.0, 2),
        torch.tensor([0.01, 0.1], dtype=F64)[:, None, None],
    )
    field = (lambda t: 1 + t) * (weights * sd.Linear(laplacian, None)) + sd.Linear(None, shift)
    y = final(field, y0.expand(2), 0.2, 0.01, sd.BUG(substeps=sd.Exponential()))
    assert (
        error(
            y,
            torch.matrix_exp(0.22 * weights * laplacian.dense()) @ y0.dense() @ torch.matrix_exp(0.2 * shift).mT,
        )
        < 1e-2
    )


def test_a_field_that_cannot_be_split_is_refused():
    with pytest.raises(ValueError, match="cannot split field.*Linear"):
        final(lambda t, x: -x, random_state(8, 6, 2), 1, 0.1, sd.BUG(substeps=sd.Exponential()))


def heat(n):
    laplacian = sd.Stencil.derivative(n, 1.0, 2)
    return sd.Linear(laplacian, None) + sd.Linear(None, laplacian)


@pytest.mark.parametrize("solver", [sd.RungeKutta(), sd.Odeint("dopri5"), sd.Odeint("rk4")])
def test_an_explicit_solver_names_the_cure_for_stiffness(solver):
    with pytest.raises(sd.IntegrationError, match=r"substep failed at t = .*stiff.*Exponential\(\)"):
        final(heat(2000), random_state(2000, 2000, 2), 1, 0.01, sd.BUG(substeps=solver))


@pytest.mark.parametrize("solver", [sd.RungeKutta(), sd.Exponential(), sd.Odeint("rk4")])
def test_ksl_says_why_bug_is_the_one_for_diffusion(solver):
    with pytest.raises(sd.IntegrationError, match="backward in time.*BUG"):
        final(heat(2000), random_state(2000, 2000, 2), 1, 0.01, sd.KSL(substeps=solver))
