"""torchdiffeq as the inner solver."""

import functools
import importlib
import math
from typing import Any

import torch
from torch import Tensor

from ..backends import tall
from ..equations.local import LocalEquation
from ..formats import StepInterval
from ..support import checks
from ..support.checks import default_rtol
from . import diagnosis
from .base import InnerSolver

# These test for convergence on local data, so processes could leave their loops at different times.
_SERIAL_ONLY = ("implicit_adams", "fixed_adams", "scipy_solver")
_ONE_STEP = ("euler", "midpoint", "heun2", "heun3", "rk4")


@functools.cache
def _solver_classes() -> dict[str, type]:
    """torchdiffeq's table of methods. It is private, so only `Odeint` is lost if it moves."""
    try:
        return dict(importlib.import_module("torchdiffeq._impl.odeint").SOLVERS)
    except (ImportError, AttributeError) as error:
        raise ImportError(f"Odeint cannot find torchdiffeq's methods ({error}); install torchdiffeq 0.2.5") from error


class Odeint(InnerSolver):
    """An inner solver that uses any method of `torchdiffeq.odeint`.

    It costs the method's evaluations, such as four for a step of ``"rk4"`` and seven for one of ``"dopri5"``.

    Args:
        method: the name of the method in torchdiffeq.
        rtol: the relative tolerance of an adaptive method; by default 1e-8 in double precision and 1e-5 in single.
        atol: its absolute tolerance; by default ``rtol`` times a typical entry.
        steps: the number of equal steps that a fixed-step method takes in each substep.
        max_steps: the number of steps after which an adaptive method gives up.
        options: further options for torchdiffeq.

    Examples:
        >>> y0 = sd.LowRank.from_dense(torch.ones(4, 4), rank=1)
        >>> sd.solve(-sd.Linear(), y0, [0, 1], 0.1, sd.BUG(substeps=sd.Odeint("dopri5")))[-1][0, 0].round(decimals=3)
        tensor(0.3680)
    """

    def __init__(
        self,
        method: str = "dopri5",
        rtol: float | None = None,
        atol: float | None = None,
        *,
        steps: int = 1,
        max_steps: int = 1000,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.method = checks.choice(method, "method", _solver_classes())
        self.rtol = None if rtol is None else checks.positive(rtol, "rtol")
        self.atol = None if atol is None else checks.positive(atol, "atol", zero=True)
        self.steps, self.max_steps = checks.integer(steps, "steps"), checks.integer(max_steps, "max_steps")
        self.options = dict(options or {})

    def __call__(self, equation: LocalEquation, block: Tensor, span: StepInterval) -> Tensor:
        equation = equation.masked(span.active)
        direct = self.method in _ONE_STEP and not self.options
        result = self._fixed_steps(equation, block, span) if direct else self._odeint(equation, block, span)
        if failure := diagnosis.non_finite(result, equation):
            raise diagnosis.explain(equation, block, span, failure, self.steps)
        return result

    def _fixed_steps(self, equation: LocalEquation, block: Tensor, span: StepInterval) -> Tensor:
        """torchdiffeq's own step, under our loop. Its loop keeps the times on the device, and reads them often."""

        def function(t: float, block: Tensor, perturb: Any = None) -> Tensor:
            return equation(t, block)

        solver, h = _solver_classes()[self.method](function, block, atol=0), span.length / self.steps
        for start in (span.start + k * h for k in range(self.steps)):
            block = tall.combine(block, (1, solver._step_func(function, start, h, start + h, block)[0]))
        return block

    def _odeint(self, equation: LocalEquation, block: Tensor, span: StepInterval) -> Tensor:
        rows, families = equation.partition(block), [x.__name__ for x in _solver_classes()[self.method].__mro__]
        if rows.distributed and self.method in _SERIAL_ONLY:
            raise ValueError(f"method={self.method!r} cannot run row-distributed; use 'dopri5' or 'rk4'")
        # torchdiffeq rounds times to the state's precision, so they are counted from the substep's start.
        times = torch.tensor([0, span.length], dtype=torch.float64, device=block.device)
        function = _Function(equation, block, span, self.max_steps)
        rtol, adaptive = self.rtol or default_rtol(block.dtype), "AdaptiveStepsizeODESolver" in families
        atol: float | Tensor = self.atol or 0.0
        options: dict[str, Any] = {}
        if self.atol is None and (adaptive or self.method in _SERIAL_ONLY):
            atol = rtol * function.typical_entries()
            atol = atol if adaptive else atol.min().item()
        if adaptive:
            function.callback_step, function.callback_reject_step = function.attempted, function.rejected
            # Without step_t, torchdiffeq would step past the end and interpolate back.
            options = {"step_t": times[1:], "first_step": span.length, "norm": function.norm}
            options["max_num_steps"] = self.max_steps
        elif "FixedGridODESolver" in families and self.steps > 1 and "step_size" not in self.options:
            grid = torch.linspace(0, span.length, self.steps + 1, dtype=times.dtype, device=times.device)
            options = {"grid_constructor": lambda *_: grid}
        import torchdiffeq  # With SciPy's integrators, it takes a fifth of a second to import.

        try:
            options |= self.options
            return torchdiffeq.odeint(
                function, block, times, rtol=rtol, atol=atol, method=self.method, options=options
            )[-1]
        except AssertionError as error:
            how = str(error).split(":")[0]
            if not how.startswith(("underflow in dt", "max_num_steps", "non-finite values")):
                raise
            members = diagnosis.blame(function.errors, block) if function.errors else None
            failure = diagnosis.stalled(how, members)
            raise diagnosis.explain(equation, block, span, failure, self.max_steps / 4) from None


class _Function:
    """The equation as torchdiffeq wants it, with an error norm that all processes share."""

    callback_step: Any
    callback_reject_step: Any

    def __init__(self, equation: LocalEquation, block: Tensor, span: StepInterval, max_steps: int) -> None:
        self.equation, self.block, self.span, self.max_steps = equation, block, span, max_steps
        self.rows = equation.partition(block)
        self.root_entries = math.sqrt(self.rows.total * block.shape[-1])
        self.errors: list[float] = []
        self.rejections = 0

    def __call__(self, t: Tensor, block: Tensor) -> Tensor:
        return self.equation(self.span.start + min(max(t.item(), 0), self.span.length), block)

    def typical_entries(self) -> Tensor:
        sizes = tall.norms(self.block, self.rows)
        if not all(sizes):
            slopes = tall.norms(self.equation(self.span.end, self.block), self.rows)
            sizes = [size or self.span.length * slope or 1.0 for size, slope in zip(sizes, slopes, strict=True)]
        norms = torch.tensor(sizes, dtype=torch.float64, device=self.block.device)
        return norms.view(*self.block.shape[:-2], 1, 1) / self.root_entries

    def norm(self, error: Tensor) -> Tensor:
        """The root mean square in the worst member. An overflow counts as large, so that the step shrinks."""
        self.errors = tall.norms(error, self.rows)
        worst = max(self.errors) if math.isfinite(sum(self.errors)) else 1e300
        return torch.tensor(worst / self.root_entries, dtype=torch.float64, device=error.device)

    def attempted(self, t: Tensor, block: Tensor, step: Tensor) -> None:
        # Near a singularity torchdiffeq would take hundreds of steps more to reach its own floor.
        if step < 1e-11 * self.span.length < self.span.length - t:
            raise AssertionError(f"underflow in dt {step:.1e}")

    def rejected(self, *_: Tensor) -> None:
        self.rejections += 1
        if self.rejections == 2:
            diagnosis.refuse_if_stiff(self.equation, self.block, self.span, self.max_steps)
