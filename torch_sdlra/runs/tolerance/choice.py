"""The settings that a search may change, and how it refines them."""

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch

from ...integrators import Integrator
from ...substeps import Exponential
from ...support import checks
from ..stepping import AdaptiveStep
from .methods import METHODS

# A refinement aims at these shares of the tolerance.
_RANK_SHARE, _STEP_SHARE = 0.25, 0.5
_MOST_STEPS, _LOOSEST = 10**6, 1e-3


class Request(NamedTuple):
    """What the user has asked of `solve`. ``dt``, ``integrator`` and ``max_rank`` are None if they are left open."""

    tol: float
    y0: Any
    times: list[float]
    dt: Any
    integrator: Integrator | None
    max_rank: int | None

    @classmethod
    def make_checked(cls, tol: Any, y0: Any, times: list[float], dt: Any, integrator: Any, max_rank: Any) -> "Request":
        if (tol := checks.positive(tol, "tol")) >= 1:
            raise ValueError(f"tol is {tol:g}, but it is a relative error; use a value such as 1e-3")
        limits = [x for x in (max_rank, getattr(integrator, "max_rank", None)) if x is not None]
        return cls(tol, y0, times, dt, integrator, min((checks.integer(x, "max_rank") for x in limits), default=None))

    @property
    def duration(self) -> float:
        return self.times[-1] - self.times[0]


class Choice(NamedTuple):
    """Plain data, which a checkpoint holds. A setting that the user has fixed takes the place of the one here.

    ``method`` names the integrator. One of fixed rank starts at ``rank``, and an adaptive one truncates at
    ``rank_tol``. ``step_rtol`` is the tolerance of step control, from which that of the inner solver follows.
    ``max_rank`` is the user's, or less if the memory has run out.
    """

    method: str
    rank: int
    rank_tol: float
    step_rtol: float
    max_rank: int | None

    @classmethod
    def make_first(cls, request: Request, method: str) -> "Choice":
        """Step control judges each unknown of a system by its own norm, which is far stricter than ``tol``."""
        rank = min(request.y0.rank, request.max_rank or request.y0.rank)
        step_rtol = _LOOSEST if isinstance(request.y0, Mapping) else min(request.tol / 3, _LOOSEST)
        # A first trial that is cheap shows whether more steps would help at all.
        step_rtol = max(step_rtol, 1e-4 if request.integrator and request.integrator.order == 1 else 3e-6)
        rank_tol = _RANK_SHARE * request.tol / request.duration
        return cls(method, rank, _round(rank_tol), _round(step_rtol), request.max_rank)

    def make_integrator(self, request: Request) -> Integrator:
        integrator: Any = copy.copy(request.integrator or METHODS[self.method]())
        if not integrator._keeps_rank:
            integrator.tol = self.rank_tol if integrator.tol is None else integrator.tol
            integrator.max_rank = self.max_rank
        solver = integrator.substeps
        if getattr(solver, "rtol", 0) is not None:
            return integrator
        # That of `Exponential` is relative to the change in a substep, so its errors do not add up over the steps.
        rtol = min(self.step_rtol, request.tol / 3)
        rtol = min(30 * rtol, _LOOSEST) if isinstance(solver, Exponential) else rtol / 30
        return integrator._with_inner_rtol(_round(max(rtol, 10 * torch.finfo(request.y0.dtype).eps)))

    def make_step(self, request: Request) -> Any:
        return AdaptiveStep(self.step_rtol) if request.dt is None else request.dt

    def make_start(self, request: Request) -> Any:
        return request.y0 if self.rank == request.y0.rank else request.y0._at_rank(self.rank)

    def refine(self, request: Request, rank_error: float, step_error: float, stats: dict[str, Any]) -> "Choice":
        """A choice that should meet the tolerance, after a run with these ``stats``. It is equal if none is left."""
        integrator, choice, eps = self.make_integrator(request), self, torch.finfo(request.y0.dtype).eps
        steps, has_room = stats["steps"], stats["max_rank"] < (self.max_rank or math.inf)
        if has_room and 1.5 < (excess := rank_error / (_RANK_SHARE * request.tol)) < math.inf:
            if integrator._keeps_rank:
                wanted = self.rank + max(2, math.ceil(self.rank * min(1.0, 0.15 + 0.2 * math.log10(excess))))
                choice = choice._replace(rank=min(request.y0._limit_rank(wanted), self.max_rank or wanted))
            elif self.rank_tol * request.duration > eps * steps:
                choice = choice._replace(rank_tol=_round(self.rank_tol / min(2 * excess, 1e3)))
        # While the rank is stuck, an error of the step well below its error does not matter.
        target = max(_STEP_SHARE * request.tol, rank_error / 4 if choice == self and rank_error < math.inf else 0)
        if (excess := min(step_error / target, 1e3)) > 1.1:
            order = integrator.order
            if steps * excess ** (1 / order) <= _MOST_STEPS:
                choice = choice._replace(step_rtol=_round(max(self.step_rtol / excess ** (1 + 1 / order), 8 * eps)))
        return choice

    def shrink(self, rank: int) -> "Choice":
        """After the memory has run out at this ``rank``."""
        return self._replace(rank=min(self.rank, most := int(0.7 * rank)), max_rank=most)

    def describe(self, request: Request) -> dict[str, Any]:
        """The arguments that repeat the run, as text."""
        integrator, dt = self.make_integrator(request), self.make_step(request)
        return {"integrator": repr(integrator), "dt": repr(dt), "rank": self.rank}


def _round(value: float) -> float:
    return float(f"{value:.1e}")
