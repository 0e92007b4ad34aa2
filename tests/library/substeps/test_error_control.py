import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch

import torch_sdlra as sd
from tests.helpers import C128, F64, error, final, orthonormal, randn, random_state
from torch_sdlra.bases.basis import Basis, Space
from torch_sdlra.equations.exponential import pade, rational
from torch_sdlra.substeps import StepInterval
from torch_sdlra.support.errors import Breakdown


def rotations(frequencies):
    return scipy.sparse.block_diag([scipy.sparse.coo_array(np.array([[0.0, w], [-w, 0]])) for w in frequencies], "csr")


def banded(values, offsets=(-1, 0, 1)):
    return scipy.sparse.diags_array(values, offsets=offsets, shape=(280, 280), dtype=np.result_type(*values, float))


SMOOTH = torch.linspace(0, np.pi, 282, dtype=F64)[1:-1, None].sin()


def flow(matrix, mass, start, push):
    """One substep of u′ = M⁻¹A u + (1 + t)·push."""
    start, push, right = (x.to(C128 if np.iscomplexobj(matrix) else F64) for x in (start, push, orthonormal(6, 1)))
    field = sd.Linear(matrix if mass is None else sd.Inverse(mass) @ matrix, None)
    field = field + (lambda t: 1 + t) * sd.Source(sd.LowRank(push, [[1.0]], right))
    bases = (Basis(x, Space(side, sd.Rows.whole(len(x)))) for side, x in enumerate((start / start.norm(), right)))
    return sd.Exponential()(field.restrict_factor(*bases), start, StepInterval(0, 0.1))


@pytest.mark.sampled
@pytest.mark.parametrize("start", [randn(280, 1), SMOOTH], ids=["rough", "smooth"])
@pytest.mark.parametrize(
    ("matrix", "mass"),
    [
        pytest.param(rotations(np.linspace(1, 600, 140)), None, id="oscillation"),
        pytest.param(banded([1e3, -2e3, 1e3]), None, id="diffusion"),
        pytest.param(banded([300, -300, 0]), None, id="upwind"),
        pytest.param(banded([50, 5, -50], [-40, 0, 40]), None, id="wide"),
        pytest.param(banded([1.01e6, -2e6, 0.99e6]), None, id="convection and diffusion"),
        pytest.param(banded([1e6, -2e6, 1e6]) * (1 + 2j), None, id="Ginzburg-Landau"),
        pytest.param(banded([1.001e6, -2e6, 0.999e6]), banded([1 / 6, 2 / 3, 1 / 6]), id="mass"),
    ],
)
def test_the_sparse_flow_is_accurate(matrix, mass, start):
    push, system = randn(280, 1, seed=5), np.zeros((282, 282), matrix.dtype)
    dense = matrix.toarray() if mass is None else np.linalg.solve(mass.toarray(), matrix.toarray())
    system[:280, :280], system[:280, 280], system[280, 281] = dense, push[:, 0], 1
    exact = scipy.linalg.expm(0.1 * system) @ np.r_[start[:, 0], 1, 1]
    assert error(flow(matrix, mass, start, push), torch.tensor(exact[:280, None])) < 1e-7


@pytest.mark.parametrize(
    ("matrix", "mass", "start"),
    [
        pytest.param(rotations(np.linspace(3e4, 4.5e4, 140)), None, randn(280, 1), id="rotations"),
        pytest.param(rotations([1e9] + [1] * 139), None, SMOOTH, id="one fast rotation"),
        pytest.param(banded([1e7, 0, -1e7]), None, SMOOTH, id="transport"),
        pytest.param(banded([-1e18, 1], [-140, 140]), None, SMOOTH * (torch.arange(280) < 140)[:, None], id="springs"),
        pytest.param(banded([-1e3, 2e3, -1e3]), None, SMOOTH, id="backward heat"),
        pytest.param(banded([1e3, -2e3, 1e3]), banded([-1 / 6, -2 / 3, -1 / 6]), SMOOTH, id="negative mass"),
    ],
)
def test_what_two_step_sizes_would_both_damp_away_is_refused(matrix, mass, start, monkeypatch):
    monkeypatch.setattr(rational, "_MOST_STEPS", 32)
    with pytest.raises(Breakdown, match="oscillation or growth"):
        flow(matrix, mass, start, 1e-3 * SMOOTH)


@pytest.mark.parametrize("count", [1, 2, 16])
@pytest.mark.parametrize("reach", [0.0, 5.0, 33.0, 129.0, 1e9, np.inf, np.nan])
def test_the_checking_steps_span_the_interval(count, reach):
    assert sum(leg.length * leg.steps for leg in pade.checking(count, reach)) == pytest.approx(1, abs=1e-15)


@pytest.mark.thorough
def test_the_gradient_of_a_complex_flow_with_a_mass_matrix():
    y0, mass = random_state(280, 3, 2, dtype=C128), banded([1 / 6, 2 / 3, 1 / 6])
    term = sd.Linear(sd.Inverse(mass) @ (banded([30, -50, 20]) * (1 + 1j)), None)

    def loss(weight, core):
        start = sd.LowRank(y0.left, core, y0.right)
        return final(weight * term, start, 0.1, 0.1, sd.BUG(substeps=sd.Exponential())).dense()[5:7, 1]

    inputs = torch.tensor(0.7, dtype=F64, requires_grad=True), y0.core.clone().requires_grad_()
    assert torch.autograd.gradcheck(loss, inputs, atol=1e-6, fast_mode=True)


@pytest.mark.thorough
def test_an_oscillation_too_fast_to_resolve_is_not_damped_in_silence():
    with pytest.raises(sd.IntegrationError, match="oscillation"):
        final(
            sd.Linear(rotations(np.linspace(1e5, 2e5, 140))),
            random_state(280, 6, 1),
            1,
            1,
            sd.BUG(substeps=sd.Exponential()),
        )


def test_a_matrix_without_an_eigenbasis_is_resolved_too():
    jordan, y0 = torch.diag(torch.full((3,), 4.0, dtype=F64), 1) - torch.eye(4), random_state(4, 4, 4)
    y = final(sd.Linear(None, jordan), y0, 0.5, 0.5, sd.BUG(substeps=sd.Exponential()))
    assert error(y, y0.dense() @ torch.matrix_exp(0.5 * jordan).mT) < 1e-5


@pytest.mark.parametrize("solver", [sd.Exponential(), sd.RungeKutta(1e-6)], ids=repr)
def test_growth_of_the_restricted_operator_is_told_from_that_of_the_equation(solver):
    w = np.linspace(1, 40, 8)
    damped = np.block([[np.zeros((8, 8)), np.eye(8)], [-np.diag(w**2), -0.01 * np.diag(w)]])

    def run(matrix):
        final(
            sd.Linear(matrix, None) + sd.Linear(None, matrix),
            random_state(16, 16, 3),
            0.4,
            0.1,
            sd.BUG(substeps=solver),
        )

    with pytest.warns(sd.StabilityWarning, match="far from normal"):
        run(damped)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run(randn(16, 16).numpy() + 10 * np.eye(16))


@pytest.mark.sampled
@pytest.mark.parametrize("solver", [sd.RungeKutta(), sd.Odeint("dopri5"), sd.Odeint("rk4"), sd.Exponential()], ids=repr)
def test_a_blow_up_beside_diffusion_is_called_one(solver):
    laplacian, y0 = sd.Stencil.derivative(16, 3.0, 2), sd.LowRank.from_dense(torch.ones(16, 16, dtype=F64), 1)
    with pytest.raises(sd.IntegrationError, match="blows up"):
        final(sd.Linear(laplacian) + sd.Polynomial([0, 0, 1]), y0, 3, 0.1, sd.BUG(substeps=solver))


@pytest.mark.parametrize("kind", [sd.MidpointBUG, sd.KSL])
def test_a_decomposition_that_does_not_converge_is_redone(kind, monkeypatch):
    field, y0 = sd.Linear(randn(9, 9), sd.Stencil(8, [1, -2, 1])), random_state(9, 8, 1).truncate(3)
    expected = final(field, y0, 0.05, 0.05, kind(substeps=sd.Exponential()))

    def fail(*_, **__):
        raise torch.linalg.LinAlgError("did not converge")

    for name in ("svd", "svdvals", "eigh"):
        monkeypatch.setattr(torch.linalg, name, fail)
    y = final(field, y0, 0.05, 0.05, kind(substeps=sd.Exponential()))
    assert error(y, expected) < 1e-9 and torch.allclose(y.singular_values().norm(), y.norm())
