"""Builds of PyTorch, torchdiffeq and SciPy that differ from the tested ones."""

import subprocess
import sys

import pytest
import torch
from torch.autograd import forward_ad

import torch_sdlra as sd
from tests.helpers import error, randn, random_state
from torch_sdlra.backends.replay import foreign
from torch_sdlra.support import internals
from torch_sdlra.support.threads import belongs_to_torch

WITHOUT_PRIVATE_NAMES = """
import sys, torch, torchdiffeq, torch.utils._python_dispatch as modes, torch.utils.data._utils.collate as collate
del modes.TorchDispatchMode, modes._disable_current_modes, collate.default_collate_fn_map, torch._neg_view
del sys.modules["torchdiffeq._impl.odeint"].SOLVERS
import sdlra_problems.cli, torch_sdlra as sd
y0 = sd.LowRank.from_dense(torch.eye(4, dtype=torch.float64), 4)
solution = sd.solve(-sd.Linear(), y0, [0, 1], 0.05)
print(float(solution[-1].norm()), solution.stats["replayed_steps"])
sd.Odeint()
"""


@pytest.mark.thorough
@pytest.mark.replay
def test_a_private_name_that_vanishes_costs_only_its_feature():
    ended = subprocess.run([sys.executable, "-c", WITHOUT_PRIVATE_NAMES], capture_output=True, text=True)
    assert list(map(float, ended.stdout.split())) == pytest.approx([2 / torch.e, 0])
    assert "install torchdiffeq 0.2.5" in ended.stderr


def test_forward_mode_is_seen_without_its_private_level(monkeypatch):
    monkeypatch.setattr(internals, "forward_ad", type("Public", (), {"make_dual": forward_ad.make_dual}))
    with forward_ad.dual_level():
        assert internals.in_forward_mode()
    assert not internals.in_forward_mode()


@pytest.mark.replay
def test_a_lapack_with_wide_integers_is_never_called(monkeypatch):
    built = {"Build Dependencies": {"blas": {"cython blas ilp64": True}}}
    monkeypatch.setattr(foreign.scipy, "show_config", lambda mode: built)
    monkeypatch.setattr(foreign, "has_32_bit_integers", foreign.has_32_bit_integers.__wrapped__)
    monkeypatch.setattr(foreign, "_address", None)
    sd.empty_cache()
    a, y0 = randn(9, 9) / 3, random_state(9, 8, 3)
    solution = sd.solve(sd.Linear(a), y0, [0, 0.14], 0.01, sd.KSL())
    assert solution.stats["eager_reason"] is None
    assert error(solution[-1], torch.matrix_exp(0.14 * a) @ y0.dense()) < 1e-9
    sd.empty_cache()


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        (r"C:\env\Lib\site-packages\torch\lib\mkl_rt.dll", True),
        (r"C:\torch\Lib\site-packages\scipy.libs\libscipy_openblas.dll", False),
        ("/env/site-packages/torch/lib/libopenblas.so", True),
        ("/opt/torch/env/site-packages/numpy.libs/libscipy_openblas64.so", False),
    ],
)
def test_the_blas_of_pytorch_is_told_from_the_others_on_any_system(path, expected):
    assert belongs_to_torch(path) == expected
