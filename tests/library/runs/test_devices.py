"""The GPU paths against the CPU. They run on the GPUs that there are, and the same bodies run on the CPU."""

import copy

import pytest
import torch

import torch_sdlra as sd
from sdlra_problems import AllenCahn, FokkerPlanck, LandauDamping, Lyapunov, Schrodinger
from sdlra_problems.cli import main
from tests.helpers import ADAPTIVE, F64, error, final, randn, random_state, torchrun

PROBLEMS = [AllenCahn(64), FokkerPlanck(32), Lyapunov(300), Schrodinger(32), LandauDamping((16, 12), (12, 16))]
each_problem = pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: type(problem).__name__)
each_device = pytest.mark.parametrize("device", ["cpu", pytest.param("cuda:0", marks=pytest.mark.cuda)])
each_pair = pytest.mark.parametrize(
    "pair", [("cpu", "cpu"), pytest.param(("cuda:0", "cuda:1"), marks=pytest.mark.multi_gpu)], ids=str
)


def moved(module, *where):
    return copy.deepcopy(module).to(*where)


def assert_as_on_the_cpu(problem, kind, device, **settings):
    solver, y0 = sd.Exponential() if isinstance(problem, Lyapunov) else sd.RungeKutta(), problem.initial_state(4)
    expected = final(problem.field, y0, 2 * problem.dt, problem.dt, kind(substeps=solver))
    y = final(
        moved(problem, device).field, moved(y0, device), 2 * problem.dt, problem.dt, kind(substeps=solver, **settings)
    )
    assert y.device == torch.device(device) and error(y.dense().cpu(), expected) < 1e-7


@each_device
@pytest.mark.parametrize("kind", [sd.GaussianSketch, sd.SRHTSketch, sd.SparseSignSketch, sd.MultiSketch])
def test_a_basis_update_large_enough_to_compile(kind, device):
    block, sketch, before = randn(2**16, 8), kind(2**16, 32, dtype=F64), sd.compiled_calls()
    expected = torch.linalg.qr(sketch.dense() @ block).R.abs()
    basis, upper = sd.orthogonalize(block.to(device), sketch.to(device))
    assert error(upper.abs().cpu(), expected) < 1e-12 and error((basis @ upper).cpu(), block) < 1e-14
    assert kind is not sd.MultiSketch or device == "cpu" or sd.compiled_calls() > before


@pytest.mark.sampled
@each_device
@each_problem
@pytest.mark.parametrize("kind", [sd.BUG, *ADAPTIVE.values()])
def test_one_device_with_streams(problem, kind, device):
    assert_as_on_the_cpu(problem, kind, device, devices=device)


@each_device
@pytest.mark.parametrize("problem", [*PROBLEMS[3:], LandauDamping((256, 256), (8, 8))])
def test_ksl(problem, device):
    assert_as_on_the_cpu(problem, sd.KSL, device)


@each_device
def test_float32_with_tf32_allowed(device):
    a, y0 = randn(256, 256) / 16, random_state(256, 128, 16)
    torch.set_float32_matmul_precision("high")
    try:
        y = final(sd.Linear(a).to(device, torch.float32), moved(y0, device, torch.float32), 0.2, 0.1, sd.KSL())
        assert error(y.dense().cpu().double(), torch.matrix_exp(0.2 * a) @ y0.dense()) < 2e-5
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


@each_device
@pytest.mark.parametrize("recompute", [False, True])
def test_gradients(recompute, device):
    rate, y0 = torch.tensor(-1.0, dtype=F64, device=device, requires_grad=True), random_state(40, 30, 3).to(device)
    norm = final(rate * sd.Linear(), y0, 0.5, 0.1, sd.BUG(devices=device), recompute=recompute).norm()
    assert torch.autograd.grad(norm, rate)[0].item() == pytest.approx(0.5 * norm.item(), rel=1e-6)


@each_device
@pytest.mark.parametrize("sketch", ["gaussian", "srht", "multi"])
def test_resumption_gives_the_same_bits(sketch, device, tmp_path):
    problem, path = AllenCahn(64).to(device), tmp_path / "checkpoint"

    def run(times, **keywords):
        return sd.solve(problem.field, problem.initial_state(4), times, 0.05, sd.BUG(sketch=sketch), **keywords)

    run([0, 0.1], callbacks=[sd.Checkpoint(path)])
    assert torch.equal(run([0, 0.1, 0.2], resume=path).states[-1].left, run([0, 0.1, 0.2]).states[-1].left)
    assert sd.load(path).states[-1].left.is_cpu and sd.load(path, device).states[-1].device == torch.device(device)


@each_device
def test_the_command_compares_a_placed_run_with_its_reference(device, tmp_path):
    flags = f"run allen-cahn --n 16 --t-end 0.05 --devices {device} --reference --quiet --log-dir {tmp_path}"
    assert main(flags.split()) == 0


@each_pair
@each_problem
@pytest.mark.parametrize("kind", [sd.BUG, sd.ParallelBUG])
def test_two_devices(problem, kind, pair):
    assert_as_on_the_cpu(problem, kind, pair[0], devices=pair)


@pytest.mark.sampled
@each_pair
def test_two_processes_under_torchrun(pair, tmp_path):
    flags = f"run landau --points 12 --rank 5 --t-end 0.1 --device {pair[0].split(':')[0]} --log-dir {tmp_path}"
    torchrun("-m", "sdlra_problems", *flags.split(), check=True)
    problem = LandauDamping(12, 12)
    expected = final(problem.field, problem.initial_state(5), 0.1, problem.dt, sd.KSL())
    assert error(sd.load(tmp_path / "solution.safetensors").states[-1], expected) < 1e-7
