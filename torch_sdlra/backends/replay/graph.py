"""A recording for a GPU: its operations are captured as CUDA graphs, between the calls that the host must make.

A graph cannot branch, so it goes on past a decision that has come out otherwise. All decisions are read at its end.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, UntypedStorage

from .calls import Call, CallLog
from .outcomes import Divergence, Outcome, Stop
from .tape import BoundCall, bind_event
from .views import Buffer, Copies, Operation, View, copy_borrowed, tensors_in

# These wait for the device, which no stream may do while it is captured.
_UNCAPTURED = {"_linalg_svd", "_linalg_eigh", "linalg_eig", "linalg_pinv", "linalg_matrix_exp", "_linalg_check_errors"}


class CaptureFailed(Exception):
    """CUDA has refused to capture a recording."""


class _Node(NamedTuple):
    """An `Operation`, a `_Guard`, a call with its decision, or the source of a new buffer; and its ``branch``."""

    action: Any
    reads: list[Buffer]
    writes: list[Buffer]
    branch: int | None

    @property
    def is_on_host(self) -> bool:
        uncaptured = type(self.action) is Operation and self.action.function.overloadpacket.__name__ in _UNCAPTURED
        return uncaptured or type(self.action) is tuple


class _Guard(NamedTuple):
    view: View
    value: int
    decision: int | None


class GraphBuilder:
    """A `Builder` that makes a `Graph`. PyTorch computes the step that is recorded, and loops are unrolled."""

    has_loops = False

    def __init__(self, device: torch.device) -> None:
        self.branch: int | None = None
        self._device = device
        self._nodes: list[_Node] = []
        self._watched: dict[int, tuple[Tensor, Tensor]] = {}

    def _note(self, action: Any, reads: Sequence[View], writes: Sequence[View] = ()) -> None:
        self._nodes.append(_Node(action, [x.buffer for x in reads], [x.buffer for x in writes], self.branch))

    def add(self, operation: Operation) -> bool:
        self._note(operation, reads := list(operation.inputs()), operation.outputs)
        for buffer in (x.buffer for x in reads):  # A kernel takes a scalar of the host by value.
            if buffer.constant is not None and not buffer.own and buffer.device != self._device:
                self.watch(buffer.constant)
        return False

    def initialize(self, buffer: Buffer, source: Buffer | None) -> None:
        self._nodes.append(_Node(source, [], [buffer], self.branch))

    def watch(self, storage: UntypedStorage) -> None:
        if id(storage) not in self._watched:
            data = torch.empty(0, dtype=torch.uint8, device=storage.device).set_(storage)
            self._watched[id(storage)] = data, data.clone()

    def guard(self, view: View, value: int, decision: int | None) -> None:
        self._note(_Guard(view, int(value), decision), [view])

    def call(self, call: Call, decision: int) -> None:
        self._note((call, decision), [x for _, views in call.arguments for x in views], call.results)

    def begin_loop(self, carry: list[View]) -> None:
        raise NotImplementedError("a CUDA graph has no loops")

    def end_loop(self, more: View, log: CallLog) -> None:
        raise NotImplementedError("a CUDA graph has no loops")

    def finish(self, inputs: Sequence[View], outputs: Sequence[View], repeats: bool = False) -> Graph:
        if not repeats:
            return Graph(list(self._nodes), inputs, outputs, list(self._watched.values()), {})
        nodes = [x for x in self._nodes if type(x.action) is not _Guard]
        return Graph(nodes, inputs, outputs, [], copy_borrowed(x for node in nodes for x in node.reads))


class _Segment(NamedTuple):
    """A CUDA ``graph``, which leaves the values of its ``guards`` in ``found``; and what the host does after it."""

    graph: Any
    guards: list[_Guard | Stop]
    found: Tensor
    event: Any


class Graph:
    """A `Program`. It is captured when it is first run, so that a path that never recurs costs no capture."""

    needs_proof = True

    def __init__(
        self,
        nodes: list[_Node],
        inputs: Sequence[View],
        outputs: Sequence[View],
        watched: list[tuple[Tensor, Tensor]],
        copies: Copies,
    ) -> None:
        self._copies = copies
        self._nodes, self._views, self._device = nodes, (inputs, outputs), inputs[0].buffer.device
        self._on_device = [pair for pair in watched if pair[0].device == self._device]
        self._on_host = [pair for pair in watched if pair[0].device != self._device]
        self._segments: list[_Segment] = []
        self._storages: dict[Buffer, UntypedStorage] = {}
        self._last = {x: k for k, node in enumerate(nodes) for x in (*node.reads, *node.writes) if x.constant is None}
        self._last.update((x.buffer, len(nodes)) for x in (*inputs, *outputs))
        self.size = _peak_bytes(nodes, self._last)

    def _tensor(self, view: View) -> Tensor:
        buffer = view.buffer
        return view.tensor(
            self._storages[buffer] if buffer.constant is None else self._copies.get(buffer, buffer.constant)
        )

    def _allocate(self, buffers: Sequence[Buffer]) -> None:
        for x in (x for x in buffers if x not in self._storages):
            self._storages[x] = torch.empty(x.size, dtype=torch.uint8, device=self._device).untyped_storage()

    def _capture(self) -> None:
        inputs, outputs = self._views
        self._allocate([x.buffer for x in inputs])
        self._inputs = list(map(self._tensor, inputs))
        pool, start = torch.cuda.graph_pool_handle(), 0
        branches = {x.branch: torch.cuda.Stream(self._device) for x in self._nodes if x.branch is not None}
        for end in [*(k for k, node in enumerate(self._nodes) if node.is_on_host), len(self._nodes)]:
            graph, stream, event = torch.cuda.CUDAGraph(), torch.cuda.Stream(self._device), None
            with torch.cuda.graph(graph, pool=pool, stream=stream, capture_error_mode="thread_local"):
                guards, found = self._launch(range(start, end), _Streams(stream, branches))
            if end < len(self._nodes):
                self._allocate(self._nodes[end].writes)
                event = bind_event(self._nodes[end].action, self._tensor)
            self._segments.append(_Segment(graph, guards, found, event))
            start = end + 1
        self._outputs = list(map(self._tensor, outputs))

    def _launch(self, numbers: range, streams: _Streams) -> tuple[list[_Guard | Stop], Tensor]:
        """Launch the nodes of these ``numbers``. Return their guards, and a tensor of what these find."""
        watched = self._on_device if numbers.start == 0 else []
        guards: list[_Guard | Stop] = [Stop.STALE] * len(watched)
        found = [(data != copy).any().long() for data, copy in watched]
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
        return guards, torch.stack(found) if found else torch.zeros(0, dtype=torch.int64, device=self._device)

    def run(self, inputs: Sequence[Tensor], numbers: Sequence[float], log: CallLog) -> Outcome:
        if not self._segments:
            try:
                self._capture()
            except Exception as error:
                raise CaptureFailed(str(error).strip().partition("\n")[0]) from error
        if not all(torch.equal(*pair) for pair in self._on_host):
            return Stop.STALE
        for slot, value in zip(self._inputs, inputs, strict=False):
            slot.copy_(value)
        for slot, number in zip(self._inputs[-1], numbers, strict=True):
            slot.fill_(number)  # An upload would wait for the device.
        for graph, guards, found, event in self._segments:
            graph.replay()
            for guard, value in zip(guards, found.tolist() if guards else (), strict=True):
                if isinstance(guard, Stop):
                    if value:
                        return guard
                elif value != guard.value:
                    return Stop.FAILED if guard.decision is None else Divergence(guard.decision, value)
            if type(event) is BoundCall:
                if divergence := event.run(log):
                    return divergence
            elif event is not None and not event.run():
                return Stop.FAILED
        return [x.clone() for x in self._outputs]


class _Streams:
    """Forks the streams of the branches from the ``main`` one, orders their shared work, and joins them again."""

    def __init__(self, main: Any, branches: dict[int, Any]) -> None:
        self._main, self._branches = main, branches
        self._forked: set[int] = set()
        self._home: dict[Buffer, int | None] = {}
        self._users: defaultdict[Buffer, set[int]] = defaultdict(set)
        self._writers: dict[Buffer, int] = {}
        self._released: list[UntypedStorage] = []

    def enter(self, branch: int | None, reads: list[Buffer], writes: list[Buffer]) -> Any:
        """The stream for a node, after it has been made to wait for the work that the node depends on."""
        for buffer in writes:
            self._home.setdefault(buffer, branch)
        if branch is None:
            self.join()
            return self._main
        stream = self._branches[branch]
        if branch not in self._forked:
            self._forked.add(branch)
            stream.wait_stream(self._main)
        earlier = {self._writers.get(x, branch) for x in reads}.union(*(self._users[x] for x in writes))
        for other in earlier - {branch}:
            stream.wait_stream(self._branches[other])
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
                self._main.wait_stream(self._branches[branch])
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
