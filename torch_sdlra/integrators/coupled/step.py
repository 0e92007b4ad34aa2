"""The step of `IMEX` on a system. It works on public states, so the unknowns may have any format."""

from typing import Any

import torch

from ...equations.imex_tableaus import TableauPair
from ...fields import System
from ...formats import StepInterval, to_public
from .equations import StageEquations
from .gradient import attach_gradient
from .iteration import combine, solve_stage


def advance_system(system: System, y: Any, span: StepInterval, tableau: TableauPair, allowed: float) -> Any:
    """The working state at the end of ``span``. A truncation may make the relative error ``allowed``."""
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
