"""The stiff ready problems, against values of dense programs in NumPy."""

import math

import pytest
import torch

import torch_sdlra as sd
from sdlra_problems import Lattice, VlasovBGK
from sdlra_problems.vlasov_bgk import Maxwellian
from tests.helpers import F64, error, final


@pytest.mark.sampled
@pytest.mark.parametrize(("knudsen", "expected"), [(1, -0.020934), (1e-2, -0.028014), (1e-6, -0.028212)])
def test_one_step_size_serves_every_knudsen_number(knudsen, expected):
    problem = VlasovBGK(knudsen=knudsen)
    y = final(problem.field, problem.initial_state(1), 2, 0.02, sd.IMEX(2, 1e-5))
    assert float(problem.observables(y)["density_at_0"]) - 1 == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("speed", [0, 0.01, 1, 5])
def test_the_maxwellian_is_the_full_one(speed):
    v, u = torch.linspace(-8, 8, 50, dtype=F64), speed * torch.linspace(-1, 0.5, 9, dtype=F64)[:, None]
    found = Maxwellian(v)(0, torch.cat([2 + 0 * u, 2 * u], -1), sd.Rows.whole(9))
    assert error(found, 2 * torch.exp(-((v - u) ** 2) / 2) / math.sqrt(2 * math.pi)) < 1e-13


@pytest.mark.filterwarnings("ignore::torch_sdlra.RankWarning")
def test_the_lattice_has_the_dense_flux():
    problem = Lattice()
    y = final(problem.field, problem.initial_state(1), 3.2, 0.08, sd.AugmentedBUG(1e-3, 20))
    found = [float(x) for x in problem.observables(y).values()]
    assert found == pytest.approx([2.078296, 1.065151], rel=2e-3)


@pytest.mark.parametrize("bias", ["backward", "centred", "forward"])
@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann"])
def test_a_difference_sees_the_point_beyond_each_wall(boundary, bias):
    u = torch.tensor([1.0, 4, 9, 16, 25], dtype=F64)
    ghosts = {"periodic": (25, 1), "dirichlet": (0, 0), "neumann": (1, 25)}[boundary]
    steps = torch.tensor([ghosts[0], *u, ghosts[1]]).diff() / 0.5
    expected = {"backward": steps[:-1], "forward": steps[1:], "centred": (steps[1:] + steps[:-1]) / 2}[bias]
    slope = sd.Stencil.derivative(5, 3 if boundary == "dirichlet" else 2.5, boundary=boundary, bias=bias)
    assert error(slope.dense() @ u, expected) < 1e-14
