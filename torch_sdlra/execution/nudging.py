"""Gradients in trained tensors that are zero.

What such a tensor would add to the solution is absent from it. So the bases never turn toward it, and the derivative
of a step, which lies in the tangent space, misses it. The step is therefore taken with the tensor nudged away from
zero: just far enough for the state's spare directions to take up the effect, and to have a derivative.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..formats import format_of, to_public
from ..orthogonalize.gradient import weakest_differentiable
from ..orthogonalize.padding import negligible
from ..support.autodiff.nudges import Nudges
from ..support.errors import Breakdown, muted, warn
from ..support.internals import without_function_modes
from .stats import Stats
from .zero_parameters import ZeroParameter, find_zero_parameters

Changes = Sequence[tuple[Tensor, Tensor]]


class _Strength(NamedTuple):
    """A nudge makes the relative ``change`` in each of the first ``steps``. It then fades, so its sum is bounded."""

    change: float
    steps: int


_STRENGTHS = {torch.float64: _Strength(2e-9, 500), torch.float32: _Strength(3e-5, 4)}
# A probe moves the state by about this share of its norm, in bases that have this many more directions.
_PROBE, _MORE = 1e-3, 6
# If the derivative misses more than these shares of an effect, a tiny tensor needs a nudge, and the rank has no room.
_NOTICEABLE, _LOST = 0.01, 0.15


class Probes(NamedTuple):
    """Trials of ``work``, which makes a working state from a state with some `Nudges`. ``stats`` see none of them."""

    work: Callable[[Any, Nudges], Any]
    stats: Stats

    def run(self, y: Any, changes: Changes = (), differentiates: bool = False) -> Any:
        """The result with these ``changes``, or None if it fails."""
        with torch.set_grad_enabled(differentiates), self.stats.apart(), muted():
            try:
                return self.work(y, Nudges(changes))
            except (Breakdown, ValueError):  # A coefficient may have left its allowed range.
                return None

    def measure_rate(self, zero: ZeroParameter, amount: float, y: Any, plain: Any) -> float:
        """The relative change of the ``plain`` result for each unit of ``amount``. It is infinite after a failure."""
        if plain is None or (moved := self.run(y, _scaled(zero, amount))) is None:
            return math.inf
        with torch.no_grad():
            first, second = to_public(plain), to_public(moved)
            norm = first.norm()
            return float((second.distance(first) / torch.where(norm > 0, norm, 1)).max()) / amount

    def find_rate(self, zero: ZeroParameter, y: Any, plain: Any) -> float:
        """`measure_rate` with an amount that suits the unknown scale of ``zero``. It is 0 if there is no effect."""
        amount, noise = 1e-2, 10 * negligible(y.parts()[0].dtype)
        rate = self.measure_rate(zero, amount, y, plain)
        factor = 1e4 if rate * amount < noise else 1e-4
        for _ in range(2):
            if rate * amount < noise if factor > 1 else rate * amount > 0.3:
                rate = self.measure_rate(zero, amount := amount * factor, y, plain)
        return rate if noise <= rate * amount < math.inf else 0.0

    def measure_loss(self, zero: ZeroParameter, rate: float, amount: float, y: Any, wide: Any) -> float:
        """The share of a strong effect on a ``wide`` state that the derivative at the nudge ``amount`` misses."""
        ends = self.run(wide), self.run(wide, _scaled(zero, _PROBE / rate))
        if any(end is None for end in ends):
            return 0.0
        before, after = map(to_public, ends)
        nudge = torch.tensor(amount, dtype=torch.float64, device=zero.tensor.device, requires_grad=True)
        if (result := self.run(y, _scaled(zero, nudge), differentiates=True)) is None:
            return 0.0
        # But for a constant, this is the inner product of the result with the effect.
        overlap = (to_public(result).distance(before) ** 2 - to_public(result).distance(after) ** 2).sum() / 2
        (slope,) = torch.autograd.grad(overlap, nudge, retain_graph=True, materialize_grads=True)
        return abs(float(slope * _PROBE / rate / after.distance(before).square().sum()) - 1)


class Nudging:
    """Chooses the nudges of one run."""

    def __init__(self) -> None:
        self._first_effect: dict[int, int] = {}  # For each tensor, the number of the step in which it first acted.
        self._needless: set[int] = set()
        self._has_stepped = False
        self._hooks: list[Any] = []

    def choose_for_start(
        self, y: Any, working: Any, probes: Probes, of_field: Sequence[ZeroParameter]
    ) -> Nudges | None:
        """For the work of the ``probes``, which has made ``working`` from the public state ``y``."""
        if y.distributed or not any(x.requires_grad for x in y.parts()) or not _has_weak_direction(working):
            return None
        changes = []
        for zero in find_zero_parameters(y.parts()):
            if zero.moves is None and any(zero.tensor is x.tensor for x in of_field):
                continue  # An earlier run with this field has made the state.
            if zero.moves is None:
                cure = "Add its term to the initial state after any truncation, or start it at a value such as 1e-3"
                self._warn_in_backward(zero, working, "it reaches the initial state through a truncation", cure)
            elif (rate := probes.find_rate(zero, y, working)) > 0:
                # The whole effect is there from the start, and it may decay.
                amount = 10 * _STRENGTHS[y.dtype.to_real()].change / rate
                changes += _scaled(zero, amount) if amount > zero.size else []
        return Nudges(changes) if changes else None

    def choose_for_step(
        self, zeros: Sequence[ZeroParameter], y: Any, number: int, probes: Probes, canonicalize: Callable[[Any], Any]
    ) -> Nudges | None:
        """For the work of the ``probes``, which takes step ``number`` from the working state ``y``."""
        is_first, self._has_stepped = not self._has_stepped, True
        has_spare, changes, plain = _has_weak_direction(y), [], None
        change, steps = _STRENGTHS[y.parts()[0].dtype.to_real()]
        for zero in zeros:
            key = id(zero.tensor)
            if key in self._needless or not (has_spare or (is_first and zero.size == 0)):
                continue
            if zero.moves is None:
                cure = "Start it at a value such as 1e-3"
                self._warn_in_backward(zero, y, "it reaches the field through a truncation or a run", cure)
                continue
            plain = plain or probes.run(y)
            if not (rate := probes.find_rate(zero, y, plain)):
                continue
            is_new, age = key not in self._first_effect, number - self._first_effect.setdefault(key, number)
            wide = canonicalize(to_public(y).detach()._at_rank(y.rank + _MORE)) if is_new else None
            acts = rate * zero.size > weakest_differentiable(y.parts()[0].dtype) / 4
            if is_new and acts and probes.measure_loss(zero, rate, 0.0, y, wide) < _NOTICEABLE:
                self._needless.add(key)
                continue
            amount = change * min(1, steps / (age + 1)) ** 2 / rate if has_spare else 0.0
            changes += _scaled(zero, amount) if has_spare else []
            if is_new and probes.measure_loss(zero, rate, amount, y, wide) > _LOST:
                cure = "Use an integrator of fixed rank, such as KSL, and a start with more spare rank: y0.truncate(r)"
                self._warn_in_backward(zero, None, "the rank has no room for its effect", cure)
        return Nudges(changes) if changes else None

    def _warn_in_backward(self, zero: ZeroParameter, y: Any, cause: str, cure: str) -> None:
        """Only if the gradient is asked for, and if a given working state ``y`` has a direction of no weight."""
        if self._hooks or (y is not None and not _has_weak_direction(y, negligible(y.parts()[0].dtype))):
            return
        hooks = self._hooks

        def report(_: Tensor) -> None:
            hooks[0].remove()
            what = f"the gradient in a parameter of shape {tuple(zero.tensor.shape)} that is exactly zero, or nearly so"
            warn(f"{what}, may be incomplete, since {cause}. {cure}", RuntimeWarning)

        with without_function_modes():
            hooks.append(zero.tensor.register_hook(report))


def _scaled(zero: ZeroParameter, amount: float | Tensor) -> list[tuple[Tensor, Tensor]]:
    return [(tensor, amount * direction) for tensor, direction in zero.moves or ()]


def _has_weak_direction(y: Any, share: float | None = None) -> bool:
    """Whether a singular value lies below ``share`` of the largest; by default, low enough to give way to a nudge."""
    strength = _STRENGTHS[y.parts()[0].dtype.to_real()]
    share = share or 10 * strength.change * strength.steps
    with torch.no_grad():
        return any((x[..., -1] <= share * x[..., 0]).any() for x in format_of(y).bond_spectra(y))
