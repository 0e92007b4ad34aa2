"""The GPU paths against the CPU. `make test-gpu` runs these."""

import copy

import pytest
import torch

import torch_sdlra as sd
from sdlra_problems import AllenCahn, FokkerPlanck, LandauDamping, Lyapunov, Schrodinger
from tests.helpers import ADAPTIVE, F64, INTEGRATORS, error, final, randn, torchrun

PROBLEMS = [
    AllenCahn(64),
    FokkerPlanck(32),
    Lyapunov(300),
    Schrodinger(32),
    LandauDamping((16, 12), (12, 16)),
]
each_problem = pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: type(problem).__name__)


def assert_as_on_the_cpu(problem, kind, **settings):
    solver = sd.Exponential() if isinstance(problem, Lyapunov) else sd.RungeKutta()
    y0, moved = problem.initial_state(4), copy.deepcopy(problem).to("cuda:0")
    expected = final(problem.field, y0, 4 * problem.dt, problem.dt, kind(substeps=solver))
    y = final(moved.field, y0.map(torch.Tensor.cuda), 4 * problem.dt, problem.dt, kind(substeps=solver, **settings))
    assert y.device.type == "cuda" and error(y.dense().cpu(), expected) < 1e-7


@pytest.mark.cuda
@pytest.mark.parametrize("kind", [sd.GaussianSketch, sd.SRHTSketch, sd.SparseSignSketch, sd.MultiSketch])
def test_basis_update(kind):
    block, sketch = randn(2**16, 8), kind(2**16, 32, dtype=F64)
    expected = sd.orthogonalize(block, sketch)[1].abs()
    assert error(sd.orthogonalize(block.cuda(), sketch.cuda())[1].abs().cpu(), expected) < 1e-12


@pytest.mark.cuda
@each_problem
@pytest.mark.parametrize("name", [name for name in INTEGRATORS if name not in ("lie", "strang")])
def test_one_gpu_with_and_without_streams(problem, name):
    assert_as_on_the_cpu(problem, INTEGRATORS[name])
    assert_as_on_the_cpu(problem, INTEGRATORS[name], devices="cuda:0")


@pytest.mark.cuda
@pytest.mark.parametrize("problem", PROBLEMS[3:])
def test_ksl(problem):
    assert_as_on_the_cpu(problem, sd.KSL)


@pytest.mark.cuda
def test_a_solution_loads_on_another_device(tmp_path):
    y = AllenCahn(16).to("cuda").initial_state(3)
    sd.save(tmp_path / "state", y)
    assert (
        torch.equal(sd.load(tmp_path / "state").left, y.left.cpu()) and sd.load(tmp_path / "state", "cuda").left.is_cuda
    )


@pytest.mark.multi_gpu
@each_problem
@pytest.mark.parametrize("kind", [sd.BUG, *ADAPTIVE.values()])
def test_two_gpus(problem, kind):
    assert_as_on_the_cpu(problem, kind, devices=("cuda:0", "cuda:1"))


@pytest.mark.multi_gpu
def test_nccl(tmp_path):
    flags = f"run landau --nx 8 8 --nv 12 12 --rank 6 --t-end 0.1 --device cuda --log-dir {tmp_path}"
    torchrun("-m", "sdlra_problems", *flags.split(), check=True)
    problem = LandauDamping((8, 8), (12, 12))
    expected = final(problem.field, problem.initial_state(6), 0.1, problem.dt, sd.KSL())
    assert error(sd.load(tmp_path / "solution.safetensors").states[-1], expected) < 1e-7
