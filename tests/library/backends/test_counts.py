"""The Python calls and PyTorch operations of a small step, which decide its time."""

import cProfile

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_sdlra as sd
from torch_sdlra.backends.kernels import suits

pytestmark = pytest.mark.skipif(not suits(torch.ones(2, 2)), reason="the kernels are turned off")


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        self.count += 1
        return function(*arguments, **(keywords or {}))


def count_work(integrator, steps):
    x = torch.arange(64, dtype=torch.float64) * torch.pi / 32
    first, second = (sd.Stencil.derivative(64, 2 * torch.pi, order) for order in (1, 2))
    field = 0.01 * sd.Linear(second, None) + 0.01 * sd.Linear(None, second) + sd.Linear(first, x.sin())
    y0 = sd.LowRank.from_dense(1 / (1.2 + (x[:, None] - x).cos()), rank=7)

    def run():
        sd.solve(field, y0, [0, steps * 1e-3], 1e-3, integrator)

    run()
    with cProfile.Profile() as profile:
        run()
    with Operations() as operations:
        run()
    calls = sum(x.callcount for x in profile.getstats() if not isinstance(x.code, str))
    return torch.tensor([calls, operations.count])


@pytest.mark.parametrize(("integrator", "most"), [(sd.KSL(), (620, 38)), (sd.BUG(), (690, 45))], ids=["KSL", "BUG"])
def test_a_step_under_three_linear_terms_is_lean(integrator, most):
    calls, operations = ((count_work(integrator, 96) - count_work(integrator, 32)) / 64).tolist()
    assert 0 < calls <= most[0] and 0 < operations <= most[1]
