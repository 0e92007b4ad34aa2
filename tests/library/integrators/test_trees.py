from functools import cache, partial

import pytest
import torch
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import torch_sdlra as sd
from tests.helpers import C128, F64, error, everything_large, final, orders, randn, random_state
from tests.trees import SHAPE, SHAPES, coupling, dense_solve, from_dense, random_tree, rebuilt, with_exact_rank

INTEGRATORS = {"lie": sd.KSL, "strang": partial(sd.KSL, 2), "bug": sd.BUG, "augmented": sd.AugmentedBUG}
RK4 = sd.Odeint("rk4")
each_shape, each_integrator = pytest.mark.parametrize("name", SHAPES), pytest.mark.parametrize("method", INTEGRATORS)


@cache
def solved(name):
    field, y0 = with_exact_rank(name)
    return field, y0, dense_solve(field, y0, 0.4)


@pytest.mark.sampled
@each_shape
@each_integrator
@pytest.mark.filterwarnings("ignore::torch_sdlra.RankWarning")
def test_the_order_against_a_dense_solve(name, method):
    (field, y0, truth), limit = solved(name), {"max_rank": 2} if method == "augmented" else {}
    # Spare directions lift the augmented integrator above its guaranteed order, by a share that varies with the step.
    steps = (0.1, 0.05, 0.025, 0.0125) if method == "augmented" else (0.05, 0.025)
    errors = [error(final(field, y0, 0.4, dt, INTEGRATORS[method](substeps=RK4, **limit)), truth) for dt in steps]
    least, most = {"strang": (1.8, 2.2), "augmented": (0.9, 4.2)}.get(method, (0.85, 1.2))
    assert least < sum(orders(errors)) / (len(steps) - 1) < most, errors


@pytest.mark.sampled
@each_shape
@each_integrator
@pytest.mark.parametrize("sketch", ["gaussian", "srht"])
def test_orthogonal_sketching_is_the_classical_run(name, method, sketch):
    shape = (40, 4, 30, 3, 4)
    field, y0 = coupling(0, C128, shape), random_tree(name, 2, 0, C128, shape)
    make = partial(INTEGRATORS[method], *[0.3] * (method == "augmented"), substeps=RK4)
    classical = final(field, y0, 0.1, 0.05, make(sketch=None))
    assert error(final(field, y0, 0.1, 0.05, make(sketch=sketch, sketch_size=8, resample=True)), classical) < 1e-10
    if method != "augmented":
        assert 1e-6 < error(final(field, y0, 0.1, 0.05, make(sketch=sketch, projection="oblique")), classical) < 0.3


@pytest.mark.sampled
@pytest.mark.parametrize("kind", [sd.TensorTrain, sd.Tucker])
@each_integrator
def test_two_leaves_are_the_matrix_integrator(kind, method):
    A, B, y0, M = randn(9, 9, dtype=C128) / 3, randn(7, 7) / 3, *(random_state(9, 7, r, r, C128) for r in (3, 2))
    matrix = sd.Linear(A, B) + torch.cos * sd.Hadamard(M) + sd.Source(M)
    tree = sd.Kronecker({0: A, 1: B}) + torch.cos * sd.Hadamard(m := kind.from_dense(M.dense())) + sd.Source(m)
    expected = final(matrix, y0, 0.2, 0.1, INTEGRATORS[method]())
    assert error(final(tree, kind.from_dense(y0.dense(), 3), 0.2, 0.1, INTEGRATORS[method]()), expected) < 1e-10


@pytest.mark.parametrize("method", ["lie", "strang"])
def test_the_sweep_itself_is_the_matrix_splitting(method):
    """Two modes go to the matrix code. A third of length 1 sends the same equation through the sweep."""
    A, B, y0 = randn(9, 9, dtype=C128) / 3, randn(7, 7) / 3, random_state(9, 7, 3, dtype=C128)
    expected = final(sd.Linear(A, B) + sd.Linear(A.mH), y0, 0.2, 0.1, INTEGRATORS[method]())
    field, train = (
        sd.Kronecker({0: A, 1: B}) + sd.Kronecker({0: A.mH}),
        sd.TensorTrain.from_dense(y0.dense()[..., None], 3),
    )
    assert error(final(field, train, 0.2, 0.1, INTEGRATORS[method]()).dense()[..., 0], expected) < 1e-8


def make_terms(name, dtype, shape):
    M, N = (random_tree(name, 2, k, dtype, shape) * 3 for k in (1, 2))
    flat = random_tree(name, 2, 3, dtype, (shape[0], 1, *shape[2:]))
    D = sd.Kronecker({0: sd.Stencil(shape[0], [0.5, 0.1, -0.5]), 2: sd.Fourier.derivative(shape[2], 30.0)})
    values = randn(shape[1], dtype=dtype)
    return {
        "source": sd.Source(M),
        "hadamard": sd.Hadamard(M) - sd.Hadamard(flat),
        "composed": sd.Hadamard(M) @ D + D @ sd.Hadamard(N) @ D + D @ (D + sd.Source(M)),
        "weights": torch.cos * D + (lambda t: t) * (sd.Source(N) + sd.Hadamard(M)),
        "many weights": sum((lambda t, k=k: torch.sin(k * t)) * sd.Kronecker({1: values + k}) for k in range(6)) / 9,
        "timed": sd.Kronecker({1: lambda t: values * float(t)}) + sd.Hadamard(lambda t: M * float(t)),
        "function": sd.Polynomial([0, 0, 1]) + (lambda t, A: A.flip(0) * 0.5),
        "dependent": sd.Dependent(lambda t, y: y.norm() * D, kind=type(M)),
    }


@pytest.mark.thorough
@settings(max_examples=60, phases=[Phase.generate])
@given(
    name=st.sampled_from(list(SHAPES)),
    method=st.sampled_from(list(INTEGRATORS)),
    solver=st.sampled_from([sd.RungeKutta(), RK4, sd.Exponential(2)]),
    dtype=st.sampled_from([F64, C128, torch.float32]),
    terms=st.sets(st.sampled_from(list(make_terms("train", F64, SHAPE))), min_size=1, max_size=2),
    shape=st.sampled_from([(3, 2, 3), (9, 2, 4), (3, 10, 3, 2), (3, 2, 3, 2, 2)]),
    large=st.booleans(),
)
def test_at_full_rank_a_random_field_agrees_with_a_dense_solve(name, method, solver, dtype, terms, shape, large):
    wide = C128 if dtype.is_complex else F64
    assume(dtype == wide or "timed" not in terms)  # Its functions hold data that .float() does not reach.
    field = coupling(0, wide, shape) + sum(x for key, x in make_terms(name, wide, shape).items() if key in terms)
    y0 = from_dense(name, (A := randn(*shape, dtype=wide)) / A.norm())
    truth = dense_solve(field, y0, 0.02)
    field, y0 = (field, y0) if dtype == wide else (field.float(), y0.float())
    with everything_large() if large else torch.no_grad():
        y = final(field, y0, 0.02, 0.01, INTEGRATORS[method](substeps=solver))
    # BUG's frames do not span the space even at full rank, and a first-order method holds `Dependent` at the start.
    first_order = method == "bug" or ("dependent" in terms and method != "strang")
    assert y.dtype == dtype and error(y.dense().to(wide), truth) < (
        5e-4 if first_order else 1e-5 if dtype == wide else 1e-4
    )


@pytest.mark.thorough
@each_shape
def test_dependent_coefficients_keep_the_second_order(name):
    y0 = random_tree(name, 2)
    field = sd.Dependent(lambda t, y: -(y.norm() ** 2) * sd.Kronecker({}))
    errors = [error(final(field, y0, 1, dt, sd.KSL(2)), y0 * 3**-0.5) for dt in (0.1, 0.05)]
    assert 1.8 < orders(errors)[0] < 2.3


@pytest.mark.sampled
@each_shape
@pytest.mark.parametrize("method", ["lie", "strang", "augmented"])
def test_ranks_grow_from_a_product_state_that_the_field_leaves_at_a_right_angle(name, method):
    """Two flips at once are perpendicular to the tangent space, so a blind sweep would stand still."""
    flip, kind = sd.Dense([[0, 1], [1, 0]]), SHAPES[name]
    field = -1j * sum(sd.Kronecker({k: flip, (k + 2) % 5: flip}) for k in range(5))
    y0 = kind[0].product([torch.tensor([1, 0], dtype=C128)] * 5, **kind[1])
    y = final(field, y0 if method == "augmented" else y0.truncate(4), 0.5, 0.05, INTEGRATORS[method]())
    assert error(y, dense_solve(field, y0, 0.5)) < (2e-3 if method == "augmented" else 1e-4)


@each_shape
def test_stiff_diffusion_takes_bug_and_the_exponential_solver(name):
    shape = (200, 4, 100, 3, 4)
    waves = [torch.arange(n, dtype=F64) * 2 * torch.pi / n for n in shape]
    kind, tree = SHAPES[name]
    first, second = (kind.product([(k * x).cos() for x in waves], **tree) for k in (0, 1))
    field = sum(sd.Kronecker({k: sd.Fourier.derivative(n, 2 * torch.pi, 2)}) for k, n in enumerate(shape))
    y = final(field, first + second, 0.2, 0.1, sd.BUG(substeps=sd.Exponential()))
    assert y.distance(first + second * torch.e**-1) < 1e-8 * y.norm()
    with pytest.raises(sd.IntegrationError, match="Use BUG"):
        final(field, first + random_tree(name, 2, shape=shape), 0.2, 0.1, sd.KSL(substeps=sd.Exponential()))


@pytest.mark.sampled
@each_shape
@each_integrator
def test_gradients(name, method):
    shape = (4, 3, 9)
    solver = [RK4, sd.Exponential()][(list(SHAPES).index(name) + list(INTEGRATORS).index(method)) % 2]
    y0, target, linear = random_tree(name, 2, shape=shape), random_tree(name, 2, 4, shape=shape), coupling(shape=shape)
    integrator = INTEGRATORS[method](*[0.3] * (method == "augmented"), substeps=solver)

    def loss(weight, matrix, *parts, recompute=False):
        field = weight * linear + sd.Kronecker({1: matrix}) + sd.Hadamard(rebuilt(y0, parts))
        return final(field, rebuilt(y0, parts), 0.1, 0.05, integrator, recompute=recompute).inner(target)

    inputs = [x.clone().requires_grad_() for x in (torch.tensor(0.7, dtype=F64), randn(3, 3), *y0.parts())]
    assert torch.autograd.gradcheck(loss, inputs, fast_mode=True, atol=1e-6, rtol=1e-4)
    plain, replayed = (torch.autograd.grad(loss(*inputs, recompute=flag), inputs) for flag in (False, True))
    assert max(map(error, replayed, plain)) < 1e-9


@pytest.mark.sampled
@each_shape
@each_integrator
def test_a_run_is_logged_stored_and_resumed_exactly(name, method, tmp_path):
    field, y0, times = coupling(), random_tree(name, 1).truncate(2), [0, 0.02, 0.04]
    make = partial(INTEGRATORS[method], *[0.1] * (method == "augmented"))
    whole = sd.solve(field, y0, times, 0.01, make(), store=tmp_path / "states")
    callbacks = [sd.Checkpoint(tmp_path / "c"), sd.TensorBoardLogger(tmp_path, reference=lambda t: y0)]
    sd.solve(field, y0, times[:2], 0.01, make(), callbacks)
    resumed = sd.solve(field, y0, times, 0.01, make(), callbacks, resume=tmp_path / "c")
    assert all(map(torch.equal, resumed.states[-1].parts(), whole.states[-1].parts()))
    assert (
        error(make().step(field, 0.03, make().step(field, 0.02, whole.states[1], 0.01), 0.01), whole.states[2]) < 1e-12
    )


@pytest.mark.thorough
def test_step_control_jumps_and_a_system():
    y0, one = random_tree("train", 2), sd.Kronecker({})
    pulse = (lambda t: 100.0 * (0.5 <= t < 0.51)) * one
    assert error(sd.solve(pulse, y0, [0, 1], jumps=[0.5, 0.51]).states[-1], y0 * torch.e) < 1e-6
    system = sd.System(f=lambda t, y: -y["x"] * one, x=lambda t, y: y["f"].norm() - y["x"])
    y = final(system, {"f": y0, "x": 0.0}, 1, 0.02, sd.KSL(2))
    truth = dense_solve(
        lambda t, z: torch.stack([-z[1] * z[0], z[0] - z[1]]), sd.Tucker.product([[1.0, 0.0], [1.0]]), 1
    )
    assert error(y["f"], y0 * truth[0]) < 1e-4 and error(y["x"], truth[1, 0]) < 1e-4


@pytest.mark.parametrize("way", ["load", "data", "submodule"])
def test_a_changed_field_takes_effect(way):
    y0, integrator = random_tree("train", 2), sd.KSL()
    field, other = (coupling(k) + sd.Hadamard(random_tree("train", 2, k)) for k in (1, 2))
    before = integrator.step(field, 0, y0, 0.1)
    if way == "load":
        field.load_state_dict(other.state_dict())
    elif way == "data":
        for mine, theirs in zip(field.buffers(), other.buffers(), strict=True):
            mine.data = theirs.clone()
    else:
        field.terms = other.terms
    expected = sd.KSL().step(other, 0, y0, 0.1)
    assert error(integrator.step(field, 0, y0, 0.1), expected) < 1e-12 < 1e-3 < error(before, expected)


def test_a_blow_up_is_called_one():
    y0 = random_tree("train", 2)
    with pytest.raises(sd.IntegrationError, match="blows up") as caught:
        final(sd.Polynomial([0, 0, 0, 1e3]), y0, 10, 0.01)
    assert len(caught.value.solution.states) > 1


@pytest.mark.parametrize(
    ("field", "integrator", "message"),
    [
        (coupling(), sd.ProjectedRungeKutta(), "ProjectedRungeKutta needs a LowRank"),
        (coupling(), sd.BUG(sketch=sd.GaussianSketch(5, 4, dtype=F64)), "sketch must be one name"),
        (coupling(), sd.AugmentedBUG(conserve=(randn(5), randn(4))), "conserve"),
        (sd.Linear(randn(5, 5)), None, "Linear acts on two modes"),
        (sd.Kronecker({5: randn(5)}), None, "names mode 5"),
        (sd.Kronecker({1: randn(5)}), None, "mode has length 4"),
        (sd.Hadamard(random_tree("tucker", 2)), None, "must be a TensorTrain"),
        (sd.Source(random_state(5, 4, 1)), None, "must be a TensorTrain"),
        (1j * coupling(), None, "complex"),
    ],
)
def test_what_a_tree_cannot_do_is_refused_by_name(field, integrator, message):
    with pytest.raises((ValueError, TypeError), match=message):
        final(field, random_tree("train", 2), 0.1, 0.1, integrator)


def test_the_expectation_is_the_dense_one():
    y, field = random_tree("branching", 3, dtype=C128), coupling(0, C128)
    assert torch.allclose(sd.expectation(field, y), (y.dense().conj() * field(0.0, y.dense())).sum())
    assert y.shape == SHAPE
    with pytest.raises(ValueError, match="but the state has modes 0 to 1"):
        final(field, random_state(5, 4, 2, dtype=C128), 0.1, 0.1)


def test_each_call_of_a_scan_solves_its_own_kronecker_field():
    x = torch.linspace(0, 1, 7, dtype=F64)
    y0 = sd.TensorTrain.product([1 + x] * 3)
    for potential in (x, 1 - x):
        y = sd.solve(-sd.Kronecker({1: potential}), y0, [0, 1], 0.05, sd.KSL(2))[-1]
        assert error(y, y0.dense() * torch.exp(-potential)[:, None]) < 1e-6
