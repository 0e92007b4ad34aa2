import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sdlra as sd
from tests.helpers import C128, F64, error, orthonormal, randn, random_state
from torch_sdlra import geometry


@st.composite
def settings(draw):
    r, seed, dtype = draw(st.integers(1, 4)), draw(st.integers(0, 999)), draw(st.sampled_from([F64, C128]))
    m, n = draw(st.integers(4 * r + 2, 30)), draw(st.integers(4 * r + 2, 30))
    theta, omega = (sd.GaussianSketch(k, 3 * r + 2, seed + i, F64) for i, k in enumerate((m, n)))
    return random_state(m, n, r, seed, dtype), randn(m, n, seed=seed + 5000, dtype=dtype), theta, omega


def dense_projection(matrix, z, rank):
    u, _, vh = torch.linalg.svd(matrix)
    left, right = u[:, :rank] @ u[:, :rank].mH, vh[:rank].mH @ vh[:rank]
    return left @ z + z @ right - left @ z @ right


def velocity(y, rates):
    return rates.left @ y.core @ y.right.mH + y.left @ rates.core @ y.right.mH + y.left @ y.core @ rates.right.mH


@given(settings())
def test_phi_round_trips(setting):
    y, _, theta, omega = setting
    sketched, identity = geometry.phi_inverse(y, theta, omega), torch.eye(y.rank, dtype=y.dtype)
    plain = geometry.phi(sketched)
    assert error(theta(sketched.left).mH @ theta(sketched.left), identity) < 1e-10
    assert error(plain.right.mH @ plain.right, identity) < 1e-10 and error(plain, y) < 1e-10
    # The square roots commute, so the factors themselves come back, and not only their product.
    assert max(map(error, geometry.phi_inverse(plain, theta, omega).factors(), sketched.factors())) < 1e-9


@given(settings())
def test_projectors(setting):
    y, z, theta, omega = setting
    orthogonal, oblique = geometry.tangent_projection(y, z), geometry.tangent_projection(y, z, theta, omega)
    assert error(orthogonal, dense_projection(y.dense(), z, y.rank)) < 1e-9
    assert error(geometry.tangent_projection(y, orthogonal), orthogonal) < 1e-10
    assert error(geometry.tangent_projection(y, oblique, theta, omega), oblique) < 1e-10
    assert error(geometry.tangent_projection(y, oblique), oblique) < 1e-10

    def sketch(x):
        return omega(theta(x).mT).mT

    assert error(sketch(oblique.dense()), dense_projection(sketch(y.dense()), sketch(z), y.rank)) < 1e-9
    identities = [sd.IdentitySketch(k, dtype=F64) for k in y.shape]
    assert error(geometry.tangent_projection(y, z, *identities), orthogonal) < 1e-10


@given(settings())
def test_factor_equations_give_the_projected_field_in_their_gauge(setting):
    y, z, theta, omega = setting

    def field(t, x):
        return z + x * x

    value, plain = field(0, y.dense()), geometry.phi(y)
    classical = geometry.classical_equations(field, 0, plain)
    orthogonal, oblique = (
        geometry.orthogonal_equations(field, 0, y),
        geometry.oblique_equations(field, 0, y, theta, omega),
    )
    expected = dense_projection(y.dense(), value, y.rank)
    assert error(velocity(plain, classical), expected) < 1e-8 and error(velocity(y, orthogonal), expected) < 1e-8
    assert error(velocity(y, oblique), geometry.tangent_projection(y, value, theta, omega)) < 1e-8
    assert (y.left.mH @ orthogonal.left).norm() < 1e-9 * orthogonal.left.norm()
    assert (omega(y.right).mH @ omega(oblique.right)).norm() < 1e-9 * oblique.right.norm()


@given(settings())
def test_the_oblique_residual_is_the_projected_perpendicular_one_and_vanishes_with_it(setting):
    y, z, theta, omega = setting
    perpendicular = z - dense_projection(y.dense(), z, y.rank)
    assert error(geometry.perpendicular_residual(lambda t, x: z, 0, y, rank=30), perpendicular) < 1e-9
    residual = geometry.oblique_residual(lambda t, x: z, 0, y, theta, omega)
    assert error(residual, geometry.tangent_projection(y, perpendicular, theta, omega)) < 1e-8
    assert geometry.oblique_residual(lambda t, x: z - perpendicular, 0, y, theta, omega).norm() < 1e-9 * z.norm()


@given(settings())
def test_distortion_bounds_the_gram_matrix_of_a_sketch_orthogonal_basis(setting):
    y, _, theta, omega = setting
    basis = geometry.phi_inverse(y, theta, omega).left
    squares = 1 / torch.linalg.eigvalsh(basis.mH @ basis)
    assert geometry.distortion(theta, y.left).item() == pytest.approx((squares - 1).abs().max().item(), rel=1e-8)


def test_compatibility_of_a_structured_field():
    y, values = random_state(300, 200, 2), 1 / torch.arange(1, 101, dtype=F64)
    source = sd.LowRank(orthonormal(300, 100, 7), values.diag(), orthonormal(200, 100, 8))
    sylvester = sd.Linear(randn(300, 300), None) + sd.Linear(None, randn(200, 200)) + sd.Polynomial([0, 1])
    assert geometry.compatibility(sylvester, 0, y, 0) < 1e-11
    assert geometry.compatibility(sylvester + sd.Polynomial([0, 0, 1]), 0, y, 3) < 1e-11
    tail = torch.linalg.svdvals(source.dense() - dense_projection(y.dense(), source.dense(), 2))[4:].norm()
    assert geometry.compatibility(sylvester + sd.Source(source), 0, y, 4).item() == pytest.approx(tail.item(), rel=0.15)


def test_the_projected_field_is_the_dense_tangent_projection():
    y, field = random_state(9, 7, 2), sd.Polynomial([1, 0, 1])
    u, v, slope = torch.linalg.qr(y.left).Q, torch.linalg.qr(y.right).Q, 1 + y.dense() ** 2
    expected = u @ u.mT @ slope + slope @ v @ v.mT - u @ u.mT @ slope @ v @ v.mT
    assert error(geometry.projected_field(field, 0.0, y), expected) < 1e-12
