import math

import pytest
import torch
import torchdiffeq
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_sdlra as sd
from tests.helpers import C128, F64, INTEGRATORS, error, orders, randn, random_state

A, B, W = randn(6, 6) / 3, randn(6, 6, seed=1) / 3, randn(6, seed=2) / 2


def system(rate=1.0):
    return sd.System(
        f=lambda t, y: sd.Linear(sd.Diagonal(y["e"]), B) + rate * t.cos() * sd.Source(y["g"]),
        g=lambda t, y: sd.Linear(A, None) - sd.Hadamard(y["f"]),
        e=lambda t, y: y["f"] @ W - y["z"].real[..., None] * y["e"],
        z=lambda t, y: 1j * y["z"] * (1 + t) + y["e"].mean(-1),
    )


def start(rank=6):
    return {
        "f": random_state(6, 6, rank),
        "g": random_state(6, 6, rank, 1),
        "e": randn(6),
        "z": torch.tensor(1 + 0j, dtype=C128),
    }


def dense_solution(end):
    def slopes(t, y):
        f, g, e, (x, z) = y
        turned = 1j * torch.complex(x, z) * (1 + t) + e.mean()
        return e[:, None] * f @ B.mT + t.cos() * g, A @ g - f * g, f @ W - x * e, torch.view_as_real(turned)

    y = start()
    values = y["f"].dense(), y["g"].dense(), y["e"], torch.view_as_real(y["z"])
    f, g, e, z = (
        x[-1] for x in torchdiffeq.odeint(slopes, values, torch.tensor([0, end], dtype=F64), rtol=1e-11, atol=1e-12)
    )
    return {"f": f, "g": g, "e": e, "z": torch.view_as_complex(z)}


@pytest.mark.sampled
@pytest.mark.parametrize(("name", "order"), [("strang", 2), ("midpoint", 2), ("lie", 1), ("bug", 1), ("parallel", 1)])
def test_the_order_against_a_dense_solve(name, order):
    exact, integrator = dense_solution(0.4), INTEGRATORS[name](substeps=sd.Odeint("rk4"))
    errors = [
        sd.solve(system(), start(), [0, 0.4], 0.1 / 2**k, integrator).states[-1].distance(exact).item()
        for k in range(3)
    ]
    assert orders(errors) == pytest.approx([order] * 2, abs=0.15)


def test_step_checkpoints_logs_and_files(tmp_path):
    path, times = tmp_path / "checkpoint", [0, 0.1, 0.2]
    logger = sd.TensorBoardLogger(tmp_path, lambda y: {"e": y["e"].norm()}, reference=lambda t: start(2))
    sd.solve(
        system(),
        start(2),
        times[:2],
        0.05,
        sd.KSL(2),
        [sd.Checkpoint(path), logger, sd.ProgressBar()],
        store=tmp_path / "s",
    )
    resumed = sd.solve(system(), start(2), times, 0.05, sd.KSL(2), resume=path, store=tmp_path / "s").states[-1]
    y, integrator = start(2), sd.KSL(2)
    for k in range(4):
        y = integrator.step(system(), 0.05 * k, y, 0.05)
    sd.save(tmp_path / "state", dict(y))
    assert list(resumed) == list(start()) and sd.load(tmp_path / "state").distance(resumed) < 1e-13
    whole = sd.solve(system(), start(2), times, 0.05, sd.KSL(2)).states[-1]
    assert all(map(torch.equal, whole.parts(), resumed.parts()))
    assert {"observables/e", "singular_values/g_002", "error/relative"} <= set(
        EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"]
    )


@pytest.mark.thorough
def test_step_control_and_an_inner_solver_without_linear_tensor_terms():
    y = sd.solve(system(), start(), [0, 0.4], sd.AdaptiveStep(1e-5), sd.KSL(2, substeps=sd.Exponential())).states[-1]
    assert y.distance(dense_solution(0.4)) < 1e-3


def test_an_ensemble_is_its_members():
    rates = torch.tensor([0.5, 2.0], dtype=F64)
    y0 = {name: x.expand(2) if isinstance(x, sd.LowRank) else x.expand(2, *x.shape) for name, x in start(2).items()}
    both = sd.solve(system(rates[:, None, None]), y0, [0, 0.2], 0.05, sd.KSL(2)).states[-1]
    for k, rate in enumerate(rates):
        alone = sd.solve(system(rate), start(2), [0, 0.2], 0.05, sd.KSL(2)).states[-1]
        assert alone.distance({name: x[k] for name, x in both.items()}) < 1e-7


@pytest.mark.sampled
@pytest.mark.parametrize("recompute", [False, True])
def test_gradcheck(recompute):
    def run(rate, e, t):
        y0, method = start(2) | {"e": e}, sd.KSL(2, substeps=sd.Odeint("rk4"))
        y = sd.solve(system(rate), y0, torch.stack([0 * t, t]), 0.011, method, recompute=recompute).states[-1]
        return y["g"].norm() + y["e"].sum() + y["z"].imag

    inputs = [x.requires_grad_() for x in (torch.tensor(0.7, dtype=F64), randn(6), torch.tensor(0.02, dtype=F64))]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, atol=1e-6, rtol=1e-3)


def test_rules_that_are_modules_are_part_of_the_system():
    rate = torch.nn.Parameter(torch.tensor(-1.0, dtype=F64))
    equations, y0 = sd.System(f=rate * sd.Linear()), random_state(5, 4, 2)
    equations.load_state_dict(sd.System(f=torch.tensor(-2.0, dtype=F64) * sd.Linear()).state_dict())
    assert list(equations.parameters()) == [rate]
    assert error(sd.solve(equations, {"f": y0}, [0, 1], 0.05).states[-1]["f"], y0 * torch.e**-2) < 1e-7


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["lie", "strang"])
def test_a_coupling_that_is_too_stiff_is_reported(name):
    shape = random_state(5, 4, 1)
    spring = sd.System(
        f=lambda t, y: -y["x"] * sd.Source(shape), x=lambda t, y: 900 * shape.inner(y["f"]) / shape.norm() ** 2
    )
    y0 = {"f": shape, "x": 0.0}
    with pytest.raises(sd.IntegrationError, match="coupling is too stiff"):
        sd.solve(spring, y0, [0, 1], 0.1, INTEGRATORS[name]())
    assert sd.solve(spring, y0, [0, 0.3], 0.002, INTEGRATORS[name]()).states[-1]["x"].item() == pytest.approx(
        30 * math.sin(9), rel=0.01
    )


@pytest.mark.parametrize(
    ("rules", "change", "kind", "message"),
    [
        ({}, {"e": None}, ValueError, r"y0 lacks the unknowns \['e'\]"),
        ({}, {"more": randn(2)}, ValueError, "no rule"),
        ({}, {"e": randn(6).float()}, TypeError, r"y0\['e'\] is torch.float32"),
        ({"e": lambda t, y: y["E"]}, {}, ValueError, "asks for the unknown 'E'"),
        ({"e": lambda t, y: randn(5)}, {}, ValueError, "rule of 'e' returned the shape"),
        ({"f": lambda t, y: y["f"]}, {}, TypeError, "must return a field"),
        ({"f": lambda t, y: sd.Linear(randn(3, 3))}, {}, ValueError, "has size 3"),
    ],
)
def test_bad_input_is_named(rules, change, kind, message):
    equations = sd.System(**{"f": sd.Linear(), "e": lambda t, y: -y["e"]} | rules)
    y0 = {name: x for name, x in ({"f": random_state(6, 6, 2), "e": randn(6)} | change).items() if x is not None}
    with pytest.raises(kind, match=message):
        sd.solve(equations, y0, [0, 1], 0.5)
