"""The rules of capturing CUDA graphs, on the stand-ins."""

import gc
import weakref
from collections import defaultdict
from unittest import mock

import pytest
import torch

import torch_sdlra as sd
from sdlra_problems import AllenCahn, LandauDamping
from tests import simulated_cuda
from tests.gpu.hardware import Hardware, eagerly
from tests.helpers import F64, error, everything_large, nonlinear_field, randn, random_state
from tests.simulated_cuda import graphs_on_the_cpu
from torch_sdlra.backends.replay import capture, graph
from torch_sdlra.sketches import multi


def run(field=None, y0=None, integrator=None, dt=1e-3):
    field, y0 = field or nonlinear_field(9, 8), random_state(9, 8, 3) if y0 is None else y0
    return sd.solve(field, y0, [0, 4 * dt], dt, integrator or sd.KSL())


def names_in(graphs):
    return {function.overloadpacket.__name__ for x in graphs for function, *_ in x.nodes}


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [sd.RungeKutta(), sd.Odeint("rk4")], ids=repr)
def test_a_large_step_is_captured(solver):
    problem = LandauDamping((24, 24, 24), (4, 4, 4))
    arguments = problem.field, problem.initial_state(10), sd.KSL(substeps=solver), problem.dt
    with Hardware(simulated=True).graphs() as launches:
        found = run(*arguments)
    with eagerly():
        assert found[-1].distance(run(*arguments)[-1]) < 1e-9 * found[-1].norm()
    assert found.stats["replayed_steps"] >= 4 and launches


def test_a_large_recorded_step_does_not_overwrite_what_a_users_term_returns():
    @sd.pure
    class Same(sd.Field):
        def restrict_factor(self, moving, frozen):
            return lambda t, block: block

    a, y0 = randn(8, 8), random_state(9, 8, 8)
    with graphs_on_the_cpu(), everything_large(kernels=False):
        found = run(Same() + sd.Linear(None, a), y0)
    exact = y0.dense() @ torch.matrix_exp(0.004 * (a.mT + torch.eye(8)))
    assert found.stats["replayed_steps"] >= 4 and error(found[-1], exact) < 1e-9


def test_the_fold_of_a_recorded_step_is_neither_compiled_nor_sorted():
    field, y0, recorded = -sd.Linear(), random_state(2**15, 12, 8), []
    spy = mock.Mock(side_effect=lambda *x: recorded.append(torch._C._len_torch_dispatch_stack()) or multi._fold(*x))
    with Hardware(simulated=True).graphs(), mock.patch.object(multi._compiled_fold, "_compiled", spy):
        found, graphs = run(field, y0, sd.KSL(sketch=("multi", None))), simulated_cuda.Graph.made
    assert found.stats["replayed_steps"] >= 4 and not any(recorded)
    assert "index" in names_in(graphs) and not {"index_put", "index_add"} & names_in(graphs)


@pytest.mark.parametrize("shared_workspace", [False, True])
def test_graphs_die_only_between_captures_and_take_no_workspace_from_others(shared_workspace, monkeypatch):
    monkeypatch.setattr(capture, "_SHARES_WORKSPACE", shared_workspace)
    captures, made = capture.Captures(), []
    first, second = mock.Mock(), mock.Mock()

    def capture_graph():
        assert not gc.isenabled()
        made.append(weakref.ref(graph := simulated_cuda.Stream()))
        return graph

    with captures.graphs_of(first, capture_graph):
        pass
    with captures.graphs_of(second, capture_graph):
        del first
        gc.collect()
        captures.destroy_unowned()
        assert made[0]() is not None
    with captures.graphs_of(second, capture_graph):
        assert [x() is not None for x in made] == ([False, False, True] if shared_workspace else [False, True])


def test_a_voided_capture_restores_the_stream_and_is_the_last(monkeypatch):
    current = ["caller"]

    class OnStream:
        def __init__(self, stream):
            self.stream, self.before = stream, current[-1]

        def __enter__(self):
            current.append(self.stream)

        def __exit__(self, *_):
            current.append(self.before)

    invalid = mock.Mock(**{"capture_end.side_effect": RuntimeError("previous error during capture")})
    stubs = {"graph": torch.cuda.graph, "CUDAGraph": lambda: invalid, "stream": OnStream, "synchronize": mock.Mock()}
    monkeypatch.setattr(torch._C, "_host_emptyCache", mock.Mock(), raising=False)
    warns = pytest.warns(RuntimeWarning, match="captures no more graphs")
    with graphs_on_the_cpu(), mock.patch.multiple(torch.cuda, **stubs, empty_cache=mock.Mock()), warns as caught:
        run()
        later = run(AllenCahn(8).field, AllenCahn(8).initial_state(3))
    assert current[-1] == "caller" and len(caught) == 1
    assert invalid.capture_begin.call_count == 1 and later.stats["replayed_steps"] == 0


def test_an_error_in_a_branch_is_not_hidden_by_unjoined_work():
    def release(self, *_):
        if self._forked:
            raise RuntimeError("the first error")

    broken = mock.patch.object(graph._Streams, "release", release)
    with graphs_on_the_cpu(), broken, pytest.warns(RuntimeWarning, match="the first error"):
        run(integrator=sd.BUG(devices="cpu"))
    assert all(x.is_joined for x in simulated_cuda.Graph.made)


def test_all_graphs_are_captured_on_one_stream():
    streams = defaultdict(list)

    def spy(graph, pool, stream, **keywords):
        streams[stream].append(pool)
        return simulated_cuda._capture(graph, pool, stream, **keywords)

    with graphs_on_the_cpu(), mock.patch.object(torch.cuda, "graph", spy):
        run((lambda t: 1 + float(t)) * sd.Linear(randn(9, 9)))
        run()
    (pools,) = streams.values()
    assert len(pools) > len(set(pools)) > 1 and all(x.nodes for x in simulated_cuda.Graph.made)


@pytest.mark.parametrize(("members", "captured"), [(16, True), (17, False)])
def test_the_lu_of_many_wide_members_runs_between_graphs(members, captured):
    y0 = random_state(20, 18, 17, batch=(members,))
    with graphs_on_the_cpu() as graphs:
        found = run(-sd.Linear(), y0, sd.KSL(substeps=sd.Odeint("rk4")))
    assert ("linalg_inv_ex" in names_in(graphs)) == captured and found.stats["replayed_steps"] >= 4
    assert error(found[-1], y0.dense() * torch.tensor(-0.004, dtype=F64).exp()) < 1e-10


def test_a_graph_leaves_out_what_nothing_reads():
    with graphs_on_the_cpu() as graphs:
        run(sd.pure(lambda t: (t.erf(), t.cos())[1]) * sd.Linear())
    assert "cos" in names_in(graphs) and "erf" not in names_in(graphs)
