"""The gradient of a coupled stage. It is that of the solution, whatever sweeps have found it."""

import torch
from torch import Tensor

from ...equations.linear.gmres import gmres
from ...states.system import SystemState
from ...support.errors import ConvergenceWarning, warn
from .equations import StageEquations

_MOST_SWEEPS = 40


def attach_gradient(equations: StageEquations, stage: SystemState) -> SystemState:
    """The tensors get theirs by the implicit function theorem, and the low-rank unknowns follow from the tensors."""
    plain = _solve_states(equations, stage)
    column = equations.column
    start = column.of(stage) if column.tensors else None
    needs_gradient = any(x.requires_grad for x in plain.parts())
    if start is None or not (needs_gradient or equations.residual(stage, start).requires_grad):
        return plain if needs_gradient else stage
    free = start.detach().requires_grad_()
    residual = equations.residual(_solve_states(equations, SystemState(stage | column.split(free))), free)
    scale, shift = equations.find_scales(free, residual), residual.detach() - residual

    def apply_transposed(x: Tensor) -> Tensor:
        return scale * torch.autograd.grad(residual, free, x / scale, retain_graph=True)[0]

    def precondition(x: Tensor) -> Tensor:
        if (known := equations.preconditioner) is None:
            return x
        return column.join(known.apply(name, part) for name, part in column.split(x).items())

    def solve_transposed(gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        side, tol = scale * gradient, torch.finfo(gradient.dtype).eps ** 0.5
        found, converged = gmres(apply_transposed, precondition, side, side, tol, 8)
        if not converged.all():
            warn("the gradient through a coupled stage has not converged; reduce dt", ConvergenceWarning)
        return found / scale

    shift.register_hook(solve_transposed)
    return _solve_states(equations, SystemState(stage | column.split(start + shift)))


def _solve_states(equations: StageEquations, stage: SystemState) -> SystemState:
    """Low-rank unknowns that read each other are swept from afar, so that their derivative converges with them."""
    y = equations.solve_states(stage)
    read = [name for name in stage.states if name in equations.read]
    if not read or not any(x.requires_grad for own in y.states.values() for x in own.parts()):
        return y
    y = SystemState(stage | {name: stage[name] * 0.9 for name in read})
    for _ in range(_MOST_SWEEPS):
        last, y = y, equations.solve_states(y)
        with torch.no_grad():
            is_near = y.distance(stage) <= 1e-3 * stage.norm()
            if (is_near & (y.distance(last) <= equations.allowed * stage.norm())).all():
                return y
    cause = "IMEX has no gradient where low-rank unknowns are stiffly coupled to each other"
    raise NotImplementedError(f"{cause}; reduce dt, couple them through a plain tensor, or run under torch.no_grad()")
