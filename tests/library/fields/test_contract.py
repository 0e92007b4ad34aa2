"""What every public module promises. A new one joins through `tests/catalog.py`."""

import inspect
import io
from contextlib import nullcontext

import pytest
import torch

import torch_sdlra as sd
from tests.catalog import OPERATORS, TERMS, Maker
from tests.helpers import C128, F64, ROOT, error, everything_large, randn, random_state

M, N = 12, 10
SKETCHES = ["GaussianSketch", "SRHTSketch", "SparseSignSketch", "MultiSketch"]
# Tests of their own hold these to the same contract: they need another kind of state, or have no data.
ELSEWHERE = {"Field", "Operator", "Sketch", "IdentitySketch", "LowRank", "System"} | {
    "TreeTensor",
    "TensorTrain",
    "Tucker",
    "Kronecker",
    "Dependent",
}
each_module = pytest.mark.parametrize("name", [*OPERATORS, *TERMS, *SKETCHES])


def build(name, seed):
    """The modules' data depends on ``seed``. Their structure does not, nor does what their functions hold."""
    if name in ("timed", "timed operators", "Closure", "Relaxation", "nested", "LinearOperator") and seed != 1:
        module = build(name, 1)
        for tensor in module.state_dict().values():
            tensor.mul_(1.3 if tensor.is_floating_point() else 1)
        return module
    if name in SKETCHES:
        return getattr(sd, name)(300, 8, seed, F64)
    make = Maker(seed)
    make.rng = Steered(make.rng)
    return sd.Linear(make.operator(M, name)[0], None) if name in OPERATORS else TERMS[name](make, M, N)[0]


class Steered:
    def __init__(self, rng):
        self.rng, self.normal = rng, rng.normal

    def choice(self, options):
        return "Stencil" if "Stencil" in options else options[0]

    def integers(self, *limits):
        return self.rng.integers(*limits) if len(limits) > 1 else 1


def effect(module, integrator=None):
    if isinstance(module, sd.Sketch):
        return torch.cat([module(randn(300, 2)), module.adjoint(randn(8, 2))])
    field = module + sd.Linear(None, sd.Stencil(N, [0.1, -0.2, 0.1]))
    return (integrator or sd.BUG()).step(field, 0.3, random_state(M, N, 3), 0.05).dense()


def test_the_catalog_has_every_public_module():
    public = {name for name in sd.__all__ if inspect.isclass(x := getattr(sd, name)) and issubclass(x, torch.nn.Module)}
    assert public - ELSEWHERE - {*OPERATORS, *TERMS, *SKETCHES} == set()


@pytest.mark.sampled
@each_module
@pytest.mark.parametrize(
    ("way", "solver"),
    [(way, sd.Exponential) for way in ("load", "data", "inference", "submodule")]
    + [(way, sd.RungeKutta) for way in ("numpy", "kernels")],
)
def test_a_change_takes_effect_however_it_is_made(name, solver, way):
    with {"inference": torch.inference_mode, "kernels": everything_large}.get(way, nullcontext)():
        module, other, integrator = build(name, 1), build(name, 2), sd.BUG(substeps=solver())
        before, expected = [effect(module, integrator) for _ in range(2)], effect(other, sd.BUG(substeps=solver()))
        if way == "submodule":
            for key, child in other.named_children():
                setattr(module, key, child)
        pairs = zip(module.state_dict(keep_vars=True).values(), other.state_dict().values(), strict=True)
        if way in ("load", "inference"):
            module.load_state_dict(other.state_dict())
        for mine, theirs in () if way in ("load", "inference") else pairs:
            if way == "numpy":
                mine.numpy()[...] = theirs.numpy()
            else:
                mine.data = theirs.clone()
        assert error(effect(module, integrator), expected) < 1e-12 < 1e-7 < error(before[1], expected)


@pytest.mark.sampled
@pytest.mark.parametrize("name", [*OPERATORS, *TERMS])
def test_every_number_is_trained_or_refused_by_name(name):
    module = build(name, 1)
    tensors = {id(x): (key, x) for key, x in module.state_dict(keep_vars=True).items() if x.is_floating_point()}
    for key, value in tensors.values():
        owner, _, leaf = key.rpartition(".")

        def loss(data, owner=owner, leaf=leaf):
            changed = build(name, 1)
            setattr(changed.get_submodule(owner), leaf, data)
            return (effect(changed, sd.KSL(substeps=sd.Odeint("rk4"))) * randn(M, N)).sum()

        parameter, direction = torch.nn.Parameter(value.clone()), value * 1e-6
        try:
            (gradient,) = torch.autograd.grad(loss(parameter), parameter)
        except ValueError as refusal:
            assert leaf in str(refusal) and "trained" in str(refusal)
            continue
        slope = (loss(value + direction) - loss(value - direction)).item() / 2
        assert (gradient * direction).sum().item() == pytest.approx(slope, rel=1e-4, abs=1e-14)


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("dtype", [F64, C128, torch.float32])
def test_each_term_passes_check_field_and_is_its_numpy_form(name, dtype):
    field, formula = TERMS[name](Maker(3, dtype), M, N)
    y = random_state(M, N, 3, dtype=dtype)
    sd.check_field(field, y)
    expected = torch.tensor(formula(0.3, y.dense().numpy()))
    assert (
        error(field(torch.tensor(0.3, dtype=F64), y.dense()).to(expected.dtype), expected)
        < 1000 * torch.finfo(dtype).eps
    )


def test_constants_keep_their_precision_and_suit_any_state():
    field = (1 / 3) * sd.Linear(sd.Stencil(M, [0.1, -0.2, 0.1]), sd.Fourier.derivative(N, 3.0)) + sd.Polynomial(
        [0.1, 0.7]
    )
    expected = effect(field)
    assert torch.equal(effect(field.float()), expected)


def test_real_and_complex_constants_load_into_each_other():
    field, x = 2.0 * sd.Polynomial([0, 1]), randn(3, 3, dtype=C128)
    field.load_state_dict((1j * sd.Polynomial([0, 1 + 1j])).state_dict())
    assert torch.allclose(field(0.0, x), (1j - 1) * x)


def test_a_part_of_another_size_is_refused():
    field = sd.Linear(sd.Axis(torch.ones(6, dtype=F64), (2, 6), 1))
    field.A.operator.values = torch.ones(1, dtype=F64)
    with pytest.raises(ValueError, match="values has size 1, not 6"):
        effect(field)


def test_a_divisor_is_trained():
    tau = torch.nn.Parameter(torch.tensor(2.0, dtype=F64))
    field, x = sd.Linear() / tau, randn(2, 2)
    tau.data.fill_(4)
    assert list(field.parameters()) == [tau] and torch.equal(field(0.0, x), x / 4)


def test_a_callback_may_change_the_field():
    field, y0 = sd.Linear(-torch.ones(M, dtype=F64), torch.ones(N, dtype=F64)), random_state(M, N, 2)
    y = sd.solve(field, y0, [0, 1, 2], 0.1, callbacks=[lambda t, y: field.B.values.mul_(1 + t)]).states[-1]
    assert error(y, y0 * torch.e**-3) < 1e-7


def test_a_field_that_release_one_pickled_or_saved_opens():
    stored = torch.load(ROOT / "tests/data/field-v1.pt", weights_only=False)
    field, x, y = stored["field"], stored["x"], sd.LowRank.from_dense(stored["x"], 3)
    assert error(field(0.0, x), stored["value"]) < 1e-14
    sd.check_field(field, y)
    field.load_state_dict(stored["state_dict"], strict=True)
    torch.save(field, file := io.BytesIO())
    assert error(torch.load(io.BytesIO(file.getvalue()), weights_only=False)(0.0, x), stored["value"]) < 1e-14


@pytest.mark.parametrize("name", ["product", "Quadratic", "Closure", "precomposed", "timed operators", "nested"])
def test_gradcheck_in_the_state(name):
    field, y = TERMS[name](Maker(2), M, N)[0], random_state(M, N, 2)

    def run(left):
        return sd.KSL(substeps=sd.Odeint("rk4")).step(field, 0.2, sd.LowRank(left, y.core, y.right), 0.05).dense()

    assert torch.autograd.gradcheck(run, y.left.clone().requires_grad_(), fast_mode=True, atol=1e-7, rtol=1e-5)
