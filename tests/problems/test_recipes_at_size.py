"""Equations that users write themselves, against values of dense programs in NumPy."""

import pytest
import torch

import torch_sdlra as sd
from tests.helpers import F64, final


@pytest.mark.slow
def test_a_dam_break_of_uncertain_height():
    x, xi = (torch.arange(200, dtype=F64) + 0.5) / 200, torch.linspace(-1, 1, 400, dtype=F64)
    h0 = 1 + torch.outer((torch.tanh(40 * (x - 0.35)) - torch.tanh(40 * (x - 0.65))) / 2, 0.6 + 0.3 * xi)
    following, difference = (sd.Linear(sd.Stencil(200, w)) for w in ([0, 0, 1], [200, -200, 0]))

    def flux(which, h, q, next_h, next_q):
        speed = torch.maximum((q / h).abs() + h.sqrt(), (next_q / next_h).abs() + next_h.sqrt())
        if which == "h":
            return (q + next_q - speed * (next_h - h)) / 2
        return (q * q / h + h * h / 2 + next_q**2 / next_h + next_h**2 / 2 - speed * (next_q - q)) / 2

    def rule(which):
        def field(t, y):
            own = [sd.Linear() if name == which else sd.Source(y[name]) for name in "hq"]
            return difference @ sd.Pointwise(lambda *u: flux(which, *u), of=[*own, *(following @ f for f in own)])

        return field

    h = sd.LowRank.from_dense(h0, 12)
    y = final(
        sd.System(h=rule("h"), q=rule("q")), {"h": h, "q": 0 * h}, 0.1, 0.002, sd.KSL(2, substeps=sd.Odeint("rk4"))
    )
    assert y["h"].dense().std(1, correction=0).max().item() == pytest.approx(0.124436, rel=5e-3)


@pytest.mark.thorough
def test_the_lambda_phage_switch():
    shape = 8, 24, 7, 7, 7
    n = [torch.arange(size, dtype=F64) for size in shape]
    birth = [torch.diag(x[1:] ** 0, -1) - torch.diag(1.0 * (x < x[-1])) for x in n]
    rates = [{1: 0.06 / (0.12 + n[1])}, {0: 0.6 / (0.6 + n[0]), 4: 1 + n[4]}, {1: 0.15 * n[1] / (n[1] + 1)}]
    rates += 2 * [{2: 0.3 * n[2] / (n[2] + 1)}]
    field = sum(sd.Kronecker({k: birth[k], **rate}) for k, rate in enumerate(rates))
    for k, decay in enumerate([0.0025, 0.0007, 0.0231, 0.01, 0.01]):
        field = field + decay * sd.Kronecker({k: torch.diag(n[k][1:], 1) - torch.diag(n[k])})
    p0, total = (sd.TensorTrain.product(vectors) for vectors in ([(x == 0).double() for x in n], [x**0 for x in n]))
    p = final(field, p0, 10, 0.25, sd.AugmentedBUG(1e-4, conserve=total))
    assert (p.marginal(1) @ n[1]).item() == pytest.approx(8.333339, rel=1e-2) and abs(total.inner(p) - 1) < 1e-12
