"""A Fourier multiplier as a parameter, against the gradient of the exact flow."""

import pytest
import torch

import torch_sdlra as sd
from tests.helpers import C128, F64, error, final, randn, random_state

K = torch.fft.fftfreq(9, 1 / 9, dtype=F64)
METHODS = {
    "ksl": sd.KSL,
    "exponential": lambda: sd.KSL(substeps=sd.Exponential()),
    "imex": lambda: sd.IMEX(3, tol=1e-9),
}


@pytest.mark.sampled
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("start", "dtype"), [(-0.1 * K**2, F64), (0.3j * K - 0.1 * K**2, F64), (0 * K, F64), (randn(9, dtype=C128), C128)]
)
def test_the_gradient_is_that_of_the_dense_flow(start, dtype, method):
    values, y0, target = torch.nn.Parameter(start.clone()), random_state(9, 7, 2, dtype=dtype), randn(9, 7, dtype=dtype)
    field = sd.Linear(sd.Fourier(values))
    assert list(field.parameters()) == [values]
    loss = final(field, y0.truncate(4), 0.2, 0.02, METHODS[method]()).distance(target) ** 2
    exact = torch.fft.ifft(torch.exp(0.2 * values)[:, None] * torch.fft.fft(y0.dense(), dim=0), dim=0)
    exact_loss = ((exact if dtype.is_complex else exact.real) - target).abs().square().sum()
    assert error(*(torch.autograd.grad(x, values)[0] for x in (loss, exact_loss))) < 1e-3


@pytest.mark.thorough
def test_an_optimizer_finds_a_speed_and_the_state_stays_real():
    y0, values = random_state(7, 9, 2), torch.nn.Parameter(0.5j * K)
    target = final(sd.Linear(None, sd.Fourier(1j * K)), y0, 0.2, 0.05, sd.KSL())
    field, optimizer = sd.Linear(None, sd.Fourier(values)), torch.optim.Rprop([values], lr=0.2)
    for _ in range(30):
        optimizer.zero_grad()
        (final(field, y0, 0.2, 0.05, sd.KSL()).distance(target) ** 2).backward()
        optimizer.step()
    assert error(values.detach(), 1j * K) < 0.01


def test_a_multiplier_that_is_not_real_is_refused_on_a_real_state():
    with pytest.raises(TypeError, match="complex"):
        final(sd.Linear(sd.Fourier(torch.nn.Parameter(K.clone()))), random_state(9, 7, 2), 0.1, 0.1)
