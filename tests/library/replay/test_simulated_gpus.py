"""The CUDA paths on stand-ins for graphs, streams and devices."""

from unittest import mock

import pytest
import torch

import torch_sdlra as sd
from sdlra_problems import AllenCahn, FokkerPlanck, Heisenberg, TwoStream
from tests import simulated_cuda
from tests.helpers import error, everything_large, final, randn, random_state
from tests.simulated_cuda import TwoGPUs, graphs_on_the_cpu
from tests.trees import coupling, random_tree
from torch_sdlra.backends.replay import graph
from torch_sdlra.execution import branches


def run(problem, integrator, steps=6, rank=4):
    return sd.solve(problem.field, problem.initial_state(rank), [0, steps * problem.dt], problem.dt, integrator)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("problem", "integrator", "streams"),
    [
        (TwoStream(16, 16), sd.KSL(), 1),
        (AllenCahn(16), sd.BUG(devices="cpu"), 3),
        (FokkerPlanck(16), sd.BUG(devices="cpu", substeps=sd.Odeint("rk4")), 3),
        (Heisenberg(4), sd.KSL(), 1),
    ],
)
def test_a_captured_graph_gives_the_eager_result(problem, integrator, streams, monkeypatch):
    with graphs_on_the_cpu() as graphs:
        found = run(problem, integrator)
    monkeypatch.setenv("SDLRA_REPLAY", "0")
    assert error(found.states[-1], run(problem, integrator).states[-1]) < 1e-11
    assert found.stats["replayed_steps"] >= 4 and max(x.replays for x in graphs) >= 3
    assert max(len(x.streams) for x in graphs) == streams and not any(x.accesses.races for x in graphs)


def test_a_large_step_gets_a_graph_under_the_default_solver():
    with everything_large(kernels=False), graphs_on_the_cpu() as graphs:
        found = run(TwoStream(16, 16), sd.KSL())
    assert found.stats["replayed_steps"] >= 4 and max(x.replays for x in graphs) >= 3


def test_a_graph_stops_for_a_users_function_and_gets_each_steps_time():
    a, y0 = randn(9, 9) / 3, random_state(9, 8, 3)
    field = (lambda t: float(t) ** 2) * sd.Linear(a) + sd.pure(lambda t: torch.cos(t)) * sd.Linear(a)
    with graphs_on_the_cpu():
        found = sd.solve(field, y0, [0, 1], 0.05, sd.KSL(substeps=sd.Odeint("rk4")))
    exact = torch.matrix_exp((1 / 3 + torch.tensor(1.0).double().sin()) * a) @ y0.dense()
    assert found.stats["replayed_steps"] == 20 and error(found.states[-1], exact) < 1e-5


@pytest.mark.parametrize("fault", ["capture", "result"])
def test_a_graph_that_fails_its_proof_leaves_one_warning_and_the_eager_result(fault, monkeypatch):
    def launch(self, *_):
        raise RuntimeError("operation not permitted when stream is capturing")

    def replay(self, plain=simulated_cuda.Graph.replay):
        plain(self)
        for x in (x for *_, outputs in self.nodes for x in outputs if x.shape == (4, 4) and x.is_floating_point()):
            x.mul_(1.001)

    broken = (graph._Captured, "_launch", launch) if fault == "capture" else (simulated_cuda.Graph, "replay", replay)
    with graphs_on_the_cpu(), mock.patch.object(*broken), pytest.warns(RuntimeWarning, match="eagerly") as caught:
        found = run(AllenCahn(16), sd.BUG())
    monkeypatch.setenv("SDLRA_REPLAY", "0")
    assert len(caught) == 1 and error(found.states[-1], run(AllenCahn(16), sd.BUG()).states[-1]) < 1e-11


@pytest.mark.sampled
@pytest.mark.parametrize("devices", ["cuda:0", ("cuda:0", "cuda:1")])
@pytest.mark.parametrize("kind", [sd.BUG, sd.ParallelBUG, sd.MidpointBUG])
@pytest.mark.parametrize("make", [lambda: FokkerPlanck(16), lambda: TwoStream(16, 16)])
def test_branches_on_two_gpus_mix_no_devices_and_do_not_race(devices, kind, make):
    with TwoGPUs().installed() as gpus:
        found = run(make().to("cuda:0"), kind(devices=devices), steps=3).states[-1].map(torch.Tensor.cpu)
    assert not gpus.mixed and not gpus.accesses.races
    assert error(found, run(make(), kind(), steps=3).states[-1]) < 1e-9


@pytest.mark.sampled
@pytest.mark.parametrize("devices", ["cuda:0", ("cuda:0", "cuda:1")])
@pytest.mark.parametrize("kind", [sd.BUG, sd.ParallelBUG, sd.MidpointBUG])
@pytest.mark.parametrize("shape", ["tucker", "branching"])
def test_the_nodes_of_a_tree_take_turns_on_the_gpus(devices, kind, shape):
    def make():
        return coupling() + sd.Hadamard(random_tree(shape, 1)) + torch.cos * sd.Source(random_tree(shape, 1, 5))

    seen, plain = set(), sd.RungeKutta.__call__

    def spy(self, equation, block, span):
        seen.add(str(block.device))
        return plain(self, equation, block, span)

    field, y0 = make(), random_tree(shape, 2)
    with TwoGPUs().installed() as gpus, mock.patch.object(sd.RungeKutta, "__call__", spy):
        found = final(field.to("cuda:0"), y0.map(lambda x: x.to("cuda:0")), 0.01, 0.01, kind(devices=devices))
        found = found.map(torch.Tensor.cpu)
    assert not gpus.mixed and not gpus.accesses.races
    assert seen == ({devices} if isinstance(devices, str) else set(devices))
    assert error(found, final(make(), y0, 0.01, 0.01, kind())) < 1e-9


def test_the_simulation_sees_a_missing_wait_and_mixed_devices():
    with TwoGPUs().installed() as gpus, mock.patch.object(branches, "_hand_over"):
        run(FokkerPlanck(16).to("cuda:0"), sd.BUG(devices="cuda:0", substeps=sd.Odeint("rk4")), steps=3)
        torch.ones(2, device="cuda:0") + torch.ones(2, device="cuda:1")
    assert gpus.accesses.races and gpus.mixed == ["add"]


@pytest.mark.sampled
@pytest.mark.parametrize("weight", [1.0, lambda t: torch.cos(t), lambda t: 1 + float(t)])
@pytest.mark.parametrize("sketch", ["auto", "srht"])
def test_an_eager_step_stalls_its_gpu_at_most_twice_with_uploads_counted(weight, sketch):
    integrator = sd.BUG(sketch=sketch, substeps=sd.Odeint("rk4"))
    with TwoGPUs().installed() as gpus:
        problem = FokkerPlanck(32).to("cuda:0")
        field = weight * problem.field
        y = final(field, problem.initial_state(4), 3e-4, 1e-4, integrator)
        for k in range(3):
            gpus.stalls.clear()
            y = integrator.step(field, k * 1e-4, y, 1e-4)
    assert 1 <= len(gpus.stalls) <= 2, gpus.stalls
