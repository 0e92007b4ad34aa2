"""Gradients in trained tensors that are zero, against those of the dense equation."""

import functools
import warnings

import pytest
import torch
import torchdiffeq
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_sdlra as sd
from tests.helpers import F64, error, final, randn, random_state
from torch_sdlra.fields import as_field

pytestmark = pytest.mark.filterwarnings("error:the gradient")


def gradients(field, y0, parameter, integrator, dense_field=None, **options):
    """Of one linear functional: from the low-rank run, and from the dense one."""
    probe, times = randn(*y0.shape, seed=9).to(y0.dtype), torch.linspace(0, 0.1, 6, dtype=y0.dtype)
    dense = torchdiffeq.odeint(dense_field or field, y0.dense(), times, method="rk4")[-1]
    y = sd.solve(field, y0, [0, 0.1], 0.02, integrator, **options)[-1]
    assert error(y.dense(), dense) < (1e-3 if y0.dtype == torch.float32 else 1e-2)
    return [torch.autograd.grad((x * probe).sum(), parameter, retain_graph=True)[0] for x in (y.dense(), dense)]


@pytest.mark.thorough
@settings(max_examples=12)
@given(
    st.integers(0, 10**6),
    st.sampled_from([sd.LowRank, sd.TensorTrain, sd.Tucker]),
    st.sampled_from([sd.KSL(), sd.KSL(2), sd.BUG()]),
    st.sampled_from([0.0, 1e-14, 0.3]),
)
def test_a_gradient_from_a_padded_start_is_the_dense_one(seed, kind, integrator, value):
    shape = (8, 8) if kind is sd.LowRank else (4, 4, 4)
    start = functools.reduce(torch.kron, (randn(n, seed=seed + k) for k, n in enumerate(shape))).view(shape)
    a, b, c = (randn(shape[0], shape[0], seed=seed + k) / shape[0] ** 0.5 for k in (5, 6, 7))
    p = torch.tensor([1.0, value], dtype=F64, requires_grad=True)
    field = p[0] * sd.Kronecker({0: a}) + p[1] * sd.Kronecker({0: b, 1: c})
    assert error(*gradients(field, kind.from_dense(start, 4), p, integrator)) < 0.05


def operator_of(p):
    return sd.Linear(p, randn(10, 10).to(p.dtype))


def operator_computed_from(p):
    return sd.Linear(1 + randn(12, 12).to(p.dtype) @ p, None) + sd.Linear(p.flip(0), randn(10, 10).to(p.dtype))


def source_with_factor(p):
    return sd.Source(sd.LowRank(p[:, None], [[1.0]], randn(10, 1, seed=4).to(p.dtype)))


def closure_over(p):
    return as_field(lambda t, a: p[:, None] * a.roll(1, 1))


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("recompute", [False, True])
@pytest.mark.parametrize("term", [operator_of, operator_computed_from, source_with_factor, closure_over])
def test_a_vector_of_zeros_gets_the_dense_gradient_wherever_it_is_held(term, recompute, dtype):
    p = torch.zeros(12, dtype=dtype, requires_grad=True)
    field, y0 = term(p) - sd.Linear(), random_state(12, 10, 1).to(dtype).truncate(4)
    assert error(*gradients(field, y0, p, sd.KSL(), recompute=recompute)) < 0.03


@pytest.mark.sampled
@pytest.mark.parametrize("size", [0, 1e-8, 1e-6])
@pytest.mark.parametrize("integrator", [sd.KSL(), sd.BUG()])
@pytest.mark.parametrize("term", [operator_of, source_with_factor])
def test_a_faint_effect_is_followed_while_the_field_turns_the_bases(term, integrator, size):
    p = (size * randn(12, seed=8)).requires_grad_()
    field = term(p) - sd.Linear(randn(12, 12) / 3, None)
    assert error(*gradients(field, random_state(12, 10, 1).truncate(4), p, integrator)) < 0.03


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_a_parameter_does_not_matter(unit):
    p = torch.zeros((), dtype=F64, requires_grad=True)
    field = p * sd.Source(unit * random_state(12, 10, 1, seed=3)) - sd.Linear()
    assert error(*gradients(field, random_state(12, 10, 1).truncate(3), p, sd.KSL())) < 1e-3


def test_a_source_that_begins_late_is_followed():
    p, source = torch.zeros((), dtype=F64, requires_grad=True), random_state(12, 10, 1, seed=3)
    field = p * sd.Source(lambda t: source * max(0.0, float(t) - 0.06) ** 2) - sd.Linear()
    assert error(*gradients(field, random_state(12, 10, 1).truncate(3), p, sd.KSL())) < 1e-2


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("part", ["left", "core"])
def test_a_part_of_the_start_that_is_zero_gets_the_dense_gradient(part, dtype):
    parts = {"left": randn(12, 1, seed=3), "core": randn(1, 1), "right": randn(10, 1, seed=4)}
    parts = {name: x.to(dtype) for name, x in parts.items()}
    p = parts[part] = torch.zeros_like(parts[part], requires_grad=True)
    y0 = random_state(12, 10, 2).to(dtype) + sd.LowRank(**parts)
    assert error(*gradients(sd.Linear(randn(12, 12).to(dtype), None), y0, p, sd.KSL())) < 0.01


def test_a_loop_of_steps_and_a_system_agree_with_solve():
    p, source = torch.zeros((), dtype=F64, requires_grad=True), random_state(12, 10, 1, seed=3)
    field, y, integrator = p * sd.Source(source) - sd.Linear(), random_state(12, 10, 1).truncate(3), sd.KSL()
    system = sd.solve(sd.System(u=lambda t, y: p * sd.Source(source) - sd.Linear()), {"u": y}, [0, 0.1], 0.02, sd.KSL())
    for k in range(5):
        y = integrator.step(field, 0.02 * k, y, 0.02)
    expected = source.norm() ** 2 * -torch.expm1(torch.tensor(-0.1, dtype=F64))
    for end in y, system[-1]["u"]:
        assert error(torch.autograd.grad(end.inner(source), p)[0], expected) < 1e-3


@pytest.mark.thorough
def test_the_nudges_leave_the_solution_and_the_statistics_nearly_alone():
    p = torch.zeros((), requires_grad=True)
    field, y0 = p * sd.Source(random_state(12, 10, 1, seed=3).float()), random_state(12, 10, 1).float().truncate(3)
    solution = sd.solve(field, y0, [0, 1], 0.02, sd.KSL(substeps=sd.Odeint("euler")))
    assert solution[-1].distance(y0) < 3e-4 * y0.norm() and solution.stats["evaluations"] == 3 * 50


@pytest.mark.parametrize(("rank", "integrator"), [(1, sd.KSL()), (3, sd.AugmentedBUG(1e-6))])
def test_a_rank_without_room_warns_only_of_an_effect_that_needs_room(rank, integrator):
    p, y0 = torch.zeros((), dtype=F64, requires_grad=True), random_state(12, 10, 1).truncate(rank)
    loss = final(p * sd.Source(random_state(12, 10, 1, seed=3)), y0, 0.1, 0.05, integrator).dense().sum()
    with pytest.warns(RuntimeWarning, match="no room"):
        loss.backward()
    assert error(*gradients(p * sd.Linear(randn(12, 12), None), y0, p, integrator)) < 0.01


@pytest.mark.parametrize("integrator", [sd.AugmentedBUG(1e-8), sd.ParallelBUG(1e-8)])
def test_an_augmented_basis_has_the_right_derivative_where_the_field_does_not_turn_it(integrator):
    p = torch.eye(12, dtype=F64, requires_grad=True)
    assert error(*gradients(sd.Linear(p, None), random_state(12, 10, 2), p, integrator)) < 0.03


def test_a_factor_behind_a_truncation_warns_in_the_backward_pass():
    p = torch.zeros(12, 1, dtype=F64, requires_grad=True)
    y0 = (random_state(12, 10, 1) + sd.LowRank(p, [[1.0]], randn(10, 1, seed=4))).truncate(3)
    with warnings.catch_warnings(action="error"):
        loss = final(-sd.Linear(), y0, 0.1, 0.05, sd.KSL()).dense().sum()
    with pytest.warns(RuntimeWarning, match="through a truncation"):
        loss.backward()


@pytest.mark.sampled
@pytest.mark.parametrize("kind", [sd.LowRank, sd.TensorTrain, sd.Tucker])
@pytest.mark.parametrize("is_function", [True, False])
@pytest.mark.parametrize(("integrator", "seed"), [*((sd.BUG(), k) for k in (0, 3, 6, 7)), (sd.KSL(2), 0)])
def test_the_inner_solvers_error_in_padded_directions_does_not_spoil_a_gradient(integrator, seed, is_function, kind):
    """Over many steps that error lifts the padding just above the weakest direction that has a derivative.

    The modes are long, so that the padding of a sum of three states does not span them.
    """
    shape = (40, 30) if kind is sd.LowRank else (24, 5, 6)
    a, b = (randn(n, n, seed=n + seed) / n**0.5 for n in shape[:2])
    y0, probe = kind.from_dense(randn(*shape), 2), randn(*shape, seed=1)
    rate = torch.tensor(0.6, dtype=F64, requires_grad=True)
    terms = rate * sd.Kronecker({0: a}) + sd.Kronecker({1: b})
    field = (lambda t, x: terms(t, x)) if is_function else terms
    exact = torch.einsum("ia,jb,ab...->ij...", torch.matrix_exp(0.6 * rate * a), torch.matrix_exp(0.6 * b), y0.dense())
    found = final(field, y0.truncate(4), 0.6, 0.02, integrator).dense()
    assert error(*(torch.autograd.grad((x * probe).sum(), rate)[0] for x in (found, exact))) < 0.03
