"""Runs on a GPU, each compared with the same run in plain PyTorch on the CPU."""

import tempfile
from functools import partial
from pathlib import Path

import torch

import sdlra_problems as problems
import torch_sdlra as sd
from tests.helpers import F64, error, nonlinear_field, randn, random_state, without_kernels
from tests.trees import coupling, random_tree

STEPS = 6


def to(y, device):
    if isinstance(y, dict):
        return {name: to(x, device) for name, x in y.items()}
    return y.to(device) if isinstance(y, torch.Tensor) else y.map(lambda x: x.to(device))


def distance(found, expected, floor=0):
    if isinstance(expected, dict):  # An unknown that is only noise is judged against the others.
        floor = 1e-6 * max(float(x.norm()) for x in expected.values())
        return max(distance(found[name], x, floor) for name, x in expected.items())
    if isinstance(expected, torch.Tensor):
        return float((found - expected).norm() / expected.norm().clamp(min=floor))
    return float((found.distance(expected) / expected.norm().clamp(min=floor)).max())


def compare(run, hardware, gpus=1, tolerance=1e-8):
    """``run(devices)`` gives a result."""
    with without_kernels():
        expected = run(["cpu", "cpu"])
    with hardware.gpus(gpus):
        found = to(run(["cuda:0", f"cuda:{gpus - 1}"]), "cpu")
    gap = distance(found, expected)
    assert gap < tolerance, f"the result is {gap:.1e} from the CPU's"
    return f"{gap:.0e} from the CPU"


def solving(make, integrator=sd.KSL, placed=False, steps=STEPS, **settings):
    """The run of ``make(device)``, which gives a field, a state and a step. A ``placed`` one gets ``devices=``."""

    def run(devices):
        field, y0, dt = make(devices[0])
        method = integrator(**settings, **({"devices": devices} if placed else {}))
        return sd.solve(field.to(devices[0]), to(y0, devices[0]), [0, steps * dt], dt, method)[-1]

    return run


def ready(kind, rank, *arguments, dt=None):
    def make(device):
        problem = kind(*arguments)
        y0 = problem.initial_state(rank)
        return problem.to(device).field, y0, dt or problem.dt

    return make


def generic(dtype=F64, rank=4, batch=()):
    return lambda _: (nonlinear_field(48, 40, dtype), random_state(48, 40, rank, dtype=dtype, batch=batch), 0.01)


def tree(shape):
    return lambda _: (coupling(), random_tree(shape, 2), 0.01)


def single_precision(devices):
    """TF32 is allowed, and must stay out of the library's own algebra."""
    torch.set_float32_matmul_precision("highest" if devices[0] == "cpu" else "high")
    try:
        return solving(generic(torch.float32))(devices)
    finally:
        torch.set_float32_matmul_precision("highest")


def with_a_function(_):
    return (lambda t: 1 + float(t)) * nonlinear_field(48, 40), random_state(48, 40, 4), 0.01


def to_a_tolerance(devices):
    field, y0, dt = generic()(devices[0])
    return sd.solve(field.to(devices[0]), to(y0, devices[0]), [0, STEPS * dt], tol=1e-4)[-1]


def with_the_defaults(devices):
    field, y0, dt = generic()(devices[0])
    return sd.solve(field.to(devices[0]), to(y0, devices[0]), [0, STEPS * dt])[-1]


def gradient(devices):
    rate = torch.tensor(0.7, dtype=F64, device=devices[0], requires_grad=True)
    field, y0, dt = generic()(devices[0])
    solution = sd.solve(rate * field.to(devices[0]), to(y0, devices[0]), [0, STEPS * dt], dt, sd.KSL())
    return torch.autograd.grad(solution[-1].norm(), rate)[0]


def resumed(devices):
    field, y0, dt = generic()(devices[0])
    solve = partial(sd.solve, field.to(devices[0]), to(y0, devices[0]), dt=dt, integrator=sd.BUG())
    times = [0, STEPS * dt, (STEPS + 4) * dt]
    with tempfile.TemporaryDirectory() as folder:
        solve(times[:2], callbacks=[sd.Checkpoint(path := Path(folder, "checkpoint"))])
        solution = solve(times, resume=path)
    assert torch.equal(solution[-1].core, solve(times)[-1].core), "a resumed run has other bits than a whole one"
    return solution[-1]


def compiled_basis_update(hardware):
    block, sketch, before = randn(2**16, 8), sd.MultiSketch(2**16, 32, dtype=F64), sd.compiled_calls()
    expected = torch.linalg.qr(sketch.dense() @ block).R.abs()
    with hardware.definitions():
        basis, upper = sd.orthogonalize(block.to(hardware.device), sketch.to(hardware.device), "rcholqr")
    gap = max(error(upper.abs().cpu(), expected), error((basis @ upper).cpu(), block))
    assert gap < 1e-12, f"the factors are {gap:.1e} from the CPU's"
    assert sd.compiled_calls() > before, "the fold was not compiled"
    return f"{gap:.0e} from the CPU"


DEMO = ready(problems.LandauDamping, 10, (32,) * 3, (32,) * 3, dt=0.02)
FOKKER_PLANCK, RK4 = ready(problems.FokkerPlanck, 6, 32), sd.Odeint("rk4")
CHECKS = {
    "the demo": partial(compare, solving(DEMO)),
    "small matrix": partial(compare, solving(generic())),
    "complex, Strang": partial(compare, solving(generic(torch.complex128), order=2)),
    "float32 with TF32": partial(compare, single_precision, tolerance=1e-4),
    "the demo, rk4": partial(compare, solving(DEMO, substeps=RK4)),
    "rank-deficient": partial(compare, solving(ready(problems.TwoStream, 10, 64, 64))),
    "a function of time": partial(compare, solving(with_a_function)),
    "dopri5": partial(compare, solving(generic(), steps=3, substeps=sd.Odeint("dopri5"))),
    "compiled rCholQR": compiled_basis_update,
    "two streams": partial(compare, solving(FOKKER_PLANCK, sd.BUG, placed=True)),
    "two devices": partial(compare, solving(FOKKER_PLANCK, sd.BUG, placed=True), gpus=2),
    "adaptive rank": partial(compare, solving(generic(), sd.AugmentedBUG, tol=1e-2)),
    "Exponential": partial(compare, solving(ready(problems.AllenCahn, 4, 32), sd.BUG, substeps=sd.Exponential())),
    "train": partial(compare, solving(tree("train"))),
    "Tucker": partial(compare, solving(tree("tucker"), sd.BUG)),
    "ensemble": partial(compare, solving(generic(batch=(4,)))),
    "ensemble, batched LU": partial(compare, solving(generic(rank=18, batch=(20,)), substeps=RK4)),
    "IMEX": partial(compare, solving(ready(problems.VlasovBGK, 4), sd.IMEX), tolerance=1e-6),
    "System": partial(compare, solving(ready(problems.Weibel, 4, 16, 16)), tolerance=1e-6),
    "the default solve": partial(compare, with_the_defaults, tolerance=1e-4),
    "a tolerance": partial(compare, to_a_tolerance, tolerance=1e-4),
    "backward pass": partial(compare, gradient),
    "resume": partial(compare, resumed),
}
