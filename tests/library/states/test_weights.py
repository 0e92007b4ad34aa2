import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sdlra as sd
from tests.helpers import C128, F64, INTEGRATORS, PROJECTIONS, error, final, randn, random_state

pytestmark = pytest.mark.filterwarnings("ignore::torch_sdlra.RankWarning")


def inner_product(kind, n):
    """The weights, and the matrix L with LᵀL = W."""
    if kind is None:
        return None, torch.eye(n, dtype=F64)
    h = torch.logspace(0, -6, n + 1, dtype=F64)
    if kind == "vector":
        return h[1:], h[1:].sqrt().diag()
    mass = scipy.sparse.diags_array([h[1:-1] / 6, (h[:-1] + h[1:]) / 3, h[1:-1] / 6], offsets=[-1, 0, 1])
    return mass, torch.linalg.cholesky(torch.tensor(mass.toarray())).mT


kinds = st.sampled_from([None, "vector", "matrix"])


@given(kinds, kinds, st.sampled_from([F64, C128]), st.integers(1, 5), st.booleans())
def test_a_truncation_is_the_best_in_the_weighted_norm(first, second, dtype, rank, tall):
    m, n = (13, 9) if tall else (9, 13)
    (w, a), (u, b), full = inner_product(first, m), inner_product(second, n), random_state(m, n, 7, dtype=dtype)
    values = torch.linalg.svdvals(a.to(dtype) @ full.dense() @ b.mT.to(dtype))
    y = sd.LowRank(full.left, full.core, full.right, weights=(w, u))
    assert torch.allclose(y.singular_values(), values[:7], rtol=1e-9, atol=1e-14) and torch.equal(
        y.dense(), full.dense()
    )
    assert torch.allclose(y.inner(y).real, y.norm() ** 2) and torch.allclose(y.mT.norm(), values.norm())
    for best in (y.truncate(rank), sd.LowRank.from_dense(full.dense(), rank, weights=(w, u))):
        assert torch.allclose(best.distance(y), values[rank:].norm()) and torch.allclose(
            best.distance(full.dense()), values[rank:].norm()
        )


def test_large_matrices_and_formulas_take_weights():
    (w, a), (u, b) = inner_product("vector", 600), inner_product("matrix", 700)
    x, z = torch.linspace(0, 1, 600, dtype=F64), torch.linspace(0, 1, 700, dtype=F64)
    matrix = 1 / (1 + x[:, None] + z)
    tail = torch.linalg.svdvals(a @ matrix @ b.mT)[3:].norm()
    for y in (
        sd.LowRank.from_dense(matrix, 3, weights=(w, u)),
        sd.LowRank.from_function(lambda i, j: matrix[i, j], (600, 700), 3, weights=(w, u)),
    ):
        assert y.distance(matrix) < 1.01 * tail


@pytest.mark.sampled
@pytest.mark.parametrize("name", INTEGRATORS)
@pytest.mark.parametrize("projection", [*PROJECTIONS, "srht", "multi"])
@pytest.mark.parametrize("solver", [sd.Odeint("rk4"), sd.Exponential(8)], ids=["rk4", "exponential"])
def test_a_weighted_run_is_the_plain_one_in_scaled_variables(name, projection, solver):
    (w, a), (u, b) = inner_product("vector", 20), inner_product("matrix", 16)
    first, second, start, source = (
        randn(20, 20) / 5,
        randn(16, 16, seed=1) / 4,
        random_state(20, 16, 3),
        random_state(20, 16, 1, 5),
    )
    settings = PROJECTIONS.get(projection, {"sketch": projection}) | {"substeps": solver}
    if projection == "oblique":  # A sketch that embeds exactly makes the oblique projection the orthogonal one.
        settings["sketch"] = tuple(sd.IdentitySketch(k, dtype=F64) for k in (20, 16))
    settings |= {"tol": 0, "max_rank": 3} if name not in ("lie", "strang", "bug") else {}

    def run(a, b, weights):
        def unscaled(y, weights=None):
            return sd.LowRank(a.inverse() @ y.left, y.core, b.inverse() @ y.right, weights=weights)

        A, B = a.inverse() @ first @ a, b.inverse() @ second @ b
        field = sd.Linear(A, B) + sd.Linear(None, B) + sd.Source(unscaled(source))
        return a @ final(field, unscaled(start, weights), 0.1, 0.05, INTEGRATORS[name](**settings)).dense() @ b.mT

    assert error(run(a, b, (w, u)), run(torch.eye(20, dtype=F64), torch.eye(16, dtype=F64), None)) < 1e-8


@pytest.mark.parametrize("projection", ["orthogonal", "oblique"])
def test_conserved_functionals_with_weights(projection):
    (w, _), (u, _), ones = inner_product("vector", 20), inner_product("matrix", 16), torch.ones(20, dtype=F64)
    plain, v = random_state(20, 16, 2), randn(16)
    y0, field = (
        sd.LowRank(plain.left, plain.core, plain.right, weights=(w, u)),
        sd.Linear(sd.Stencil(20, [1, -2, 1]), randn(16, 16)),
    )
    for conserve, value in (
        ((ones, v), lambda y: ones @ (y @ v)),
        (W := sd.LowRank((1 / w)[:, None], [[1.0]], v[:, None]), W.inner),
    ):
        y = final(
            field, y0, 0.2, 0.1, sd.AugmentedBUG(0.5, conserve=conserve, projection=projection, sketch="gaussian")
        )
        assert value(y).item() == pytest.approx(value(y0).item(), rel=1e-9)


def test_weights_are_saved_and_resumed(tmp_path):
    weights = inner_product("matrix", 12)[0], inner_product("vector", 9)[0]
    y0, field, path = (
        sd.LowRank.from_dense(randn(12, 9), 3, weights=weights),
        sd.Linear(randn(12, 12), randn(9, 9)),
        tmp_path / "c",
    )
    sd.solve(field, y0, [0, 0.1], 0.05, callbacks=[sd.Checkpoint(path)])
    whole, resumed = (sd.solve(field, y0, [0, 0.1, 0.2], 0.05, resume=x).states[-1] for x in (None, path))
    assert torch.equal(whole.dense(), resumed.dense()) and whole.norm() == resumed.norm()
    assert torch.equal(sd.load(path).states[0].weights[1], weights[1])
    other = sd.LowRank.from_dense(randn(12, 9), 3, weights=(2 * weights[0], weights[1]))
    other.load_state_dict(whole.state_dict())
    assert other.norm() == whole.norm()


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (([1, 0, 1], None), r"weights\[0\] must be positive"),
        ((None, [1, 1]), r"weights\[1\] has shape"),
        ((None, [[1, 2, 0], [2, 1, 0], [0, 0, 1]]), "positive definite"),
        ((None, [[2, 1, 0], [0, 2, 0], [0, 0, 1]]), "symmetric"),
        (torch.ones(3), "a pair"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        sd.LowRank.from_dense(randn(3, 3), 1, weights=weights)
