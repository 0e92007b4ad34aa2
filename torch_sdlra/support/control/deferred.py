"""Checks on tensors' values that need not stall a GPU.

Reading a value makes the host wait for its device. So a step on a GPU runs speculatively: it assumes that each check
passes, and reads all outcomes together at its end. If one has failed, the step is repeated with immediate reads.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..internals import transforms

T = TypeVar("T")
SPECULATIVE_DEVICES = ("cuda",)


@dataclass
class _Checks:
    """The checks of one step: the ``conditions`` that were assumed, or whether one that was read has ``failed``."""

    assumed: bool
    failed: bool = False
    conditions: list[Tensor] = field(default_factory=list)
    actions: list[tuple[Callable[..., None], Sequence[Tensor]]] = field(default_factory=list)


_checks: ContextVar[_Checks | None] = ContextVar("checks of the step", default=None)


def _unreadable(error: RuntimeError) -> Exception:
    """The error to raise for a tensor whose values cannot be read."""
    if unsupported := {"vmap", "functionalize"} & set(transforms()):
        return NotImplementedError(
            f"torch.func.{unsupported.pop()} does not pass through steps that depend on values; "
            "call it directly, and for a batch use an ensemble: y.expand(count) or LowRank.stack(states)"
        )
    message = (
        f"PyTorch {torch.__version__} cannot read a tensor's values under torch.func, and a step depends on them; "
        "use torch.autograd, or PyTorch 2.13 or later"
    )
    return NotImplementedError(message) if transforms() else error


def read(*tensors: Tensor) -> list[np.ndarray]:
    """Return small tensors as arrays of double precision, in one transfer."""
    if len(tensors) == 1 and tensors[0].dtype == torch.float64 and not transforms():
        return [tensors[0].numpy(force=True).copy()]
    if any(x.is_cpu for x in tensors) and (remote := [x for x in tensors if not x.is_cpu]):  # Upload none of them.
        arrays = iter(read(*remote))
        return [read(x)[0] if x.is_cpu else next(arrays) for x in tensors]
    dtype = torch.complex128 if any(x.is_complex() for x in tensors) else torch.float64
    joined = torch.cat([x.detach().reshape(-1).to(tensors[-1].device, dtype) for x in tensors])
    try:
        values = np.array(joined.tolist()) if transforms() else joined.numpy(force=True)
    except RuntimeError as error:
        raise _unreadable(error) from None
    parts = np.split(values, np.cumsum([x.numel() for x in tensors[:-1]], dtype=int))
    return [(x if like.is_complex() else x.real).reshape(like.shape) for x, like in zip(parts, tensors, strict=True)]


def check(condition: Tensor) -> bool:
    """Return the value of a boolean scalar that is usually true. A speculative step gets True without a read."""
    checks = _checks.get()
    if checks is not None and checks.assumed:
        checks.conditions.append(condition)
        return True
    try:
        passed = bool(condition)
    except RuntimeError as error:
        raise _unreadable(error) from None
    if checks is not None and not passed:
        checks.failed = True
    return passed


def on_success(action: Callable[..., None], *tensors: Tensor) -> None:
    """Call ``action`` with the tensors' values: now, or once a speculative step has passed its checks."""
    checks = _checks.get()
    if checks is not None and checks.assumed:
        checks.actions.append((action, tensors))
    else:
        action(*read(*tensors))


@contextmanager
def _using(checks: _Checks | None) -> Iterator[None]:
    token = _checks.set(checks)
    try:
        yield
    finally:
        _checks.reset(token)


def paused() -> AbstractContextManager[None]:
    """Read checks at once, for work in which a failed check is normal."""
    return _using(None)


class Speculation:
    """Runs the steps of one run speculatively. A repeated step gives the same bits as one that passes.

    It does not speculate on the first step, nor after two steps in a row that met a failed check.
    """

    def __init__(self) -> None:
        self._failures_in_a_row, self._first = 0, True

    def run(self, step: Callable[[], T], undo: Callable[[], None]) -> T:
        """Return ``step()``. ``undo`` discards what a failed speculation has cached or counted."""
        if _checks.get() is not None:
            return step()
        first, self._first = self._first, False
        if self._failures_in_a_row < 2 and not first:
            try:
                with _using(checks := _Checks(assumed=True)):
                    result = step()
            except Exception:
                if _confirm(_Checks(True, conditions=checks.conditions)):  # No wrong assumption led to the error.
                    raise
            else:
                if _confirm(checks):
                    self._failures_in_a_row = 0
                    return result
            undo()
        with _using(checks := _Checks(assumed=False)):
            result = step()
        self._failures_in_a_row = self._failures_in_a_row + 1 if checks.failed and not first else 0
        return result


def _confirm(checks: _Checks) -> bool:
    """Read the conditions and the actions' tensors together, and call the actions if all conditions hold."""
    tensors = [*checks.conditions, *(x for _, arguments in checks.actions for x in arguments)]
    values = iter(read(*tensors) if tensors else ())
    if not all([next(values).all() for _ in checks.conditions]):  # noqa: C419
        return False
    for action, arguments in checks.actions:
        action(*(next(values) for _ in arguments))
    return True
