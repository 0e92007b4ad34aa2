"""Stand-ins for CUDA that compute on the CPU. They test our use of its rules, and say nothing of a real GPU."""

import threading
import weakref
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torch_sdlra.backends.compiler import Compiled
from torch_sdlra.support.control import modes

HOST = torch.device("cpu")
READS = {"item", "tolist", "numpy", "__bool__", "__float__", "__int__", "__index__", "__array__", "equal", "allclose"}
READS |= {"nonzero", "masked_select", "masked_scatter", "unique"}
READS |= {f"linalg_{x}" for x in "cholesky svd svdvals eigh eigvalsh eig eigvals solve inv pinv".split()}  # noqa: SIM905
_thread = threading.local()


def tensors_in(*values):
    return [x for x in tree_leaves(values) if isinstance(x, torch.Tensor) and x.layout == torch.strided]


class Stream:
    """``seen`` holds the launches that are certain to be done before this stream's next one."""

    def __init__(self, device="cuda:0"):
        self.device, self.seen = torch.device(device), {}

    def record_event(self):
        return dict(self.seen)

    def wait_event(self, event):
        self.seen = {x: max(self.seen.get(x, 0), event.get(x, 0)) for x in {*self.seen, *event}}

    def wait_stream(self, other):
        self.wait_event(other.seen)

    def launch(self):
        self.seen = self.seen | {self: self.seen.get(self, 0) + 1}
        return self, self.seen[self]

    def follows(self, launch):
        return launch is None or self.seen.get(launch[0], 0) >= launch[1]


@contextmanager
def on_stream(stream):
    before = getattr(_thread, "streams", {})
    _thread.streams = before | {stream.device: stream}
    try:
        yield
    finally:
        _thread.streams = before


class Accesses:
    """Finds a use of memory that no event orders after a conflicting one."""

    def __init__(self):
        self.races, self._writes, self._reads = [], weakref.WeakKeyDictionary(), weakref.WeakKeyDictionary()

    def note(self, name, stream, read, written):
        launch = stream.launch()
        for storage, writes in [(x.untyped_storage(), k) for k, group in enumerate((read, written)) for x in group]:
            readers = self._reads.setdefault(storage, {})
            if not all(map(stream.follows, [self._writes.get(storage), *(readers.items() if writes else ())])):
                self.races.append(name)
            readers[stream] = launch[1]
            if writes:
                self._writes[storage] = launch


class TwoGPUs(TorchFunctionMode):
    """Makes "cuda:0" and "cuda:1" exist, as labels on the memory of CPU tensors.

    It lists the operations that mix devices, those in which the host waits for a device, and the races of streams.
    """

    _homes = weakref.WeakKeyDictionary()  # The library's cached tables outlive one simulation.

    def __init__(self):
        super().__init__()
        self.mixed, self.stalls, self.accesses = [], [], Accesses()
        self._finished = Stream()
        self._defaults = {x: Stream(x) for x in map(torch.device, ("cuda:0", "cuda:1"))}

    def stream(self, device="cuda"):
        return getattr(_thread, "streams", {}).get(device := self._named(device), self._defaults[device])

    @staticmethod
    def _named(device):
        return torch.device("cuda:0" if str(device) == "cuda" else device)

    def _home(self, tensor):
        return self._homes.get(tensor.untyped_storage(), HOST) if tensor.layout == torch.strided else HOST

    def _move(self, tensor, *arguments, copy=False, **keywords):
        dtype, target = tensor.dtype, self._home(tensor)
        for x in (*arguments, *keywords.values()):
            if isinstance(x, torch.Tensor):
                dtype, target = x.dtype, self._home(x)
            elif isinstance(x, torch.dtype | str | torch.device):
                dtype, target = (x, target) if isinstance(x, torch.dtype) else (dtype, self._named(x))
        return tensor.to(dtype, copy=copy or target != self._home(tensor)), target

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name, keywords = getattr(function, "__name__", ""), dict(keywords or {})
        asked = getattr(getattr(function, "__self__", None), "__name__", "") if name == "__get__" else ""
        if asked in ("device", "is_cpu", "is_cuda"):
            home = self._home(arguments[0])
            return {"device": home, "is_cpu": home == HOST, "is_cuda": home != HOST}[asked]
        if name in ("_parse_to", "device", "__set__", "_has_compatible_shallow_copy_type", "untyped_storage"):
            return function(*arguments, **keywords)
        given = tensors_in(arguments[:1] if name == "to" else (arguments, keywords))
        on_gpus, target = [x for x in given if self._home(x) != HOST], None
        if name in ("to", "cpu"):
            result, target = self._move(*arguments, **keywords, **({"device": HOST} if name == "cpu" else {}))
        else:
            if keywords.get("device") is not None:
                target, keywords["device"] = self._named(keywords["device"]), HOST
            result = function(*arguments, **keywords)
        homes, from_host = set(map(self._home, on_gpus)), any(x.ndim and self._home(x) == HOST for x in given)
        crosses = target is not None or name in ("copy_", "__getitem__", "__setitem__")
        if not crosses and len(homes) + (from_host and bool(homes)) > 1:
            self.mixed.append(name)
        target = target or (self._home(given[0]) if name == "copy_" else self._home(on_gpus[0]) if homes else HOST)
        known = {x.untyped_storage() for x in given}
        made = [x for x in tensors_in(result) if x.untyped_storage() not in known and target != HOST]
        self._homes.update((x.untyped_storage(), target) for x in made if x.untyped_storage() not in self._homes)
        in_place = (
            name == "__setitem__" or name.endswith("_") != name.endswith("__") or name in ("__iadd__", "__imul__")
        )
        written = made + (tensors_in(keywords.get("out"), given[:1] if in_place else ()) if target != HOST else [])
        waits = bool(homes) and (name in READS or target == HOST)
        if written or waits:
            self._launch(name, homes | {target} - {HOST}, on_gpus, written, waits)
        if waits or (written and (name in ("tensor", "new_tensor") or from_host or (name == "to" and not homes))):
            self.stalls.append(name)
        return result

    def _launch(self, name, devices, read, written, waits):
        """A copy between two devices is ordered on the streams of both."""
        stream, *others = map(self.stream, devices)
        for other in (self._finished, *others):
            stream.wait_stream(other)
        self.accesses.note(name, stream, read, written)
        for other in (*others, *[self._finished] * waits):
            other.wait_stream(stream)

    @contextmanager
    def installed(self):
        cuda = {
            "Stream": Stream,
            "stream": on_stream,
            "current_stream": self.stream,
            "device": lambda _: ExitStack(),
            "device_count": lambda: 2,
            "current_device": lambda: 0,
            "synchronize": lambda device="cuda": self._finished.wait_stream(self.stream(device)),
            "mem_get_info": lambda _: (2**35, 2**35),
            "get_rng_state": lambda _: torch.get_rng_state(),
            "set_rng_state": lambda *_: None,
            "memory_reserved": lambda _: 0,
            "memory_allocated": lambda _: 0,
        }
        with ExitStack() as stack:
            stack.enter_context(mock.patch.multiple(torch.cuda, **cuda))
            stack.enter_context(mock.patch.object(torch.Tensor, "record_stream", lambda *_: None))
            stack.enter_context(
                mock.patch.object(Stream, "synchronize", lambda x: self._finished.wait_stream(x), create=True)
            )
            stack.enter_context(mock.patch.object(Compiled, "available", False))  # That code would lose the labels.
            stack.callback(modes.function_modes.reset, modes.function_modes.set((self,)))  # Branches enter it too.
            yield stack.enter_context(self)
