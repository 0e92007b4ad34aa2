"""The base class of integrators."""

import copy
import itertools
from typing import Any, Self

from torch import Tensor

from ..execution.plan import StepPlan
from ..execution.settings import Settings
from ..execution.sketching import Sketching
from ..fields.base import DenseFunction, Field
from ..fields.system import as_equation, check_pairing
from ..formats import Site, StepInterval, Sweep, format_of
from ..formats.capabilities import require
from ..sketches import Sketch
from ..states.formats import as_state
from ..states.solution import Solution
from ..substeps import InnerSolver, RungeKutta
from ..support import checks
from ..support.control.modes import full_precision, uncompiled
from ..support.errors import Breakdown, IntegrationError

# A graded start repeats a step in pieces that end at these shares of its length.
_GRADES = (1 / 64, 1 / 8)


def solve_substep(sweep: Sweep, site: Site, span: StepInterval, solver: InnerSolver | None = None) -> Tensor:
    """Evolve the state's coordinates at one site of a sweep, in the bases that the sweep has there.

    Args:
        sweep: from ``format_of(y).sweep(field, y, span)``.
        site: one of its sites.
        span: the interval of the step, or a part of it.
        solver: by default `RungeKutta`. An integrator passes its ``substeps``.

    Returns:
        The coordinates at the end of ``span``, for `Sweep.replace` or `Sweep.update_basis`.
    """
    block = sweep.tensor(site)
    with span.plan.phase(site.name):
        return span.plan.solve(solver or RungeKutta(), sweep.equation(site), block, span)


class Integrator(Settings):
    """One step of dynamical low-rank approximation. A subclass writes its algorithm in `advance`.

    Args:
        sketch: ``"auto"``, ``"gaussian"``, ``"srht"``, ``"sparse_sign"``, ``"multi"``, a `Sketch`, None for
            classical DLRA, or a pair of these for the two sides.
        sketch_size: the rows of each sketch; by default about four times the width of the basis.
        projection: ``"orthogonal"``, which gives the classical result, or ``"oblique"``, which does not.
        orthogonalizer: a method of `orthogonalize`.
        resample: draw new sketches at each step.
        seed: determines all sketches.
        substeps: the inner solver; by default `RungeKutta`.
        **unknown: refused, with a note on where each of these keywords belongs.
    """

    steps_taken = 0

    def advance(self, field: Field, y: Any, span: StepInterval) -> Any:
        """Return the working state at the end of ``span``, from ``y`` at its start."""
        raise NotImplementedError

    @uncompiled
    def step(self, field: Any, t: float, y: Any, dt: float) -> Any:
        """The state at ``t + dt``. ``y`` is left as it is. ``steps_taken`` numbers the redrawn sketches."""
        y, t, dt = as_state(y, "y"), checks.real(t, "t"), checks.positive(dt, "dt")
        if t + dt == t:
            raise ValueError(f"dt = {dt} is lost in rounding at t = {t}; use a larger step")
        # The last call's plan is taken out while it is in use, so that a nested or concurrent call makes its own.
        plan: StepPlan | None = vars(self).pop("_idle_plan", None)
        plan = plan if plan is not None and plan.serves(self) else StepPlan(self)
        given = plan.field if type(plan.field) is DenseFunction and plan.field.function is field else as_equation(field)
        try:
            result = plan.step_alone(given, y, StepInterval(t, t + dt, self.steps_taken))
        except Breakdown as failure:
            raise IntegrationError(failure.describe(t), Solution.of([t], [y], {})) from None
        self._idle_plan, self.steps_taken = plan, self.steps_taken + 1
        return result

    def check(self, field: Any, y: Any, name: str) -> None:
        """Refuse a field, a state and settings that do not fit together. Errors call the state ``name``."""
        y, (first, second) = as_state(y, name), self.sketching.choices
        check_pairing(field, y, name)
        checks.check_dtype(y.dtype, name)
        if any(device.type == "mps" for device in (y.device, *(self._devices or ()))):
            raise ValueError(f"{name} would run on mps, which lacks the float64 of error control; use cpu or cuda")
        features = {
            self._method: True,
            "conserve=": self._functionals is not None,
            "devices=": self._devices is not None,
            "a sketch for each side": first != second or isinstance(first, Sketch),
        }
        for feature in (feature for feature, used in features.items() if used):
            if feature is not None:
                require(feature, y, name)
        with full_precision(y.dtype):
            format_of(y).check(StepPlan(self), field, y, name)

    def _take_step(self, field: Field, y: Any, span: StepInterval) -> Any:
        """Call `advance`, after choosing the state's directions of zero weight from the field."""
        start = format_of(y).fill_null_directions(field, y, span)
        if start is None:
            return self.advance(field, y, span)
        result = self.advance(field, start, span)
        if (fill := format_of(y).graded_start(y, result)) is None:
            return result
        span.plan.stats.count("repeated_steps")
        for begin, end in itertools.pairwise([span.start, *(span.start + x * span.length for x in _GRADES), span.end]):
            y = self.advance(field, fill(y), span._replace(start=begin, end=end))
        return y

    def _solve_substep(self, sweep: Sweep, site: Site, span: StepInterval) -> Tensor:
        return solve_substep(sweep, site, span, self.substeps)

    def _with_max_rank(self, rank: int) -> Self:
        """This integrator for a coarse run, in which a state of that ``rank`` does not grow beyond it."""
        return copy.copy(self)

    def _with_wider_bases(self) -> Self:
        """This integrator for a run that is to be better: classical in its result, and with sketches for any rank."""
        other = copy.copy(self)
        other.projection = "orthogonal"
        other.sketching = Sketching(None if self.sketching.choices == (None, None) else "auto", None, False, 0)
        return other

    def _with_inner_rtol(self, rtol: float) -> Self:
        other: Any = copy.copy(self)
        if hasattr(self.substeps, "rtol"):
            other.substeps = copy.copy(self.substeps)
            other.substeps.rtol = rtol
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_idle_plan"}
