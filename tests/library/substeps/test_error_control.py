import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch

import torch_sdlra as sd
from tests.helpers import F64, error, final, randn, random_state
from torch_sdlra.states.basis import Basis, Space
from torch_sdlra.substeps import Span


def rotations(frequencies):
    return scipy.sparse.block_diag([np.array([[0, w], [-w, 0]]) for w in frequencies], "csr")


@pytest.mark.parametrize(
    "matrix",
    [
        rotations(np.linspace(1, 600, 140)),
        scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(280, 280)) * 1e3,
        scipy.sparse.diags_array([1.0, -1.0], offsets=[-1, 0], shape=(280, 280)) * 300,
        scipy.sparse.diags_array([1.0, -1.0, 0.1], offsets=[-40, 40, 0], shape=(280, 280)) * 50,
    ],
    ids=["oscillation", "diffusion", "upwind", "wide"],
)
def test_the_sparse_flow_is_accurate_on_rough_data(matrix):
    y0, push = random_state(280, 6, 1), randn(280, 1, seed=5)
    field = sd.Linear(matrix, None) + (lambda t: 1 + t) * sd.Source(sd.LowRank(push, [[1.0]], y0.right))
    system = np.zeros((282, 282))
    system[:280, :280], system[:280, 280], system[280, 281] = matrix.toarray(), push[:, 0], 1
    exact = scipy.linalg.expm(0.1 * system) @ np.r_[(y0.left @ y0.core)[:, 0], 1, 1]
    bases = (Basis(x, Space(side, sd.Rows.whole(len(x)))) for side, x in enumerate((y0.left, y0.right)))
    block = sd.Exponential()(field.restrict_factor(*bases), y0.left @ y0.core, Span(0, 0.1))
    assert error(block, torch.tensor(exact[:280, None])) < 1e-7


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
