"""The settings that every integrator has. They are all that an integrator holds; a run's state is in its plan."""

from typing import Any, ClassVar

import torch

from ..fields import Field
from ..formats import StepInterval
from ..formats.functionals import Functionals
from ..orthogonalize import METHODS, SKETCHED
from ..substeps import InnerSolver, RungeKutta
from ..support import checks
from ..support.errors import Breakdown
from .sketching import Sketching

_ADAPTIVE = "AugmentedBUG, MidpointBUG, ParallelBUG and IMEX"
_OWNERS = {
    "conserve": f"{_ADAPTIVE}, whose rank max_rank= can hold",
    "tol": _ADAPTIVE,
    "max_rank": f"{_ADAPTIVE}; the others keep the rank of y0",
    "rank": "the state; pass y0.truncate(rank)",
    "dt": "solve",
    "devices": f"BUG, {_ADAPTIVE}",
    "order": "KSL, IMEX, ProjectedRungeKutta and RandomizedRungeKutta; the BUG of second order is MidpointBUG",
    "rtol": "the inner solver, as in substeps=RungeKutta(rtol=…), or to AdaptiveStep",
    "oversampling": "RandomizedRungeKutta and DynamicalRandomized",
}


class Settings:
    """The base of `Integrator`, which documents the arguments."""

    order = 1
    _method: ClassVar[str | None] = None  # Its row in the table of capabilities.
    _keeps_rank: ClassVar[bool] = True
    _monitors_waves: ClassVar[bool] = False
    _stability_limit: float | None = None
    _devices: tuple[torch.device, torch.device] | None = None
    _functionals: Functionals | None = None
    _evaluates_whole_fields = False
    _splits_systems = True  # Whether it steps each unknown of a `System` by itself.

    def __init__(
        self,
        *,
        sketch: Any = "auto",
        sketch_size: int | None = None,
        projection: str = "orthogonal",
        orthogonalizer: str = "auto",
        resample: bool = False,
        seed: int = 0,
        substeps: InnerSolver | None = None,
        **unknown: Any,
    ) -> None:
        for name in unknown:
            cure = f"it belongs to {_OWNERS[name]}" if name in _OWNERS else "see the keywords of Integrator"
            raise TypeError(f"{type(self).__name__} got an unexpected keyword argument {name!r}; {cure}")
        self.sketching = Sketching(sketch, sketch_size, resample, seed)
        self.projection = checks.choice(projection, "projection", ("orthogonal", "oblique"))
        self.orthogonalizer = checks.choice(orthogonalizer, "orthogonalizer", METHODS)
        if self.sketching.choices == (None, None) and (projection == "oblique" or orthogonalizer in SKETCHED):
            needy = "projection='oblique'" if projection == "oblique" else f"orthogonalizer={orthogonalizer!r}"
            raise ValueError(f"{needy} needs a sketch, but sketch is None; use sketch='auto'")
        if substeps is not None and not isinstance(substeps, InnerSolver):
            raise TypeError(f"substeps must be RungeKutta(), Odeint(method) or Exponential(), not {substeps!r}")
        self.substeps = substeps or RungeKutta()

    def check(self, field: Any, y: Any, name: str) -> None:
        raise NotImplementedError

    def _take_step(self, field: Field, y: Any, span: StepInterval) -> Any:
        raise NotImplementedError

    def advice(self, failure: Breakdown) -> str:
        """The sentences that this integrator adds to the cure of a failure."""
        if self.projection == "oblique" and "projection=" not in failure.cure:
            return " The oblique projection can itself cause this; try projection='orthogonal'."
        return ""

    def widest(self, rank: int) -> int | None:
        """The most columns that a basis can have within a step from this ``rank``. None if bases never widen."""
        return None

    def settings(self) -> dict[str, Any]:
        """All that determines the result of a step, as plain data."""
        own = {"projection": self.projection, "orthogonalizer": self.orthogonalizer, "substeps": repr(self.substeps)}
        return self.sketching.settings() | own

    def __repr__(self) -> str:
        settings = (f"{k}={v if k == 'substeps' else repr(v)}" for k, v in self.settings().items())
        return f"{type(self).__name__}({', '.join(settings)})"
