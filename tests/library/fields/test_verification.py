import pytest
import torch

import torch_sdlra as sd
from tests.helpers import C128, F64, error, final, randn, random_state


class Own(sd.Field):
    """A X Bᵀ − ‖X‖² X, with one slip or none."""

    def __init__(self, slip=None, dtype=F64):
        super().__init__()
        self.sides, self.slip = torch.nn.ModuleList(sd.Dense(randn(k, k, dtype=dtype)) for k in (9, 7)), slip

    def forward(self, t, X):
        return (1 + t) * self.sides[1](self.sides[0](X).mT).mT - torch.linalg.matrix_norm(X, keepdim=True) ** 2 * X

    def restrict_factor(self, moving, frozen):
        operator, slip = self.sides[frozen.side], self.slip
        small = frozen.restrict(operator)
        if slip == "projection":
            small = torch.linalg.lstsq(frozen.vectors, operator(frozen.vectors)).solution
        small = small.mH if slip == "conjugate" else small if slip == f"transpose {moving.side}" else small.mT
        metric = torch.eye(3, dtype=small.dtype) if slip == "metric" else frozen.cholesky.mT
        weight = (lambda t: 1) if slip == "time" else (lambda t: 1 + t)
        return lambda t, K: (
            weight(t) * self.sides[moving.side](K) @ small - torch.linalg.matrix_norm(K @ metric) ** 2 * K
        )


@pytest.mark.parametrize("slip", ["transpose 0", "transpose 1", "metric", "conjugate", "time"])
def test_a_slip_is_found_even_beside_a_large_term(slip):
    with pytest.raises(ValueError, match="Own.restrict_factor"):
        sd.check_field(1e12 * sd.Linear() + Own(slip, C128), random_state(9, 7, 1, dtype=C128))


def test_a_wrong_core_equation_is_found():
    class WrongCore(Own):
        def restrict_core(self, left, right):
            return lambda t, core: -core

    with pytest.raises(ValueError, match="restrict_core"):
        sd.check_field(WrongCore(), random_state(9, 7, 3))


def test_a_right_term_passes_and_composes():
    outer, y = sd.Linear(randn(9, 9, seed=1), randn(7, 7, seed=2)), random_state(9, 7, 3)
    sd.check_field(outer @ Own(), y)
    found, expected = (sd.geometry.perpendicular_residual(f, 0.3, y) for f in (Own(), Own().forward))
    assert error(found, expected) < 1e-12


@pytest.mark.parametrize(
    "function",
    [
        lambda u: u - u.mean(),
        lambda u: u.roll(1, -1),
        lambda u: u / u.norm(),
        lambda u: u * randn(9, 7),
        lambda u: u.cumsum(-2),
    ],
)
def test_a_function_that_is_not_entrywise_is_refused(function):
    with pytest.raises(ValueError, match="entry by entry"):
        final(sd.Pointwise(function), random_state(9, 7, 2) * 0.0, 0.1, 0.1)


def test_an_entrywise_function_may_have_a_narrow_domain():
    def narrow(u):
        if (u < 5).any():
            raise ValueError("outside the table")
        return -torch.ones_like(u)

    y0 = sd.LowRank.from_dense(torch.full((9, 7), 9.0, dtype=F64), 1)
    assert error(final(sd.Pointwise(narrow), y0, 1, 0.5), y0 * (8 / 9)) < 1e-12
