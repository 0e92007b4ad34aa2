"""Plots in a script, and the messages that meet a newcomer's first mistakes."""

import pytest
import torch
from matplotlib import pyplot

import torch_sdlra as sd
from tests.helpers import randn, random_state
from tests.trees import random_tree


@pytest.mark.filterwarnings("error")
def test_pyplot_knows_a_plot_and_shows_it(monkeypatch):
    shown = []
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    y = random_state(9, 7, 2)
    for value in y, random_tree("train", 2), sd.solve(-sd.Linear(), y, [0, 1], 0.5):
        figure = value.plot()
        assert pyplot.gcf() is figure
        figure.show()
        assert shown.pop() is figure and not pyplot.fignum_exists(figure.number)


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        (lambda: sd.LowRank(randn(5), [[1.0]], randn(4, 1)), r"left\[:, None\]"),
        (lambda: sd.LowRank(randn(5, 2), randn(2), randn(4, 2)), "diag"),
        (lambda: random_state(5, 4, 2).truncate(1e-4), r"tol=0.0001"),
        (lambda: random_tree("train", 2).truncate(1e-4), r"tol=0.0001"),
        (lambda: sd.Linear() + random_state(5, 4, 2), "Source"),
        (lambda: sd.solve(sd.Fourier.derivative(5, 1), random_state(5, 4, 2), [0, 1], 0.1), "Linear"),
    ],
)
def test_a_mistake_gets_its_cure(mistake, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        mistake()


def test_a_list_as_the_core_takes_the_precision_of_the_factors():
    assert sd.LowRank(torch.ones(5, 1), [[1.0]], torch.ones(4, 1)).dtype == torch.float32


def test_a_rank_in_place_of_the_tolerance_is_noticed():
    with pytest.warns(sd.RankWarning, match="max_rank=12"):
        sd.AugmentedBUG(12)
