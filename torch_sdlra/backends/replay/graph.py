"""A recording for a GPU: its operations are captured as CUDA graphs, between the calls that the host must make.

A graph cannot branch, so it goes on past a decision that has come out otherwise. All decisions are read at its end.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, UntypedStorage

from . import capture
from .calls import Call, CallLog
from .outcomes import Divergence, Outcome, Stop
from .tape import BoundCall, bind_event
from .views import Buffer, Launch, Operation, View, drop_dead, tensors_in

# These wait for the device, which no stream may do while it is captured.
_UNCAPTURED = {"_linalg_svd", "_linalg_eigh", "linalg_eig", "linalg_pinv", "linalg_matrix_exp", "_linalg_check_errors"}
# Beyond this many members, each with more rows than this, a batch of these goes to MAGMA, which waits too.
_FACTORIZES_BY_LU, _MOST_WITHOUT_MAGMA = {"linalg_inv_ex", "_linalg_solve_ex", "linalg_lu_factor_ex"}, 16


def runs_between_graphs(name: str, shape: Sequence[int]) -> bool:
    """Whether the ATen function ``name`` cannot be captured, if its first argument has this ``shape``."""
    if name in _FACTORIZES_BY_LU:
        return min(shape[-1], math.prod(shape[:-2])) > _MOST_WITHOUT_MAGMA
    return name in _UNCAPTURED


class _Node(NamedTuple):
    """An `Operation`, a `_Guard`, a call with its decision, or the source of a new buffer; and its ``branch``."""

    action: Any
    reads: list[Buffer]
    writes: list[Buffer]
    branch: int | None

    @property
    def is_on_host(self) -> bool:
        if type(self.action) is not Operation:
            return type(self.action) is tuple
        return runs_between_graphs(self.action.function.overloadpacket.__name__, next(self.action.inputs()).shape)


class _Guard(NamedTuple):
    view: View
    value: int
    decision: int | None


class GraphBuilder:
    """A `Builder` that makes a `Graph`. PyTorch computes the step that is recorded, and loops are unrolled."""

    runs_on_host = False

    def __init__(self, device: torch.device) -> None:
        self.branch: int | None = None
        self._device = device
        self._nodes: list[_Node] = []

    def _note(self, action: Any, reads: Sequence[View], writes: Sequence[View] = ()) -> None:
        self._nodes.append(_Node(action, [x.buffer for x in reads], [x.buffer for x in writes], self.branch))

    def add(self, operation: Operation) -> bool:
        self._note(operation, list(operation.inputs()), operation.outputs)
        return False

    def initialize(self, buffer: Buffer, source: Buffer | None) -> None:
        self._nodes.append(_Node(source, [] if source is None else [source], [buffer], self.branch))

    def guard(self, view: View, value: int, decision: int | None) -> None:
        self._note(_Guard(view, int(value), decision), [view])

    def call(self, call: Call, decision: int) -> None:
        self._note((call, decision), [x for _, views in call.arguments for x in views], call.results)

    def launch(self, launch: Launch, written: list[View]) -> None:
        raise NotImplementedError("a CUDA graph runs no code of the host")

    def begin_loop(self, carry: list[View]) -> None:
        raise NotImplementedError("a CUDA graph has no loops")

    def end_loop(self, more: View, log: CallLog) -> None:
        raise NotImplementedError("a CUDA graph has no loops")

    def finish(self, inputs: Sequence[View], outputs: Sequence[View], repeats: bool = False) -> Graph:
        nodes = [x for x in self._nodes if not (repeats and type(x.action) is _Guard)]
        nodes = drop_dead(nodes, (x.buffer for x in outputs), lambda x: type(x.action) is tuple)
        return Graph(nodes, inputs, outputs)

    def split(self, seeds: Sequence[View], gradients: Sequence[View]) -> None:
        """A graph's memory is fixed, so its backward pass always repeats the step."""


class _Segment(NamedTuple):
    """A CUDA ``graph``, which leaves the values of its ``guards`` in ``found``; and what the host does after it."""

    graph: Any
    guards: list[_Guard]
    found: Tensor | None
    event: Any


class Graph:
    """A `Program`. It is captured when it is first run, so that a path that never recurs costs no capture."""

    def __init__(self, nodes: list[_Node], inputs: Sequence[View], outputs: Sequence[View]) -> None:
        self.nodes, self.inputs, self.outputs, self.device = nodes, inputs, outputs, inputs[0].buffer.device
        self.last = {x: k for k, node in enumerate(nodes) for x in (*node.reads, *node.writes) if x.constant is None}
        self.last.update((x.buffer, len(nodes)) for x in (*inputs, *outputs))
        self.size = _peak_bytes(nodes, self.last)

    def run(self, inputs: Sequence[Tensor], numbers: Sequence[float], log: CallLog) -> Outcome:
        with capture.captures.graphs_of(self, lambda: _Captured(self)) as captured:
            return captured.replay(inputs, numbers, log)


class _Captured:
    """The CUDA graphs of a ``program``, and their memory. They share one pool, and so one stream."""

    def __init__(self, program: Graph) -> None:
        self._nodes, self._last, self._device = program.nodes, program.last, program.device
        self._storages: dict[Buffer, UntypedStorage] = {}
        self._allocate([x.buffer for x in program.inputs])
        self._inputs, self._segments = list(map(self._tensor, program.inputs)), list[_Segment]()
        pool, start = torch.cuda.graph_pool_handle(), 0
        for end in [*(k for k, node in enumerate(self._nodes) if node.is_on_host), len(self._nodes)]:
            segment = _Segment(None, [], None, None)
            if start < end:  # PyTorch warns of an empty graph.
                graph = torch.cuda.CUDAGraph()
                with capture.captures.capturing(graph, pool, self._device), _Streams(self._device) as streams:
                    segment = _Segment(graph, *self._launch(range(start, end), streams), None)
            if end < len(self._nodes):
                self._allocate(self._nodes[end].writes)
                segment = segment._replace(event=bind_event(self._nodes[end].action, self._tensor))
            self._segments.append(segment)
            start = end + 1
        self._outputs = list(map(self._tensor, program.outputs))

    def _tensor(self, view: View) -> Tensor:
        buffer = view.buffer
        return view.tensor(self._storages[buffer] if buffer.constant is None else buffer.constant)

    def _allocate(self, buffers: Sequence[Buffer]) -> None:
        for x in (x for x in buffers if x not in self._storages):
            self._storages[x] = torch.empty(x.size, dtype=torch.uint8, device=self._device).untyped_storage()

    def _launch(self, numbers: range, streams: _Streams) -> tuple[list[_Guard], Tensor | None]:
        """Launch the nodes of these ``numbers``. Return their guards, and a tensor of what these find."""
        guards, found = list[_Guard](), list[Tensor]()
        for number in numbers:
            action, reads, writes, branch = self._nodes[number]
            with torch.cuda.stream(streams.enter(branch, reads, writes)):
                if type(action) is _Guard:
                    guards.append(action)
                    found.append(self._tensor(action.view).reshape(()).to(torch.int64, copy=True))
                elif type(action) is Operation:
                    arguments, keywords = action.bound(self._tensor)
                    results = tensors_in(action.function(*arguments, **keywords))
                    self._storages.update((x, y.untyped_storage()) for x, y in zip(writes, results, strict=True))
                else:
                    self._allocate(writes)
                    if action is not None:
                        target, source = (View(x, 0, (x.size,), (1,), torch.uint8) for x in (writes[0], action))
                        self._tensor(target).copy_(self._tensor(source))
            for buffer in {x for x in (*reads, *writes) if self._last.get(x) == number}:
                streams.release(buffer, self._storages.pop(buffer))
        streams.join()
        return guards, torch.stack(found) if found else None

    def replay(self, inputs: Sequence[Tensor], numbers: Sequence[float], log: CallLog) -> Outcome:
        for slot, value in zip(self._inputs, inputs, strict=False):
            slot.copy_(value)
        for slot, number in zip(self._inputs[-1], numbers, strict=True):
            slot.fill_(number)  # An upload would wait for the device.
        for graph, guards, found, event in self._segments:
            if graph is not None:
                graph.replay()
            for guard, value in zip(guards, () if found is None else found.tolist(), strict=True):
                if value != guard.value:
                    return Stop.FAILED if guard.decision is None else Divergence(guard.decision, value)
            if type(event) is BoundCall:
                if divergence := event.run(log):
                    return divergence
            elif event is not None and not event.run():
                return Stop.FAILED
        return [x.clone() for x in self._outputs]


class _Streams:
    """Forks the streams of the branches from the main one, orders their shared work, and joins them again.

    It joins them after an error too, since a capture with unjoined work cannot end.
    """

    def __init__(self, device: torch.device) -> None:
        self._stream_of = functools.partial(capture.captures.stream, device)
        self._main = self._stream_of(None)
        self._forked: set[int] = set()
        self._home: dict[Buffer, int | None] = {}
        self._users: defaultdict[Buffer, set[int]] = defaultdict(set)
        self._writers: dict[Buffer, int] = {}
        self._released: list[UntypedStorage] = []

    def __enter__(self) -> _Streams:
        return self

    def __exit__(self, *_: object) -> None:
        self.join()

    def enter(self, branch: int | None, reads: list[Buffer], writes: list[Buffer]) -> Any:
        """The stream for a node, after it has been made to wait for the work that the node depends on."""
        for buffer in writes:
            self._home.setdefault(buffer, branch)
        if branch is None:
            self.join()
            return self._main
        stream = self._stream_of(branch)
        if branch not in self._forked:
            self._forked.add(branch)
            stream.wait_stream(self._main)
        earlier = {self._writers.get(x, branch) for x in reads}.union(*(self._users[x] for x in writes))
        for other in earlier - {branch}:
            stream.wait_stream(self._stream_of(other))
        for buffer in (*reads, *writes):
            self._users[buffer].add(branch)
        self._writers.update(dict.fromkeys(writes, branch))
        return stream

    def release(self, buffer: Buffer, storage: UntypedStorage) -> None:
        """Freed memory serves the stream that it came from at once. If another may still read it, wait for the join."""
        if self._users[buffer] - {self._home.get(buffer)}:
            self._released.append(storage)

    def join(self) -> None:
        if self._forked:
            for branch in self._forked:
                self._main.wait_stream(self._stream_of(branch))
            for held in (self._forked, self._users, self._writers, self._released):
                held.clear()


def _peak_bytes(nodes: list[_Node], last: dict[Buffer, int]) -> int:
    alive: set[Buffer] = set()
    held = peak = 0
    for number, node in enumerate(nodes):
        held += sum(x.size for x in set(node.writes) - alive)
        alive.update(node.writes)
        peak, ended = max(peak, held), {x for x in (*node.reads, *node.writes) if x in alive and last[x] == number}
        held, alive = held - sum(x.size for x in ended), alive - ended
    return peak
