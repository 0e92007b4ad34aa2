"""Work that cannot fit is refused at once, under the process's own limits."""

import math
import subprocess
import sys

import pytest
import torch

import torch_sdlra as sd
from tests.helpers import error, final, randn, random_state
from torch_sdlra.support import memory

CAPPED = """
import functools, resource, time, psutil, torch, torch_sdlra as sd
from torch import ones
y, train = sd.LowRank(ones(10**5, 1), ones(1, 1), ones(10**5, 1)), sd.TensorTrain.product([ones(30)] * 8)
wide, small = sd.LowRank(ones(10**5, 99), ones(99, 99), ones(10**5, 99)), sd.LowRank(ones(4, 1), ones(1, 1), ones(4, 1))
tucker, f = sd.Tucker.product([ones(4)] * 20), sd.Linear()
sd.solve(f, small, [0, 0.1], 0.1)
used = psutil.Process().memory_info()
resource.setrlimit(resource.RLIMIT_{0}, (used.{1} + 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for call in '''y.dense()
y.truncate(10**4)
wide * wide
sd.BUG().step(sd.Polynomial([0] * 9 + [1]) * f, 0, y.truncate(12), 1)
train.truncate(10**4)
train.dense()
sd.TensorTrain.product([ones(32)] * 250).dense()
tucker.truncate(4)
(tucker + tucker) + tucker
sd.TensorTrain.from_function(lambda *i: 1.0 + i[0], [30] * 8, 10**4)
sd.LowRank.from_function(lambda i, j: 1.0 + i + j, (10**6, 10**6), 10**4)
sd.solve(f, y, range(10**5), 1.0)
sd.solve(f, small, range(10**12), 1.0, store=False)
sd.solve(f, small, [0, 1], 5e-12)
sd.solve(f, small, [0, 1], sd.AdaptiveStep(max_step=1e-13))
sd.solve(f, y.expand(10**5), [0, 1], 1.0, store=False)
sd.parareal(f, small, [0, 1], 1e-9, coarse_rank=1)
sd.parareal(f, y, range(10**4), 1.0, coarse_rank=1, store=False)
functools.reduce(lambda g, _: 2 * g, range(2000), f)
functools.reduce(lambda g, _: g * g, range(40), f)'''.splitlines():
    began = time.process_time()
    try:
        eval(call)
        print(call, "was not refused")
    except sd.TooLargeError:
        if time.process_time() - began > 4:
            print(call, "was refused late")
    except Exception as error:
        print(call, repr(error)[:100])
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
@pytest.mark.parametrize("limit", [("DATA", "data"), ("AS", "vms")])
def test_refusals_under_a_cap_on_memory_and_time(limit):
    done = subprocess.run([sys.executable, "-c", CAPPED.format(*limit)], capture_output=True, text=True)
    assert (done.stdout, done.returncode) == ("", 0), done.stdout + done.stderr


@pytest.mark.parametrize(
    ("line", "folder", "name", "usage"),
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_an_enclosing_control_group_counts(tmp_path, monkeypatch, line, folder, name, usage):
    (tmp_path / folder / "step").mkdir(parents=True)
    for path, text in {"own": line, f"{folder}/{name}": "5000", f"{folder}/memory.stat": f"{usage} 1000"}.items():
        (tmp_path / path).write_text(text)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    assert memory.available_bytes(torch.device("cpu")) == 4000


def test_a_field_of_the_greatest_depth_runs():
    field, y0 = sd.Linear(), random_state(5, 4, 2)
    for k in range(sys.getrecursionlimit() // 4):
        field = field * 1.0 if k % 2 else field + sd.Linear()
    rate = 1 + math.ceil(sys.getrecursionlimit() // 4 / 2)
    assert error(final(field, y0, 1e-3, 1e-3), y0 * math.exp(rate * 1e-3)) < 1e-6


@pytest.mark.parametrize("shape", [(7, 5), (5, 7)])
def test_a_long_product_has_at_most_full_rank(shape):
    x = randn(*shape)
    assert error(math.prod([sd.Linear()] * 13, start=sd.Linear())(0, sd.LowRank.from_dense(x, 5)), x**14) < 1e-10
