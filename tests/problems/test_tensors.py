import functools

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import torch_sdlra as sd
from sdlra_problems import Heisenberg, LandauDamping, TwoStream
from sdlra_problems.cli import main
from tests.helpers import error, final


def exact_chain(sites, t):
    spins = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    bond, eye = sum(np.kron(x, x) for x in spins), scipy.sparse.eye_array
    terms = (
        functools.reduce(scipy.sparse.kron, [eye(2**k), bond, eye(2 ** (sites - k - 2))]) for k in range(sites - 1)
    )
    start = functools.reduce(np.kron, [np.eye(2)[k % 2] for k in range(sites)])
    return torch.tensor(scipy.sparse.linalg.expm_multiply(-1j * t * sum(terms).tocsc(), start + 0j)).view([2] * sites)


def test_twelve_spins_follow_the_exact_flow():
    problem = Heisenberg(12)
    y = final(problem.field, problem.initial_state(32), 1, 0.05, sd.KSL(order=2))
    values = {name: x.item() for name, x in problem.observables(y).items()}
    assert error(y, exact_chain(12, 1)) < 1e-5
    assert [values[name] for name in ("l2_norm", "total_energy", "total_sz")] == pytest.approx([1, -2.75, 0], abs=1e-6)


@pytest.mark.thorough
def test_an_adaptive_run_of_spins_from_rank_one():
    problem = Heisenberg(8)
    y = final(problem.field, problem.initial_state(1), 1, 0.05, sd.AugmentedBUG(1e-4, substeps=sd.Exponential()))
    assert error(y, exact_chain(8, 1)) < 2e-3


@pytest.mark.thorough
def test_landau_damping_as_a_train_on_64_to_the_sixth():
    problem = LandauDamping((64,) * 3, (64,) * 3, format="train")
    states = sd.solve(problem.field, problem.initial_state(10), 0.4 * np.arange(6), 0.02, sd.KSL()).states
    energies = [problem.observables(y)["electric_energy"].item() for y in states]
    expected = [0.595321, 0.484688, 0.240666, 0.0440985, 0.00522695, 0.0819221]
    assert energies == pytest.approx(expected, abs=3e-4 * expected[0])


class Oblique(LandauDamping):
    def density_profile(self, x):
        return 1 + 0.1 * torch.cos(0.5 * x.sum(-1))


@pytest.mark.sampled
@pytest.mark.parametrize("format", ["train", "tucker"])
@pytest.mark.parametrize(("kind", "nx", "nv"), [(Oblique, (6, 8), (12, 10)), (TwoStream, 12, 16)])
def test_each_format_solves_the_equation_of_the_matrix(kind, nx, nv, format):
    tensor, matrix = kind(nx, nv, format=format), kind(nx, nv)
    y, truth = final(tensor.field, tensor.initial_state(12), 0.2, 0.02, sd.KSL(2)), matrix.full_solution([0, 0.2])[-1]
    assert error(y.dense().reshape(truth.shape), truth) < 2e-5
    found, expected = tensor.observables(y), matrix.observables(sd.LowRank.from_dense(truth, 12))
    assert all(found[name].item() == pytest.approx(x.item(), rel=1e-3, abs=1e-6) for name, x in expected.items())


@pytest.mark.thorough
@pytest.mark.parametrize(
    "flags",
    [
        "landau --format train --nx 8 8 --nv 12 --rank 4 --reference",
        "two-stream --format tucker --nx 8 8 --nv 12 --rank 1 --integrator augmented --dtype float32",
        "heisenberg --n 6 --reference",
    ],
)
def test_the_command(flags, tmp_path):
    assert main(f"run {flags} --t-end 0.1 --quiet --log-dir {tmp_path}".split()) == 0
    assert main(f"run --resume {tmp_path} --t-end 0.2".split()) == 0
    assert isinstance(sd.load(tmp_path / "solution.safetensors").states[-1], sd.TreeTensor)
