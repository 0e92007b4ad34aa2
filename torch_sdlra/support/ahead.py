"""Checks that need not stall a device: a step runs ahead of them, and they are read together at its end."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .first_order import transforms

Check = Callable[..., Any]
pending: ContextVar[list[tuple[Check, Sequence[Tensor], bool]] | None] = ContextVar("pending checks", default=None)
_failures: ContextVar[list[bool] | None] = ContextVar("failed checks", default=None)
T = TypeVar("T")


def _array(tensor: Tensor) -> np.ndarray:
    dtype = np.complex128 if tensor.is_complex() else np.float64
    try:
        return tensor.numpy(force=True).astype(dtype)
    except RuntimeError:  # Under torch.func a tensor has values but no storage.
        if unsupported := {"vmap", "functionalize"} & set(transforms()):
            raise NotImplementedError(
                f"torch.func.{unsupported.pop()} does not pass through steps that depend on values; "
                "call it directly, and for a batch use an ensemble: y.expand(count) or LowRank.stack(states)"
            ) from None
    try:
        return np.array(tensor.tolist(), dtype)
    except RuntimeError:
        if not transforms():
            raise
        raise NotImplementedError(
            f"PyTorch {torch.__version__} cannot read a tensor's values under torch.func, and a step depends on them; "
            "use torch.autograd, or PyTorch 2.13 or later"
        ) from None


def read(*tensors: Tensor) -> list[np.ndarray]:
    """Small tensors as arrays of double precision, in one transfer."""
    if len(tensors) == 1:
        return [_array(tensors[0])]
    device, parts = tensors[-1].device, []
    for tensor in tensors:
        flat = tensor.detach().reshape(-1)
        parts.append((torch.view_as_real(flat.resolve_conj()).reshape(-1) if flat.is_complex() else flat).to(device))
    joined, arrays, start = _array(torch.cat(parts)), [], 0
    for tensor, part in zip(tensors, parts, strict=True):
        array, start = joined[start : start + len(part)], start + len(part)
        arrays.append((array.view(np.complex128) if tensor.is_complex() else array).reshape(tensor.shape))
    return arrays


def holds(check: Check, *tensors: Tensor) -> bool:
    """``check`` of the tensors' values; or, while a step runs ahead, True on trust."""
    checks = pending.get()
    if checks is not None:
        checks.append((check, [tensor.detach() for tensor in tensors], True))
        return True
    return noted(bool(check(*read(*tensors))))


def noted(passed: bool) -> bool:
    """For a check that a careful step makes by other means than `holds`."""
    if not passed and (failures := _failures.get()) is not None:
        failures.append(True)
    return passed


def later(action: Check, *tensors: Tensor) -> None:
    """Call ``action`` with the tensors' values: now, or when the step that runs ahead has proved good."""
    checks = pending.get()
    if checks is None:
        action(*read(*tensors))
    else:
        checks.append((action, [tensor.detach() for tensor in tensors], False))


@contextmanager
def paused() -> Iterator[None]:
    """For work whose checks often fail in the normal course of things, and which reads values anyway."""
    tokens = pending.set(None), _failures.set(None)
    try:
        yield
    finally:
        pending.reset(tokens[0])
        _failures.reset(tokens[1])


class Runner:
    """Runs steps ahead of their checks, and again with care if one fails. Both ways give the same bits.

    It does not try at the first step, nor after two steps in a row that met a failed check, as those of a
    rank-deficient state do.
    """

    def __init__(self) -> None:
        self._troubled, self._first = 0, True

    def __call__(self, step: Callable[[], T], undo: Callable[[], None]) -> T:
        first, self._first = self._first, False
        if self._troubled < 2 and not first:
            checks: list[tuple[Check, Sequence[Tensor], bool]] = []
            try:
                result = _with(pending, checks, step)
            except Exception:
                if _settle([entry for entry in checks if entry[2]]):  # No bad value led to it.
                    raise
            else:
                if _settle(checks):
                    self._troubled = 0
                    return result
            undo()
        failures: list[bool] = []
        result = _with(_failures, failures, step)
        self._troubled = self._troubled + 1 if failures and not first else 0
        return result


def _with(variable: ContextVar[Any], value: Any, step: Callable[[], T]) -> T:
    token = variable.set(value)
    try:
        return step()
    finally:
        variable.reset(token)


def _settle(checks: list[tuple[Check, Sequence[Tensor], bool]]) -> bool:
    arrays = iter(read(*(tensor for _, tensors, _ in checks for tensor in tensors)) if checks else ())
    calls = [(call, [next(arrays) for _ in tensors], binding) for call, tensors, binding in checks]
    if not all(call(*values) for call, values, binding in calls if binding):
        return False
    for call, values, binding in calls:
        if not binding:
            call(*values)
    return True
