"""What can be shown of the GPU path without a GPU."""

import threading
from contextlib import contextmanager, nullcontext

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_sdlra as sd
from sdlra_problems import AllenCahn, FokkerPlanck, LandauDamping, Schrodinger, TwoStream
from tests.helpers import C128, F64, FIXED_RANK, error, everything_large, final, graded_state, randn, random_state
from torch_sdlra.backends.compiler import Kernel
from torch_sdlra.bases.basis import Space
from torch_sdlra.support.cache import TensorCache
from torch_sdlra.support.control import deferred, modes, streams

READS = {"item", "tolist", "numpy", "cpu", "__bool__", "__float__", "__int__", "__index__", "__array__", "equal"}
READS |= {"allclose", "nonzero", "masked_select", "masked_scatter", "unique"}
READS |= {
    f"linalg_{x}" for x in ("cholesky", "svd", "svdvals", "eigh", "eigvalsh", "eig", "eigvals", "solve", "inv", "pinv")
}


class Reads(TorchFunctionMode):
    """Lists the calls that would wait for a GPU."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        if getattr(function, "__name__", "") in READS:
            self.calls.append(function.__name__)
        return function(*arguments, **(keywords or {}))


@pytest.fixture
def speculating(monkeypatch):
    monkeypatch.setattr(deferred, "SPECULATIVE_DEVICES", ("cpu",))


@pytest.mark.sampled
@pytest.mark.usefixtures("speculating")
@pytest.mark.parametrize("name", FIXED_RANK)
@pytest.mark.parametrize(("solver", "most"), [(sd.Odeint("rk4"), 2), (sd.RungeKutta(), 6)], ids=["rk4", "default"])
@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    "problem", [AllenCahn(), FokkerPlanck(), Schrodinger(32), TwoStream(), LandauDamping((8, 8), (12, 12))], ids=type
)
def test_a_step_reads_from_its_device_only_a_few_times(name, solver, most, large, problem):
    integrator, dt, marks = FIXED_RANK[name](substeps=solver), problem.dt, []

    class Counter(sd.Callback):
        def on_step(self, run):
            marks.append(len(reads.calls))

    with everything_large(kernels=False) if large else nullcontext(), Reads() as reads:
        y = sd.solve(problem.field, problem.initial_state(4), [0, 3 * dt], dt, integrator, [Counter()]).states[-1]
        for k in (3, 4, 5):
            y = integrator.step(problem.field, k * dt, y, dt)
            marks.append(len(reads.calls))
    counts = [b - a for a, b in zip(marks, marks[1:], strict=False)]
    del counts[2]  # The first step of the loop, like that of the run, reads each check at once.
    counts[1] -= 2  # The end of a run reads the signs of its rank.
    assert max(counts) <= most, counts


@pytest.mark.thorough
@pytest.mark.parametrize("name", FIXED_RANK)
def test_a_speculative_step_that_fails_a_check_is_repeated_to_the_same_bits(name, monkeypatch):
    """The second singular value decays to nothing before t = 0.3, and a source brings it back after t = 0.35."""
    monkeypatch.setenv("SDLRA_REPLAY", "0")
    y0 = graded_state(20, 15, [1, 0.5])
    weak = torch.outer(y0.left[:, 1], y0.left[:, 1])
    field = (lambda t: -400.0 * (0.1 < t < 0.3)) * sd.Linear(weak)
    field = field + (lambda t: float(t > 0.35)) * sd.Source(random_state(20, 15, 2, seed=1))

    def run():
        return sd.solve(field, y0, [0, 0.1, 0.3, 0.35, 0.6], 0.0125, FIXED_RANK[name](substeps=sd.RungeKutta(1e-12)))

    expected, outcomes, confirm = run(), [], deferred._confirm
    monkeypatch.setattr(deferred, "SPECULATIVE_DEVICES", ("cpu",))
    monkeypatch.setattr(deferred, "_confirm", lambda checks: outcomes.append(confirm(checks)) or outcomes[-1])
    found = run()
    ratios = [float(s[1] / s[0]) for s in (y.singular_values() for y in found.states)]
    assert ratios[1] > 0.4 and ratios[2] < 1e-11 and ratios[4] > 1e-3 and {True, False} == set(outcomes)
    assert torch.equal(found.states[-1].dense(), expected.states[-1].dense())
    assert found.stats["evaluations"] == expected.stats["evaluations"]


@pytest.mark.usefixtures("speculating")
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
    newer = getattr(torch.backends, "fp32_precision", None) is not None
    return torch.backends.cuda.matmul.fp32_precision == "tf32" if newer else torch.backends.cuda.matmul.allow_tf32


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
    if way == "new" and not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("this PyTorch has only the older switches")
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


def test_any_failure_of_the_compiler_falls_back(monkeypatch):
    def missing(*_):
        raise RuntimeError("Cannot find a working triton installation")

    monkeypatch.setattr(Kernel, "available", True)
    monkeypatch.setattr(torch, "compile", lambda *_, **__: missing)
    total = torch.zeros(2)
    with pytest.warns(RuntimeWarning, match="triton"):
        Kernel(lambda x, y, z: x.add_(y * z)).launch([total], torch.ones(2), [[torch.ones(2)]] * 2)
    assert total.tolist() == [2, 2]


def test_another_thread_that_compiles_does_not_switch_the_kernel_off(monkeypatch):
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    monkeypatch.setattr(Kernel, "available", True)
    assert Kernel.pays_on(torch.empty(2**18))


class Stream:
    def __init__(self, name, log):
        self.name, self.log = name, log

    def record_event(self):
        return self.name

    def wait_event(self, event):
        self.log.append(f"{self.name} waits for {event}")


@pytest.mark.parametrize("value", ["cholesky", "test", "cache"])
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
