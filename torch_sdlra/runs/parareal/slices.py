"""Runs over slices of time: one by one, or as an ensemble."""

import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch

from ...backends import tall
from ...backends.buffers import is_large
from ...execution.plan import StepPlan
from ...execution.stats import Stats
from ...fields import Field
from ...fields.base import overrides
from ...formats import StepInterval, format_of, to_public
from ...formats.matrix.format import matrix_field
from ...formats.matrix.tangent import slope
from ...integrators import Integrator
from ...states.lowrank import LowRank
from ...support.cache import contents
from ...support.control.clock import TimeWasRead, withheld_time
from ...support.control.modes import full_precision
from ...support.errors import Breakdown
from ..schedule import Schedule
from ..stepping import FixedStep


def now(y: Any) -> float:
    """The clock, once the device of ``y`` has caught up."""
    if y.device.type == "cuda":
        torch.cuda.synchronize(y.device)
    return time.perf_counter()


class Propagator:
    """Takes a state across a slice in the very steps that `solve` would take. ``spans[k]`` are those of slice k."""

    def __init__(
        self,
        field: Any,
        integrator: Integrator,
        schedule: Schedule,
        stepper: FixedStep,
        name: str,
        batches: bool = False,
        stats: Stats | None = None,
    ) -> None:
        self.field, self.integrator, self.schedule, self.stepper, self.name = field, integrator, schedule, stepper, name
        self.batches, self.plan = batches, StepPlan(integrator, stats=stats)
        self.active: torch.Tensor | None = None  # The members of an ensemble that have not failed.
        self.spans: list[list[StepInterval]] = []
        t, number = schedule.times[0], 0
        for end in schedule.times[1:]:
            self.spans.append([])
            while t < end:
                origin, target, smooth = schedule.around(t)
                self.spans[-1].append(stepper.first(StepInterval(t, target, number, None, smooth), origin))
                t, number = self.spans[-1][-1].end, number + 1

    def __call__(self, y: Any, index: int) -> Any:
        spans = self.spans[index]
        span = spans[0]
        try:
            self.plan.use(self.field)
            self.plan.restart()
            state = self.plan.canonicalize(y, "y0", span.number)
            for span in spans:
                state = self.plan.step(self.field, state, span._replace(active=self.active))
        except Breakdown as failure:
            failure.cause += f", in the {self.name} run over slice {index + 1}, at t = {span.start:.6g}"
            if self.name == "coarse":
                failure.cure += " If solve succeeds, reduce coarse_dt or choose another coarse_integrator."
            raise
        return to_public(state).map(lambda part: part.to(y.device))

    def many(self, starts: dict[int, Any]) -> tuple[dict[int, Any], float]:
        """The ends of some slices from their ``starts``, and the seconds of the longest single run."""
        ends: dict[int, Any] = {}
        longest = 0.0
        for group in self._groups(starts):
            states = [starts[index] for index in group]
            began = now(states[0])
            results = self._together(states, group[0]) if len(group) > 1 and self.batches else None
            if results is not None:
                ends |= dict(zip(group, results, strict=True))
                longest = max(longest, now(states[0]) - began)
                continue
            for index, y in zip(group, states, strict=True):
                began = now(y)
                ends[index] = self(y, index)
                longest = max(longest, now(y) - began)
        return ends, longest

    def _groups(self, starts: dict[int, Any]) -> list[list[int]]:
        """The slices whose steps have the same lengths."""
        groups = defaultdict(list)
        for index in starts:
            groups[tuple(f"{span.length:.10e}" for span in self.spans[index])].append(index)
        return list(groups.values())

    def _together(self, states: Sequence[Any], index: int) -> list[LowRank] | None:
        """The ends of slices like slice ``index``, from one ensemble. It has one clock, so the field must read none."""
        self.batches = self._suits(states[0])
        if self.batches:
            try:
                with withheld_time():
                    stacked = LowRank.stack(states)
                    if self._keeps_members_apart(stacked, self.spans[index][0].middle):
                        ends = self(stacked, index)
                        return [ends[member] for member in range(len(states))]
            except (TimeWasRead, Exception):  # A user's function may refuse a batch in any way. A true failure recurs.
                pass
        self.batches = False
        return None

    def _suits(self, y: Any) -> bool:
        # A member of an ensemble must take the step that it would take alone, to the inner solver's tolerance.
        if not format_of(y).is_matrix or self.plan.oblique or self.plan.widens or self.active is not None:
            return False
        terms = (x for x in contents(self.field) if isinstance(x, Field))
        if any(overrides(x, "restrict_factor", "restrict_core") for x in terms):
            return False  # Those get the time as a number.
        return y.device.type != "cpu" or not is_large(max(part.numel() for part in y.parts()))

    @torch.no_grad()
    def _keeps_members_apart(self, stacked: LowRank, t: float) -> bool:
        """A user's function may have been written for one matrix, and sum or transpose across the ensemble."""
        with full_precision(stacked.dtype):
            whole = stacked.factored()
            for side in (0, 1):
                slopes = slope(matrix_field(self.field, stacked, t), t, whole, side)
                for member in (0, -1):
                    one = LowRank.from_factored(whole)[member]
                    alone = slope(matrix_field(self.field, one, t), t, one.factored(), side)
                    bound = torch.finfo(alone.dtype).eps ** 0.6 * tall.safe_norm(alone)
                    if not (tall.safe_norm(slopes[member] - alone) <= bound).all():
                        return False
        return True
