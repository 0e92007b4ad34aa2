"""The recorder: it watches a step run, and tells a builder of each operation on values that vary from step to step.

What follows from the field's tensors alone goes to the prologue, and all else is computed once and kept. A read of a
boolean or an integer becomes a *decision*, which a replay verifies. Any other read of a variable value ends the
recording, since Python would go on with a number that no replay renews.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, UntypedStorage, nn
from torch.overrides import TorchFunctionMode

from ...support import internals
from ...support.control.recording import (
    Carry,
    LoopBody,
    Parts,
    Unrecordable,
    active_recorder,
    repeat_eagerly,
    take_apart,
)
from ..launches import Link
from .calls import Call, CallLog, Pullback
from .constants import Prologue, Values
from .outcomes import CheckFailed, Program, Split
from .reads import ReadWatcher
from .views import Buffer, Launch, Operation, View, tensors_in


class Builder(Protocol):
    """Turns what the recorder sees into something that can be replayed on one kind of device.

    Only what ``runs_on_host`` can hold loops and launches.
    """

    runs_on_host: bool
    branch: int | None

    def add(self, operation: Operation) -> bool:
        """Note an operation, and return whether the builder has computed its outputs."""

    def initialize(self, buffer: Buffer, source: Buffer | None) -> None:
        """Note that ``buffer`` begins with the bytes of the constant ``source``, or with any."""

    def guard(self, view: View, value: int, decision: int | None) -> None:
        """Note that ``view`` holds ``value``: as the decision of this number, or else as a requirement."""

    def call(self, call: Call, decision: int) -> None: ...

    def launch(self, launch: Launch, written: list[View]) -> None: ...

    def begin_loop(self, carry: list[View]) -> None: ...

    def end_loop(self, more: View, log: CallLog) -> None:
        """Close the loop after its first pass, and make the remaining passes."""

    def finish(self, inputs: Sequence[View], outputs: Sequence[View], repeats: bool = False) -> Program:
        """The program of all that has been noted so far. Its last input holds the numbers.

        One that ``repeats`` a step checks nothing.
        """

    def split(self, seeds: Sequence[View], gradients: Sequence[View]) -> Split | None:
        """The finished step, and the backward pass that has been noted since. None if it would keep too much."""


class _Traits(NamedTuple):
    name: str
    written: tuple[tuple[int, str], ...]
    composite: bool
    aliases: bool
    ignores_values: bool
    refused: bool


@functools.cache
def _traits(function: Any) -> _Traits:
    name, tags, schema = function.overloadpacket.__name__, function.tags, function._schema
    written = tuple((k, x.name) for k, x in enumerate(schema.arguments) if x.alias_info and x.alias_info.is_write)
    aliases = function.is_view or name == "_unsafe_view" or (torch.Tag.inplace_view in tags and name != "resize_")
    unpredictable = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output, torch.Tag.inplace_view}
    return _Traits(
        name,
        written,
        internals.has_kernel(function.name(), "CompositeImplicitAutograd"),
        aliases and name != "set_",
        name.startswith("new_") or name.endswith("_like"),
        not unpredictable.isdisjoint(tags) and name != "index",
    )


class Recorder(internals.DispatchMode):
    """Records what runs within `recording`. ``decisions`` lists the outcomes of the step's branches.

    If it ``differentiates``, the step has a gradient. A backward pass that reaches the ``anchor`` then passes through
    the calls of users' functions, and leaves the gradients of their results in ``gradients_of_calls``.
    """

    records = True

    def __init__(
        self,
        builder: Builder,
        prologue: Prologue,
        values: Values,
        log: CallLog,
        device: torch.device,
        differentiates: bool,
    ) -> None:
        super().__init__()
        self.builder, self.prologue, self.log, self.differentiates = builder, prologue, log, differentiates
        self._values, self._listed = values, {x.untyped_storage(): k for k, x in enumerate(values.memory)}
        self._watcher, self.operations, self.runs_on_host = ReadWatcher(self._read), 0, builder.runs_on_host
        self._sparse: dict[int, tuple[Tensor, Tensor]] = {}
        self.anchor = torch.zeros((), device="cpu", requires_grad=differentiates)
        self.gradients_of_calls: list[Tensor | None] = []
        self.decisions: list[Hashable] = []
        self._device, self._loops = device, 0
        self._modes: list[Any] = []
        self._buffers: weakref.WeakKeyDictionary[UntypedStorage, Buffer] = weakref.WeakKeyDictionary()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The default imports the compiler, which takes seconds.

    @contextmanager
    def recording(self, *modes: TorchFunctionMode) -> Iterator[None]:
        """The other ``modes`` are active too, except in users' functions."""
        token, self._modes = active_recorder.set(self), [*modes, self._watcher, self]
        try:
            with ExitStack() as stack:
                for mode in self._modes:
                    stack.enter_context(mode)
                yield
        finally:
            active_recorder.reset(token)

    @contextmanager
    def _paused(self) -> Iterator[None]:
        token = active_recorder.set(None)
        for mode in reversed(self._modes):
            mode.__exit__(None, None, None)
        try:
            yield
        finally:
            for mode in self._modes:
                mode.__enter__()
            active_recorder.reset(token)

    def _buffer(self, tensor: Tensor) -> Buffer | None:
        return self._buffers.get(tensor.untyped_storage()) if tensor.layout == torch.strided else None

    def declare(self, tensor: Tensor, variable: bool = True) -> View:
        """Make the memory of a new ``tensor`` known."""
        storage = tensor.untyped_storage()
        buffer = self._buffers[storage] = Buffer(storage, variable)
        return View.of(tensor, buffer)

    def view(self, tensor: Tensor) -> View:
        storage = tensor.untyped_storage()
        if (buffer := self._buffers.get(storage)) is None:
            buffer = self._buffers[storage] = self._copy_of(storage)
        view = View.of(tensor, buffer)
        if not buffer.own:
            last = view.offset + sum((n - 1) * step for n, step in zip(view.shape, view.strides, strict=True))
            size = view.dtype.itemsize
            if view.size and (view.offset < 0 or (last + 1) * size > buffer.size or buffer.start % size):
                raise Unrecordable("the step reads beside a tensor of the field")
        elif not buffer.variable:
            buffer.constant = storage
        return view

    def _copy_of(self, storage: UntypedStorage) -> Buffer:
        """The buffer that stands for memory from outside the step."""
        number = self._listed.get(storage)
        copy = self.prologue.mirrors.borrow(storage) if number is None else self.prologue.mirror(number, self._values)
        buffer = Buffer(copy, variable=False, own=False)
        buffer.constant = copy
        if number is not None:
            memory = self._values.memory[number]
            buffer.sources, buffer.start = frozenset([number]), int(memory.storage_offset()) * memory.element_size()
        return buffer

    def _with_views(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return list(map(self._with_views, value)) if type(value) in (list, tuple) else value
        if value.layout == torch.strided:
            return self.view(value)
        if id(value) not in self._sparse:  # It may share its memory with a user's tensor.
            self._sparse[id(value)] = value, value.detach().clone()
        return self._sparse[id(value)][1]

    def _operation(self, function: Any, args: Any, kwargs: Any, outputs: list[View], mutates: bool) -> Operation:
        keywords = {name: self._with_views(x) for name, x in kwargs.items()}
        return Operation(function, tuple(map(self._with_views, args)), keywords, outputs, mutates)

    def _read(self, name: str, tensors: Sequence[Tensor]) -> None:
        """Python gets the values of ``tensors``, in a way that no replay repeats."""
        with internals.without_dispatch_modes():
            for tensor in (x for x in tensors if x.layout == torch.strided):
                if (buffer := self._buffer(tensor)) is not None and buffer.variable:
                    raise Unrecordable(f"{name} reads a tensor's values")
                if name != "data_ptr":
                    self.prologue.pin(self.view(tensor).buffer)

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with internals.without_function_modes():  # A backward pass comes here with the function modes still active.
            if any(type(x) is Tensor and x.is_complex() for x in args):
                with internals.with_lazy_conjugates():
                    return self._run(function, args, kwargs or {})
            return self._run(function, args, kwargs or {})

    def _run(self, function: Any, args: Any, kwargs: Any) -> Any:
        traits = _traits(function)
        if traits.composite:  # In inference mode, such a function arrives whole.
            with self:
                return function.decompose(*args, **kwargs)
        if traits.aliases:
            result = function(*args, **kwargs)
            if traits.name == "lift_fresh" and self._buffer(result) is None and result.untyped_storage().resizable():
                self.declare(result, variable=False)
            return result
        if torch.Tag.nondeterministic_seeded in function.tags:
            raise Unrecordable(f"{traits.name} draws random numbers")
        self._watcher.seen += traits.name == "_local_scalar_dense"
        inputs = [] if traits.ignores_values else tensors_in((*args, *kwargs.values()))
        variable = any((buffer := self._buffer(x)) is not None and buffer.variable for x in inputs)
        written = tensors_in([args[k] if k < len(args) else kwargs[name] for k, name in traits.written])
        if not variable:
            return self._fold(function, args, kwargs, inputs, written)
        for tensor in written:
            self._prepare_write(tensor, variable=True)
        if traits.name == "_local_scalar_dense":
            return self._decide(args[0], function(args[0]))
        masked = traits.name == "index" and any(x.dtype == torch.bool for x in inputs[1:])
        if traits.refused or masked or any(type(x) not in (Tensor, nn.Parameter) for x in inputs):
            raise Unrecordable(f"the shape or the result of {traits.name} depends on values")
        self.operations += 1
        try:
            return self._record(function, args, kwargs, written)
        except Exception as error:
            raise CheckFailed(f"{traits.name} failed") from error

    def _fold(self, function: Any, args: Any, kwargs: Any, inputs: list[Tensor], written: list[Tensor]) -> Any:
        """Compute a constant. If it follows from the field's tensors, the prologue will compute it again."""
        traits, dense = _traits(function), [x for x in inputs if x.layout == torch.strided]
        buffers = [x if (x := self._buffer(y)) is not None else self.view(y).buffer for y in dense]
        sources = frozenset[int]().union(*(x.sources for x in buffers))
        for tensor in written:
            self._prepare_write(tensor, False, sources)
        result = _run_in_place(function, args, kwargs, written)
        outputs = written or tensors_in(result)
        if any(x.layout != torch.strided or (not written and self._buffer(x)) for x in outputs):
            self._read(traits.name, dense)
            return result
        for tensor in () if written else outputs:
            self.declare(tensor, variable=False).buffer.blank = "empty" in traits.name
        if sources:
            operation = self._operation(function, args, kwargs, list(map(self.view, outputs)), bool(written))
            self.prologue.compute(operation, None if outputs else result)
        return result

    def _record(self, function: Any, args: Any, kwargs: Any, written: list[Tensor]) -> Any:
        """PyTorch runs the operation first. It checks the arguments and lays out the results."""
        operation = self._operation(function, args, kwargs, list(map(self.view, written)), bool(written))
        for view in operation.inputs():
            if view.buffer.device != self._device:  # A GPU's kernel takes a scalar of the host by value.
                self.prologue.pin(view.buffer)
        if written:
            before = [x.clone() for x in written]
            _run_in_place(function, args, kwargs, written)
            for tensor, values in zip(written, before, strict=True):
                tensor.data.copy_(values)
            return written[0] if self.builder.add(operation) else function(*args, **kwargs)
        result = function(*args, **kwargs)
        outputs = tensors_in(result)
        if any(x.layout != torch.strided or x.device != self._device or self._buffer(x) for x in outputs):
            raise Unrecordable(f"{function} leaves the dense tensors of {self._device}")
        self.builder.add(operation._replace(outputs=list(map(self.declare, outputs))))
        return result

    def _prepare_write(self, tensor: Tensor, variable: bool, sources: frozenset[int] = frozenset()) -> None:
        """A constant that is overwritten goes on as another buffer, and its readers so far keep a copy."""
        old = self._buffer(tensor)
        if old is None or not old.own:
            raise Unrecordable("the step writes to a tensor that outlives it")
        if not old.variable and (variable or sources or old.constant is not None):
            old.constant = None if old.blank else tensor.untyped_storage().clone()
            new = self.declare(tensor, variable).buffer
            new.sources = sources  # An operation in place may read nothing else that follows from the field.
            if variable:
                self.builder.initialize(new, None if old.blank else old)
            elif sources and not old.blank:
                self.prologue.initialize(new, old, sources)
        old.blank = False

    def _decide(self, tensor: Tensor, value: Any) -> Any:
        if type(value) not in (bool, int) or (self._loops and type(value) is int):
            raise Unrecordable("the step reads a number")
        if self._loops:
            self.builder.guard(self.view(tensor), True, None)
            if not value:
                raise CheckFailed("a check in a loop failed")
        else:
            self.builder.guard(self.view(tensor), value, len(self.decisions))
            self.decisions.append(int(value))
        return value

    def call(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        """Call a user's function, as each replay will."""
        with self._paused():
            number = self.log.number_of(function)
            given = [x for x in map(take_apart, arguments) if x is not None]
            if len(given) < len(arguments):
                raise Unrecordable("a function that is not pure takes an argument that a recording cannot hold")
            tensors = [x for parts in given for x in parts.tensors]
            trained = [x.requires_grad and torch.is_grad_enabled() for x in tensors] if self.differentiates else None
            parts, results = self._call(number, [(x.rebuilds, x.tensors) for x in given], trained)
            self.decisions.append(parts and parts.form)
            if parts is None:
                raise Unrecordable("a function that is not pure returns what a recording cannot hold")
            if places := [k for k, x in enumerate(parts.tensors) if x.requires_grad]:
                sources = [x for x in tensors if x.requires_grad]
                linked = self._with_gradient([results[k] for k in places], [parts.tensors[k] for k in places], sources)
                for k, x in zip(places, linked, strict=True):
                    results[k] = x
            return parts.rebuilds(results)

    def _call(
        self, function: Any, arguments: list[tuple[Any, Sequence[Tensor]]], trained: list[bool] | None
    ) -> tuple[Parts | None, list[Tensor]]:
        views = [(rebuild, list(map(self.view, tensors))) for rebuild, tensors in arguments]
        parts = self.log.call(function, arguments, trained)
        results = [x.detach().to(self._device, copy=True).contiguous() for x in parts.tensors] if parts else []
        call = Call(function, views, parts and parts.form, list(map(self.declare, results)), trained)
        self.builder.call(call, len(self.decisions))
        return parts, results

    def _with_gradient(self, results: list[Tensor], originals: list[Tensor], sources: list[Tensor]) -> Sequence[Tensor]:
        """The ``results`` of the latest call, whose backward pass is a call too."""
        if any(x.device != self._device for x in originals):
            raise Unrecordable("a function that is not pure returns a trained tensor on another device")
        pullback, first = Pullback(self.log.position - 1), len(self.gradients_of_calls)
        self.gradients_of_calls += [None] * len(results)

        def backward(seeds: Sequence[Tensor]) -> list[Tensor]:
            self.gradients_of_calls[first : first + len(seeds)] = seeds
            with self._paused():
                return self._call(pullback, [(list, seeds)], None)[1] if sources else []

        return _CallResults.apply(backward, results, self.anchor, *sources)

    def launch(self, link: Link, tensors: Sequence[Tensor], written: Sequence[int], is_traced: bool) -> None:
        """Run compiled code on ``tensors``, as each replay will."""
        with internals.without_dispatch_modes(), internals.without_function_modes():
            for number in written:
                self._prepare_write(tensors[number], variable=True)
            views = list(map(self.view, tensors))
            self.builder.launch(Launch(link, views), [views[number] for number in written])
            self.operations += 1
            if not is_traced:
                return link(tensors)()
        with self._paused():
            link(tensors)()

    def run_branches(self, tasks: Sequence[Callable[[], Any]]) -> list[Any]:
        """Run independent ``tasks`` one after the other. A replay may run them at the same time."""
        results = []
        for self.builder.branch, task in enumerate(tasks):  # noqa: B020
            results.append(task())
        self.builder.branch = None
        return results

    def repeat(self, body: LoopBody, carry: Carry) -> tuple[Carry, Tensor | int]:
        """See `support.control.repeat`."""
        if self.differentiates or not self.builder.runs_on_host:  # A backward pass needs the values of each pass.
            return repeat_eagerly(body, carry)
        starts = *carry, torch.tensor(-1, device=self._device)
        *slots, unseen = cells = [torch.empty_like(x, memory_format=torch.contiguous_format) for x in starts]
        for cell, start in zip(cells, starts, strict=True):
            with self._paused():
                self.declare(cell)
            cell.copy_(start)
        with self._paused():
            self.builder.begin_loop(list(map(self.view, cells)))
        self._loops += 1
        carry, more = body(*slots)
        self._loops -= 1
        with self._paused():
            old = {self._buffer(x) for x in slots}
            shared = [self._buffer(x) in old for x in carry]
        carry = tuple(x.clone() if is_old else x for x, is_old in zip(carry, shared, strict=True))
        for slot, value in zip(slots, carry, strict=True):
            slot.copy_(value)
        unseen += 1
        with self._paused():
            self.builder.end_loop(self.view(more), self.log)
        return tuple(slots), unseen


class _CallResults(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, backward: Any, results: list[Tensor], *sources: Tensor) -> tuple[Tensor, ...]:
        context.pull_back = backward
        return tuple(results)

    @staticmethod
    def backward(context: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *context.pull_back(seeds)


def _run_in_place(function: Any, args: Any, kwargs: Any, written: list[Tensor]) -> Any:
    shapes, result = [x.shape for x in written], function(*args, **kwargs)
    if shapes != [x.shape for x in written]:
        raise Unrecordable(f"{_traits(function).name} resizes the tensor that it writes to")
    return result
