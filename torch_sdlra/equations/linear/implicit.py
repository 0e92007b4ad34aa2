"""The zero of a substep's equation that is linear but for a source: the work of an implicit stage."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ...backends import buffers, tall
from ...backends.buffers import needs_grad
from ...backends.placement import transfer
from ...support.autodiff.first_order import final_gradient, zero_with_gradient
from ...support.errors import Breakdown
from ..local import ContractedEquation, LocalEquation
from .gmres import Map, gmres
from .preconditioners import Preconditioner, dense_solver, flattened, on_blocks, preconditioners

_MOST_PROBED = 4096
_EXACT = 1e-6  # The relative residual below which a preconditioner counts as exact but for its rounding.


class LinearSystem:
    """Solves with the linear part of ``equation``, by GMRES to the relative residual ``tol``.

    The members of an ensemble that are not ``active`` get the identity.
    """

    def __init__(self, equation: LocalEquation, like: Tensor, tol: float, active: Tensor | None = None) -> None:
        contracted = isinstance(equation, ContractedEquation)
        self.linear: Any = equation.linear if contracted else equation.with_parts(equation.products, ())  # type: ignore[attr-defined]
        self.like, self.tol = like.detach(), max(tol, 8 * torch.finfo(like.dtype).eps)
        self.mask = None if active is None else transfer(active, like.device)[..., None, None]
        self._choices = self._preconditioners(equation, contracted)
        self._precondition = next(self._choices, None)
        self._may_be_exact = self._precondition is not None

    def _preconditioners(self, equation: LocalEquation, contracted: bool) -> Iterator[Preconditioner]:
        yield from preconditioners(equation.as_products().products, self.like)
        if contracted and self.like.numel() <= _MOST_PROBED:  # The products leave out a tree's entrywise factors.
            units = torch.eye(self.like.numel(), dtype=self.like.dtype, device=self.like.device)
            matrix = torch.stack([self.apply(unit.view(self.like.shape)).flatten() for unit in units], -1)
            array = matrix.numpy(force=True).astype(complex if matrix.is_complex() else float)
            yield on_blocks([flattened(dense_solver(array))])

    def _masked(self, value: Tensor, otherwise: Tensor | float) -> Tensor:
        return value if self.mask is None else torch.where(self.mask, value, otherwise)

    def apply(self, block: Tensor) -> Tensor:
        return self._masked(self.linear(0.0, block.contiguous()), block)

    def _adjoint(self) -> Map:
        with torch.enable_grad():
            block = torch.zeros_like(self.like, requires_grad=True)
            image = self.apply(block)
        return lambda z: torch.autograd.grad(image, block, z, retain_graph=True)[0]

    def solve(self, b: Tensor, guess: Tensor | None = None, adjoint: bool = False) -> Tensor:
        """A cheap preconditioner is tried first, and an exact one if GMRES makes no headway with that."""
        apply, x = self._adjoint() if adjoint else self.apply, torch.zeros_like(b) if guess is None else guess

        def precondition(z: Tensor) -> Tensor:
            return z if self._precondition is None else self._masked(self._precondition(z, adjoint), z)

        with torch.no_grad():
            if not tall.is_finite(b):
                raise Breakdown.non_finite(~tall.are_finite(b))
            if (direct := self._solve_directly(apply, precondition, b)) is not None:
                return direct
            while True:
                x, converged = gmres(apply, precondition, b, x, self.tol, cycles=1)
                if converged.all() or (better := next(self._choices, None)) is None:
                    break
                self._precondition = better
            if not converged.all():
                x, converged = gmres(apply, precondition, b, x, self.tol, cycles=10)
        if not (converged := converged & tall.are_finite(x)).all():
            cure = "The implicit terms may grow too fast for dt; reduce it, or give the operators as sparse matrices."
            raise Breakdown("the implicit solve does not converge", cure, ~converged)
        return x

    def _solve_directly(self, apply: Map, precondition: Map, b: Tensor) -> Tensor | None:
        """The solution, if the preconditioner proves exact. One step of refinement then removes its rounding."""
        if not self._may_be_exact:
            return None
        residual = tall.combine(b, (-1, apply(x := precondition(b))))
        ratios = [a / (size or 1.0) for a, size in zip(tall.norms(residual), tall.norms(b), strict=True)]
        if all(ratio <= self.tol for ratio in ratios):
            return x
        self._may_be_exact = all(ratio**2 <= self.tol and ratio < _EXACT for ratio in ratios)
        return tall.combine(x, (1, precondition(residual))) if self._may_be_exact else None

    def find_zero(self, equation: LocalEquation, guess: Tensor) -> Tensor:
        """The block at which ``equation`` vanishes, with the gradient that the implicit function theorem gives."""
        with torch.no_grad():
            source = self._masked(tall.scaled(equation(0.0, buffers.empty(guess.shape, guess).zero_()), -1), guess)
        x = self.solve(source, guess.detach()).contiguous()
        if not torch.is_grad_enabled() or not needs_grad(residual := equation.during(equation.window)(0.0, x)):
            return x
        return x - _SolveBackward.apply(zero_with_gradient(self._masked(residual, 0.0)), self)


class _SolveBackward(torch.autograd.Function):
    """The inverse of a `LinearSystem` on a block that is zero in value."""

    @staticmethod
    def forward(context: Any, zero: Tensor, system: LinearSystem) -> Tensor:
        context.system = system
        return zero.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, None]:
        try:
            return final_gradient(context.system.solve(gradient.detach().contiguous(), adjoint=True), gradient), None
        except Breakdown as failure:
            raise RuntimeError(f"in the backward pass, {failure.cause}. {failure.cure}") from None
