"""The step of `IMEX` on a system, whose stages are sweeps over the unknowns, mixed by Anderson's method.

Under a stiff coupling a sweep changes the state by a tiny share of its error. The inverse of that share, the
*amplification*, is measured from the sweeps themselves. It scales the test of convergence, the accuracy of each solve,
and the length of each mixed step.
"""

import functools
import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...equations.tableau import TableauPair
from ...fields import System
from ...formats import StepInterval, to_public
from ...orthogonalize.padding import negligible
from ...states.system import SystemState
from ...support import linalg
from ...support.errors import Breakdown
from .equations import StageEquations
from .gradient import attach_gradient
from .preconditioner import Preconditioner

_MOST_SWEEPS, _DEPTH, _SAMPLES = 120, 40, 512
# The stage may be off by this many allowed errors, and the noise of a solve must be this far below that.
_MARGIN, _QUIET = 1.0, 100
# The least relative length of the first step, which measures the amplification, and the greatest of any mixed step.
_PROBE, _LONGEST = 1e-4, 0.1
_STIFF = 20  # From this amplification on, the sweeps are preconditioned.


class _Sweep(NamedTuple):
    """The unknowns that were ``given`` to a sweep and those that it ``found``, and samples of their difference."""

    given: dict[str, Any]
    found: dict[str, Any]
    samples: Tensor


def solve_stage(equations: StageEquations, y: SystemState, allowed: float) -> SystemState:
    """From the guess ``y``."""
    floor, amplification, error = negligible(y.dtype), 1.0, float("inf")
    history: list[_Sweep] = []
    equations.accuracy = min(equations.accuracy, max(allowed / _QUIET, floor))
    for count in range(_MOST_SWEEPS):
        result = equations.sweep(y)
        if not (names := [name for name in y if name in equations.read]):
            return result
        if not count:
            scales = _find_scales(names, y, result)
        given, found = ({name: x[name] for name in scales} for x in (y, result))
        change = plain_change = _measure(given, found, scales)
        if equations.preconditioner is None and amplification > _STIFF:
            equations.preconditioner = Preconditioner(equations.sweep, y, result, names, amplification)
            history, amplification, error = [], 1.0, float("inf")
        if equations.preconditioner is not None:
            change = _measure(given, found := equations.preconditioner.extrapolate(given, found), scales)
        sweep = _Sweep(given, found, _sample(found, scales) - _sample(given, scales))
        if history:
            moved = (_sample(given, scales) - _sample(history[-1].given, scales)).norm()
            gain = float(moved / (sweep.samples - history[-1].samples).norm().clamp(min=floor))
            amplification, error = max(amplification, gain), change * max(amplification, gain)
        is_noise = plain_change <= 4 * floor and (error < floor**0.3 or not history)
        if error <= _MARGIN * allowed or is_noise:
            return result
        if (needed := max(allowed / _QUIET / amplification, floor)) < equations.accuracy / 10:
            equations.accuracy, history = needed, []  # The sweeps so far are too noisy to be mixed.
            continue
        history = [*history[-_DEPTH:], sweep]
        length = max(amplification, 1.0 if len(history) > 1 else _PROBE / change)
        y = SystemState(result | _mix(history, max(1.0, min(length, _LONGEST / change))))
    cause = f"the coupled stage is still off by {error:.1e} after {_MOST_SWEEPS} sweeps"
    raise Breakdown(cause, "Reduce dt, raise tol or max_rank, or use float64.")


def _norm(x: Any) -> float:
    return float(torch.linalg.vector_norm(x if isinstance(x, Tensor) else x.norm()))


def _find_scales(names: list[str], first: SystemState, second: SystemState) -> dict[str, float]:
    """Each unknown is judged by its own size, unless that may be the rounding of the others."""
    least = negligible(first.dtype) ** 0.5 * _norm(second)
    return {name: max(_norm(first[name]), _norm(second[name]), least) or 1.0 for name in names}


def _measure(first: dict[str, Any], second: dict[str, Any], scales: dict[str, float]) -> float:
    return max(_norm(first[name] - second[name]) / scale for name, scale in scales.items())


def _sample(y: dict[str, Any], scales: dict[str, float]) -> Tensor:
    """A real vector that is linear in the unknowns, and has about their relative norm."""

    def sample(x: Any) -> Tensor:
        if isinstance(x, Tensor):
            return x
        shape, generator = torch.Size(x.shape[-x._modes :]), torch.Generator().manual_seed(0)
        if shape.numel() <= _SAMPLES:
            return x.dense()
        entries = x.entries(*(torch.randint(n, (_SAMPLES,), generator=generator, device="cpu") for n in shape))
        return entries * (shape.numel() / _SAMPLES) ** 0.5

    parts = ((sample(y[name]) / scale).flatten() for name, scale in scales.items())
    return torch.cat([torch.view_as_real(x).flatten() if x.is_complex() else x for x in parts])


def _mix(history: list[_Sweep], length: float) -> dict[str, Any]:
    """The combination of the sweeps that has the least change, moved on by ``length`` times that change."""
    samples, weights = torch.stack([x.samples for x in history], -1), [1.0]
    if len(history) > 1:
        differences = samples[:, :-1] - samples[:, -1:]
        norms = differences.norm(dim=0).clamp(min=torch.finfo(samples.dtype).tiny)
        inverse = linalg.pinv(differences / norms, atol=torch.finfo(samples.dtype).eps ** 0.75)
        shares = (-(inverse @ samples[:, -1]) / norms).tolist()
        weights = [*shares, 1 - sum(shares)]
    # The changes are formed first, since a long step would amplify the rounding of the states.
    changes = [combine([(1.0, x.found), (-1.0, x.given)]) for x in history]
    givens = [(weight, x.given) for weight, x in zip(weights, history, strict=True)]
    return combine([*givens, *((length * weight, x) for weight, x in zip(weights, changes, strict=True))])


def combine(terms: list[tuple[Any, dict[str, Any]]]) -> SystemState:
    """Σ weight · state, exact to rounding. The first state has all the unknowns, and the others may lack some."""

    def add(name: str) -> Any:
        total = functools.reduce(operator.add, (x[name] * weight for weight, x in terms if name in x))
        return total if isinstance(total, Tensor) else total.truncate(tol=negligible(total.dtype) / 4)

    return SystemState({name: add(name) for name in terms[0][1]})


def advance_system(system: System, y: Any, span: StepInterval, tableau: TableauPair, allowed: float) -> Any:
    """The working state at the end of ``span``, by way of public ones. A truncation may make the error ``allowed``."""
    start = stage = to_public(y)
    c, equations = tableau.gamma * span.length, StageEquations(system, start, span, allowed)
    equations.check(y, tableau)
    explicit: list[dict[str, Any]] = []
    implicit: list[dict[str, Any]] = []
    for number, rows in enumerate(zip(tableau.explicit.rows, tableau.implicit.rows, strict=True)):
        explicit.append(equations.evaluate_explicit(tableau.implicit.nodes[number], stage))
        slopes = [*zip(rows[0], explicit, strict=True), *zip(rows[1], implicit, strict=False)]
        known = combine([(1.0, start), *((span.length * weight, x) for weight, x in slopes)])
        equations.begin_stage(known, tableau.implicit.nodes[number + 1], c)
        with torch.no_grad():
            stage = solve_stage(equations, stage.detach(), allowed)
        stage = attach_gradient(equations, stage) if torch.is_grad_enabled() else stage
        # A stiff rule is never applied to a stage, whose error it would amplify.
        implicit.append(combine([(1 / c, stage), (-1 / c, known)]))
    return type(y)(stage | {name: equations.truncate(name, x) for name, x in stage.states.items()})
