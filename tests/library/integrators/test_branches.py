import sys
import threading
from contextlib import nullcontext

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

import torch_sdlra as sd
from sdlra_problems import AllenCahn, FokkerPlanck, LandauDamping, Lyapunov
from tests.helpers import ADAPTIVE, F64, error, final, random_state
from torch_sdlra.bases.basis import Basis, Space
from torch_sdlra.bases.factors import MatrixFactors
from torch_sdlra.execution import branches

FAMILY = {"bug": sd.BUG} | ADAPTIVE
WORKERS = ("cpu", "cpu")
PROBLEMS = [AllenCahn(40), FokkerPlanck(40), LandauDamping((6, 7), (8, 6))]
each_problem = pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: type(problem).__name__)


@pytest.mark.sampled
@pytest.mark.parametrize("name", FAMILY)
@pytest.mark.parametrize("projection", ["orthogonal", "oblique"])
@each_problem
def test_two_workers_give_the_serial_result(name, projection, problem):
    y0 = problem.initial_state(4)
    serial, threaded = (
        final(problem.field, y0, 3 * problem.dt, problem.dt, FAMILY[name](projection=projection, devices=x))
        for x in (None, WORKERS)
    )
    assert error(threaded, serial) < 1e-12


class Meeting(sd.Field):
    """Its equations can be evaluated only while all the branches are inside them."""

    def __init__(self, parties):
        super().__init__()
        self.barrier, self.arrivals = threading.Barrier(parties, timeout=20), {}

    def equation(self, t, block):
        name = threading.current_thread().name
        if name != "MainThread" and name not in self.arrivals:
            self.arrivals[name] = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
            self.barrier.wait()
        return -block

    def restrict_factor(self, moving, frozen):
        return self.equation

    restrict_core = restrict_factor


@pytest.mark.parametrize(("kind", "parties"), [(sd.BUG, 2), (sd.ParallelBUG, 3)])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_the_branches_overlap_and_inherit_the_modes(kind, parties, mode):
    field = Meeting(parties)
    with mode():
        kind(devices=WORKERS).step(field, 0, random_state(9, 8, 2), 0.1)
        assert list(field.arrivals.values()) == [(torch.is_grad_enabled(), torch.is_inference_mode_enabled())] * parties


def test_an_error_in_one_branch_reaches_the_caller():
    class Faulty(sd.Field):
        def restrict_factor(self, moving, frozen):
            if moving.side == 1:
                raise ZeroDivisionError("in L")
            return lambda t, block: -block

    integrator, y0 = sd.BUG(devices=WORKERS), random_state(9, 8, 2)
    with pytest.raises(ZeroDivisionError, match="in L"):
        integrator.step(Faulty(), 0, y0, 0.1)
    assert error(integrator.step(0 * sd.Linear(), 0, y0, 0.1), y0) < 1e-14


def test_gradients_pass_through_the_workers():
    rate, y0 = torch.tensor(-1.0, dtype=F64, requires_grad=True), random_state(9, 8, 2)
    norm = final(rate * sd.Linear(), y0, 0.5, 0.1, sd.BUG(devices=WORKERS)).norm()
    assert torch.autograd.grad(norm, rate)[0].item() == pytest.approx(0.5 * norm.item(), rel=1e-6)


@pytest.mark.sampled
@pytest.mark.parametrize("name", FAMILY)
@pytest.mark.parametrize("problem", [AllenCahn(6000), FokkerPlanck(300), LandauDamping(300, 300), Lyapunov(300)])
def test_only_small_matrices_are_handed_between_the_sides(name, problem, monkeypatch):
    integrator, y0, shapes = (
        FAMILY[name](devices=WORKERS, substeps=sd.Exponential()),
        problem.initial_state(3),
        [],
    )
    y = integrator.step(problem.field, 0, y0, problem.dt)

    def spy(tensor, device):
        if sys._getframe(1).f_code.co_name != "canonicalize":  # That puts each factor on its own side.
            shapes.append(tensor.shape)
        return tensor

    for module in [x for x in sys.modules.values() if x.__name__.startswith("torch_sdlra.") and hasattr(x, "transfer")]:
        monkeypatch.setattr(module, "transfer", spy)
    integrator.step(problem.field, problem.dt, y, problem.dt)
    assert shapes and not any(problem.shape[0] in shape for shape in shapes)


class Crossings(TorchFunctionMode):
    """Records the shapes that move from one CUDA device to another."""

    def __init__(self):
        super().__init__()
        self.shapes = []

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        source = arguments[0] if arguments else None
        # On a CPU build these two methods ask the driver for the device before they dispatch.
        if function is torch.Tensor.__getitem__ and source.is_cuda:
            return source.new_empty(torch.empty(source.shape, device="meta")[arguments[1]].shape)
        if function is torch.Tensor.contiguous and source.is_cuda:
            return source.new_empty(source.shape)
        result = function(*arguments, **(keywords or {}))
        if (
            isinstance(source, torch.Tensor)
            and isinstance(result, torch.Tensor)
            and source.is_cuda
            and result.device != source.device
        ):
            self.shapes.append(source.shape)
        return result


@pytest.mark.skipif(torch.__version__ < "2.13", reason="older fake tensors ask a CPU build for CUDA kernels")
@pytest.mark.parametrize("problem", [AllenCahn(300), FokkerPlanck(300), LandauDamping((20, 15), (15, 20))])
@pytest.mark.parametrize("oblique", [False, True])
def test_placement_on_fake_gpus(problem, oblique):
    """Fake tensors refuse to mix devices, so each product here has all its operands in one place."""
    with FakeTensorMode(allow_non_fake_inputs=True), Crossings() as crossings:
        bases = []
        for side, device in enumerate(("cuda:0", "cuda:1")):
            sketch = sd.IdentitySketch(300, dtype=F64, device=device)
            bases.append(
                Basis(
                    torch.empty(300, 4, dtype=F64, device=device),
                    Space(side, sd.Rows.whole(300), sketch, oblique=oblique),
                )
            )
        y = MatrixFactors(bases[0], torch.empty(4, 4, dtype=F64, device="cuda:0"), bases[1])
        for side in (0, 1):
            assert problem.field.restrict_factor(*y.bases(side))(0.0, y.factor(side)).device == bases[side].device
        assert problem.field.restrict_core(*bases)(0.0, y.core_in(*bases)).device == bases[0].device
    assert crossings.shapes and not any(300 in shape for shape in crossings.shapes)


def test_streams_are_ordered_by_events(monkeypatch):
    log = []

    class Stream:
        def __init__(self, device, name=None):
            self.device, self.name = torch.device("cpu"), name or f"branch {len(streams)}"
            streams.append(self)

        def record_event(self):
            return self.name

        def wait_event(self, event):
            log.append(f"{self.name} waits for {event}")

    streams, scheduler, shared, made = (
        [],
        branches.Branches(branches.device_pair(WORKERS)),
        torch.ones(1),
        torch.ones(2),
    )
    scheduler._gpus = ["gpu"]
    monkeypatch.setattr(torch.cuda, "Stream", Stream)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda gpu: Stream(gpu, "caller"))
    monkeypatch.setattr(torch.cuda, "stream", lambda stream: nullcontext())
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda x, stream: log.append(f"{stream.name} holds {len(x)}"))
    scheduler.run(lambda: log.append("task") or made, shared=[shared])
    assert log == [
        "branch 0 waits for caller",
        "branch 0 holds 1",
        "task",
        "caller waits for branch 0",
        "caller holds 1",
        "caller holds 2",
    ]
