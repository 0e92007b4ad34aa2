"""What can be shown of the GPU path without a GPU."""

import threading
from contextlib import contextmanager

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_sdlra as sd
from sdlra_problems import LandauDamping
from tests.helpers import C128, F64, error, final, randn, random_state
from torch_sdlra.backends.compiler import Compiled
from torch_sdlra.bases.basis import Space
from torch_sdlra.support.cache import TensorCache
from torch_sdlra.support.control import modes, streams


def test_an_error_that_no_bad_value_caused_is_not_swallowed():
    raised = []

    def field(t, x):
        if t > 0.25 and not raised:
            raised.append(t)
            raise ZeroDivisionError
        return -x

    with pytest.raises(ZeroDivisionError):
        final(field, random_state(6, 5, 2), 1, 0.1)


def tf32_allowed():
    return torch.backends.cuda.matmul.fp32_precision == "tf32"


class EmulatedTF32(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        if function.overloadpacket.__name__ in ("mm", "bmm", "addmm") and tf32_allowed():
            arguments = [
                (x.contiguous().view(torch.int32) & -8192).view(torch.float32) if x.dtype == torch.float32 else x
                for x in arguments
            ]
        return function(*arguments, **(keywords or {}))


@contextmanager
def tf32(way):
    name, value = ("fp32_precision", "tf32") if way == "new" else ("allow_tf32", True)
    setattr(torch.backends.cuda.matmul, name, value)
    try:
        yield
        assert getattr(torch.backends.cuda.matmul, name) == value
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("way", ["old", "new"])
def test_tf32_stays_out_of_our_algebra_and_in_the_users_functions(way):
    a, y0, seen = randn(30, 30) / 6, random_state(30, 20, 4), set()
    exact = torch.matrix_exp(0.2 * a) @ y0.dense()
    field, y0 = (lambda t: seen.add(tf32_allowed()) or 1.0) * sd.Linear(a.float()), y0.float()
    with tf32(way), EmulatedTF32():
        assert error((a.float() @ a.float()).double(), a @ a) > 1e-4
        y = final(field, y0, 0.2, 0.1, sd.KSL()).truncate(4)
        assert error(y.dense().double(), exact) < 5e-6 and abs(y.norm() / exact.norm() - 1) < 5e-6
    assert seen == {True}


def test_branches_take_turns_at_the_precision():
    seen = set()

    class Probe(sd.Field):
        def restrict_factor(self, moving, frozen):
            return lambda t, block: seen.add(("ours", tf32_allowed())) or -block

    field = Probe() + (lambda t, x: seen.add(("user's", tf32_allowed())) or -x)
    with tf32("old"):
        final(field, random_state(9, 8, 2).float(), 0.5, 0.05, sd.ParallelBUG(devices=("cpu", "cpu")))
    assert seen == {("ours", False), ("user's", True)}


def test_another_thread_that_compiles_does_not_switch_the_compiler_off(monkeypatch):
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    monkeypatch.setattr(torch, "compile", lambda *_, **__: torch.zeros_like)
    assert not Compiled(torch.ones_like)(torch.empty(2**18)).any()


class Stream:
    def __init__(self, name, log):
        self.name, self.log = name, log

    def record_event(self):
        return self.name

    def wait_event(self, event):
        self.log.append(f"{self.name} waits for {event}")


@pytest.mark.parametrize("value", ["dual", "test", "cache"])
def test_a_value_made_on_one_stream_is_awaited_on_another(value):
    space, log, cache = (
        Space(0, sd.Rows.whole(30), sd.GaussianSketch(30, 9, dtype=F64), oblique=True),
        [],
        TensorCache(),
    )
    basis = space.factor(randn(30, 3))[0]

    def use(name):
        streams.branch.set(streams.Branch([Stream(name, log)], []))
        for _ in range(1 + (name == "K")):
            cache.get("spectrum", [], object) if value == "cache" else getattr(basis, value)

    for name in "KL":
        (thread := threading.Thread(target=use, args=name)).start()
        thread.join()
    assert log == ["L waits for K"]


def test_a_branch_keeps_the_callers_gpu_current(monkeypatch):
    current = [0]

    @contextmanager
    def switch(index):
        current.append(index)
        yield
        current.pop()

    monkeypatch.setattr(torch.cuda, "stream", switch)
    monkeypatch.setattr(torch.cuda, "device", switch)
    caller = modes.Modes()
    caller.gpu = 0
    assert caller.run(lambda: current[-1], streams=[0, 1]) == 0


def test_the_poisson_solver_stays_where_it_is():
    solver = LandauDamping((16, 16), (4, 4)).electric_field
    assert solver._table("inverse_laplacian", torch.empty(1, device="meta")).is_meta and solver.inverse_laplacian.is_cpu


@pytest.mark.sampled
@pytest.mark.parametrize("kind", [sd.GaussianSketch, sd.SRHTSketch, sd.SparseSignSketch, sd.MultiSketch])
@pytest.mark.parametrize("dtype", [F64, C128])
def test_rcholqr_is_one_graph(kind, dtype):
    block, sketch = randn(40000, 4, dtype=dtype), kind(40000, 24, dtype=F64)
    backend = "inductor" if (kind, dtype) == (sd.MultiSketch, F64) else "eager"
    torch.compiler.reset()
    compiled = torch.compile(lambda x: sd.orthogonalize(x, sketch, "rcholqr"), fullgraph=True, backend=backend)
    basis, upper = compiled(block)
    assert error(basis @ upper, block) < 1e-14 and error(sketch(basis).mH @ sketch(basis), torch.eye(4)) < 1e-12
    block[:, 2] = 0
    assert error(torch.matmul(*compiled(block)), block) < 1e-14
