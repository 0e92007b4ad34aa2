"""The CUDA paths on stand-ins for streams and devices."""

from unittest import mock

import pytest
import torch

import torch_sdlra as sd
from sdlra_problems import AllenCahn, FokkerPlanck, LandauDamping, Schrodinger, TwoStream
from tests.helpers import FIXED_RANK, error, final
from tests.simulated_cuda import TwoGPUs
from tests.trees import coupling, random_tree
from torch_sdlra.execution import branches


def run(problem, integrator, steps=6, rank=4):
    return sd.solve(problem.field, problem.initial_state(rank), [0, steps * problem.dt], problem.dt, integrator)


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
@pytest.mark.parametrize(("name", "most"), [("lie", 6), ("strang", 10), ("bug", 6)])
@pytest.mark.parametrize("weight", [1.0, lambda t: 1 + float(t)])
@pytest.mark.parametrize("make", [AllenCahn, FokkerPlanck, Schrodinger, TwoStream, LandauDamping])
def test_a_step_waits_for_its_gpu_once_a_substep_and_once_a_basis_update(name, most, weight, make):
    """And once more, for the singular values of the result."""
    problem, counts = make(), []
    y0, dt = final(problem.field, problem.initial_state(3), 10 * problem.dt, problem.dt, sd.BUG()), problem.dt / 100

    with TwoGPUs().installed() as gpus:
        field, y0 = weight * problem.to("cuda:0").field, y0.map(lambda x: x.to("cuda:0"))
        for steps in (1, 5, 7):  # The monitors look in the first four steps, and in the eighth.
            gpus.stalls.clear()
            final(field, y0, steps * dt, dt, FIXED_RANK[name]())
            counts.append(len(gpus.stalls))
    assert 0 < counts[2] - counts[1] <= 2 * most
