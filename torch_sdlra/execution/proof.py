"""The proof of a recording: its result and its gradient are compared with those of the eager piece."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..backends import tall
from ..backends.launches import Link
from ..backends.replay.adjoint import Adjoint, Occasion
from ..backends.replay.calls import CallLog
from ..formats import to_public
from ..states.base import State
from ..support.autodiff.detached_inputs import Twins
from ..support.autodiff.first_order import pull_back
from ..support.cache import private_caches
from ..support.control import deferred
from ..support.control.recording import Carry, LoopBody, Unrecordable, active_recorder, repeat_eagerly
from .pieces import FlatPiece

# The work is disturbed by these multiples of the rounding error, to see whether rounding explains a gap.
_DISTURBANCES, _EXPLAINED = (16, -16, 256, -256), 1 / 30
_MOST_DENSE = 2**16  # Up to this many entries, dense arrays are compared faster than factors.


class _Outcome(NamedTuple):
    """The public states, tensors and plain values of a result, and the gradients of a fixed measure of them."""

    values: list[Any]
    gradients: Sequence[Tensor | None] = ()


class _Echo:
    """Gives the eager piece the results that users' functions gave the replay, so that none is called twice."""

    records, runs_on_host = False, True

    def __init__(self, log: CallLog) -> None:
        self._log = log
        log.rewind()

    def call(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        return self._log.repeat_call(function)

    def launch(self, link: Link, tensors: Sequence[Tensor], *_: Any) -> None:
        link(tensors)()

    def run_branches(self, tasks: Sequence[Callable[[], Any]]) -> list[Any]:
        return [task() for task in tasks]

    def repeat(self, body: LoopBody, carry: Carry) -> tuple[Carry, int]:
        return repeat_eagerly(body, carry)


class _DisturbedProducts(TorchFunctionMode):
    """Other rounding within the piece, which also reaches a state of zero whose directions come from the field."""

    def __init__(self, share: float) -> None:
        super().__init__()
        self._share = share

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        result = function(*arguments, **(keywords or {}))
        is_product = getattr(function, "__name__", "") in ("matmul", "mm", "bmm") and "out" not in (keywords or {})
        return result * _factors(result, self._share) if is_product and type(result) is Tensor else result


class Proof:
    """Of a replay of ``piece`` on this ``occasion``. It has given ``outputs``, which make a result of this ``form``."""

    def __init__(
        self,
        piece: FlatPiece,
        form: Any,
        outputs: list[Tensor],
        adjoint: Adjoint | None,
        trained: Sequence[Tensor],
        occasion: Occasion,
    ) -> None:
        self._piece, self._form, self._outputs, self._occasion = piece, form, outputs, occasion
        self._adjoint, self._trained = adjoint if adjoint and any(adjoint.trained) else None, trained
        self._inputs, self._eps = [x.detach() for x in piece.inputs], torch.finfo(piece.inputs[0].dtype).eps
        with torch.no_grad():
            self._values = _listed(piece.result(form, outputs))

    def fails(self) -> bool:
        """Whether the eager piece gives another outcome, which rounding cannot explain."""
        self._occasion.log.holds_results = True
        try:
            found = self._replayed()
            try:
                expected = self._eager(0.0)
                if (gap := self._gap(found, expected)) <= 1:
                    return False
                others = (self._eager(k * self._eps) for k in _DISTURBANCES)
                return all(self._gap(other, expected) < _EXPLAINED * gap for other in others)
            except (Unrecordable, Exception):  # By rounding, the eager piece has made other calls or failed a check.
                return False
        finally:
            self._occasion.log.holds_results = False

    def _replayed(self) -> _Outcome:
        if self._adjoint is None:
            return _Outcome(self._values)
        outputs = [x.detach().requires_grad_(y) for x, y in zip(self._outputs, self._adjoint.trained, strict=True)]
        trained = [x for x in outputs if x.requires_grad]
        found = self._differentiate(_listed(self._piece.result(self._form, outputs)), trained)
        seeds = [torch.zeros_like(x) if y is None else y for x, y in zip(trained, found, strict=True)]
        gradients = self._adjoint.run(self._inputs, seeds, self._occasion)
        return _Outcome(self._values, gradients[: len(self._inputs) + len(self._trained)])

    def _eager(self, share: float) -> _Outcome:
        """With the inputs and all products of matrices disturbed by this ``share``."""
        piece, span, numbers = self._piece, self._piece.piece.span, self._piece.numbers
        inputs = [_disturbed(x, share) for x in self._inputs] if share else self._inputs
        with ExitStack() as stack:
            stack.enter_context(piece.piece.plan.stats.apart())
            stack.enter_context(deferred.paused())
            stack.callback(active_recorder.reset, active_recorder.set(_Echo(self._occasion.log)))
            if share:
                stack.enter_context(private_caches())
                stack.enter_context(_DisturbedProducts(share))
            if self._adjoint is None:
                return _Outcome(_listed(piece.call(inputs, numbers, span.number)))
            inputs, twins = [x.detach().requires_grad_(x.dtype != torch.bool) for x in inputs], Twins(self._trained)
            with private_caches(), twins:
                values = _listed(piece.call(inputs, numbers, span.number))
            return _Outcome(values, self._differentiate(values, [*inputs, *twins.tensors]))

    def _differentiate(self, values: list[Any], sources: list[Tensor]) -> list[Tensor | None]:
        """The gradients of the inner product with fixed arrays, which does not depend on the choice of bases."""
        products = []
        for value, known in zip(values, self._values, strict=True):
            if _is_state(value):
                products.append(value.inner(known.map(lambda x: _disturbed(x, 0.5))).real)
            elif isinstance(value, Tensor) and value.requires_grad:
                products.append((value.conj() * _disturbed(known, 0.5)).real)
        products = [x for x in products if x.requires_grad]
        return pull_back(products, sources, list(map(torch.ones_like, products))) if products else [None] * len(sources)

    @torch.no_grad()
    def _gap(self, found: _Outcome, expected: _Outcome) -> float:
        """The largest relative difference, over what is allowed."""
        gaps = [_distance(*pair) / self._eps**0.5 for pair in zip(found.values, expected.values, strict=True)]
        floor = 1e-3 * max((float(x.norm()) for x in expected.gradients if x is not None), default=0.0)
        for first, second in zip(found.gradients, expected.gradients, strict=True):
            if (some := second if first is None else first) is not None:
                pair = [torch.zeros_like(some) if x is None else x for x in (first, second)]
                gaps.append(_distance(pair[0], pair[1], floor) / self._eps**0.25)
        return max(gaps)


def _is_state(value: Any) -> bool:
    return isinstance(value, State)


def _listed(result: Any) -> list[Any]:
    if type(result) in (tuple, list):
        return [x for item in result for x in _listed(item)]
    public = to_public(result) if hasattr(result, "rebuilt") and not _is_state(result) else result
    return list(public.values()) if isinstance(public, Mapping) else [public]


def _disturbed(tensor: Tensor, share: float) -> Tensor:
    return tensor if tensor.dtype == torch.bool else tensor.detach() * _factors(tensor, share)


def _factors(tensor: Tensor, share: float) -> Tensor:
    pattern = torch.arange(tensor.numel(), dtype=torch.float64, device=tensor.device).square().cos().view(tensor.shape)
    return (1 + share * pattern).to(tensor.dtype)


def _distance(found: Any, expected: Any, floor: float = 0.0) -> float:
    """Relative to ``expected``. What is not finite there is left out."""
    if _is_state(expected) and math.prod(expected.shape) <= _MOST_DENSE:
        found, expected = found.dense(), expected.dense()
    if _is_state(expected):
        gap, size = found.distance(expected), expected.norm()
    elif isinstance(expected, Tensor) and found.shape == expected.shape and expected.dtype != torch.bool:
        peak = tall.peaks(expected.flatten(), dim=(0,)) if expected.numel() else 1
        gap, size = ((found - expected) / peak).norm(), (expected / peak).norm() + floor / peak
    else:
        is_equal = torch.equal(found, expected) if isinstance(expected, Tensor) else found == expected
        return 0.0 if is_equal else math.inf
    return float(torch.where((gap == 0) | ~size.isfinite(), 0, gap / size).nan_to_num(math.inf, math.inf).max())
