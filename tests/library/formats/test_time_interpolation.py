"""Coefficients that change within a step on a tree, against closed forms."""

import math

import pytest
import torch

import torch_sdlra as sd
from tests.helpers import F64, error, final

ONES = sd.TensorTrain.product([torch.ones(2, dtype=F64)] * 3)
TIGHT = sd.Odeint(rtol=1e-9)


@pytest.mark.sampled
@pytest.mark.parametrize("speed", [0.1, 10.0])
def test_many_drives_are_followed(speed):
    rates = [speed * (1 + k) for k in range(6)]
    field = sum((lambda t, w=w: w * torch.cos(w * t)) * sd.Kronecker({}) for w in rates)
    found = final(field, ONES, 0.4, 0.2, sd.KSL(2, substeps=TIGHT))
    assert error(found, ONES * math.exp(sum(math.sin(w * 0.4) for w in rates))) < 1e-6


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["operator", "multiplier", "source"])
def test_a_fast_array_is_refined(kind):
    def wave(t):
        return 40 * torch.cos(40 * t)

    field = {
        "operator": sd.Kronecker({1: lambda t: wave(t) * torch.eye(2, dtype=F64)}),
        "multiplier": sd.Hadamard(lambda t: ONES * wave(t)),
        "source": sd.Source(lambda t: ONES * wave(t)),
    }[kind]
    exact = 1 + math.sin(16) if kind == "source" else math.exp(math.sin(16))
    assert error(final(field, ONES, 0.4, 0.2, sd.BUG(substeps=TIGHT)), ONES * exact) < 1e-6


@pytest.mark.thorough
def test_an_array_that_no_polynomial_follows_is_reported():
    field = sd.Kronecker({1: lambda t: torch.cos(3000 * t) * torch.eye(2, dtype=F64)})
    with pytest.warns(sd.ConvergenceWarning, match="reduce dt"):
        final(field, ONES, 0.2, 0.2)
