"""Flows of large sparse operators, by a rational approximation and a sparse direct solver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backends import buffers, tall
from ...backends.rows import Rows
from ...support.autodiff.first_order import zero_with_gradient
from ...support.errors import Breakdown
from ..linear.shifted import ShiftedSystems
from ..linear.sparse_sums import Solver
from . import pade
from .flows import Flow
from .spectra import Eigen

_MOST_STEPS = 1024
Solvers = list[list[Solver]]  # For each column, one for each pole.


class _Resolve(torch.autograd.Function):
    """`ShiftedSystems.resolve` on transposed blocks ``(..., k, m)``, with one list of solvers for each column.

    It goes a column at a time, since temporaries of a whole block would cost more in page faults than the solves do.
    """

    @staticmethod
    def forward(
        context: Any, systems: Any, solvers: Solvers, weights: np.ndarray, adjoint: bool, real: bool, *blocks: Tensor
    ) -> Tensor:
        context.rule, context.reals = (systems, solvers, weights, adjoint), [not x.is_complex() for x in blocks]
        columns = [x.flatten(0, -2).numpy(force=True) for x in blocks]
        like = torch.empty(0, dtype=torch.float64 if real else torch.complex128, device="cpu")
        result = buffers.empty(blocks[0].shape, like)
        with np.errstate(all="ignore"):
            for out, some, *vectors in zip(result.flatten(0, -2).numpy(), solvers, *columns, strict=True):
                out[:] = systems.resolve(some, weights, vectors, adjoint, real)
        return result.to(blocks[0].device)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        systems, solvers, weights, adjoint = context.rule
        gradients = (
            _Resolve.apply(systems, solvers, weights[:, [i]].conj(), not adjoint, real, gradient) if needed else None
            for i, (real, needed) in enumerate(zip(context.reals, context.needs_input_grad[5:], strict=True))
        )
        return None, None, None, None, None, *gradients


class RationalFlow(Flow):
    """Steps of a rational approximation, halved until the result settles. It runs on the CPU.

    Each step size takes a factorization for each column and pole. Real problems need only half of the poles.
    ``operator`` applies A with its gradient, where that is recorded.
    """

    def __init__(
        self,
        systems: ShiftedSystems,
        operator: Callable[[Tensor], Tensor] | None,
        right: Eigen,
        two_sided: bool,
        h: float,
        like: Tensor,
        rows: Rows,
    ) -> None:
        super().__init__(right, two_sided, h, like, rows)
        self.systems, self.operator = systems, operator
        rates = self.column_rates.expand(*like.shape[:-2], -1, -1).flatten().tolist()
        # For each column, h·L is shift + scale·A.
        self.columns = [(0.0, h * rate) if two_sided else (h * rate, h) for rate in rates]
        # The solves themselves round at ε·h‖L‖, which no smaller step mends.
        largest = self.column_rates.abs().max() if two_sided else self.column_rates.new_ones(()).real
        rounding = 10 * np.finfo(float).eps * h * systems.bound * rows.max(largest.detach()).item()
        self.tolerance = max(1e-7 if like.dtype.to_real() == torch.float64 else 1e-6, rounding)
        turned = ((unit * shift, unit * scale) for shift, scale in self.columns for unit in (1, 1j, -1j))
        self.reach = max((systems.extent(*column) for column in turned), default=0.0)
        self._count, self._size = 1, np.zeros(())
        self._kept: dict[pade.Leg, list[list[Solver]]] = {}

    def accumulate(self, total: Tensor | None, order: int, block: Tensor) -> Tensor:
        value = self._flow({order: block})
        return value if total is None else total + value

    def euler(self, block: Tensor, slope: Tensor) -> Tensor:
        return self._flow({0: block, 1: slope})

    def _flow(self, blocks: dict[int, Tensor]) -> Tensor:
        """The sum of `accumulate`'s terms for ``blocks``, which are given by their order."""
        dtype = blocks[min(blocks)].dtype
        dtype, wide = (dtype, torch.float64) if self.real else (dtype.to_complex(), torch.complex128)
        blocks = {order: x.mT.to(wide).contiguous() for order, x in blocks.items()}
        if 0 in blocks:
            self._size = 1e-4 * self._norms(blocks[0])
        fine = None
        while True:
            legs = pade.checking(self._count, self.reach)
            with torch.no_grad():
                coarse = self._steps(blocks, legs) if fine is None or legs != pade.uniform(self._count) else fine
            fine = self._steps(blocks, pade.uniform(2 * self._count))
            size, errors = np.maximum(self._norms(fine), self._size), self._norms(tall.combine(fine, (-1, coarse)))
            if ((errors <= self.tolerance * size) | ~np.isfinite(size)).all():
                break
            if 4 * self._count > _MOST_STEPS:
                cause = (
                    f"Exponential cannot resolve the oscillation or growth of a sparse operator in {_MOST_STEPS} steps"
                )
                raise Breakdown(cause, "Reduce dt, or raise the steps of Exponential.")
            self._count *= 2
        self._size = size if 0 in blocks else self._size
        return fine.mT.to(dtype)

    def _norms(self, block: Tensor) -> np.ndarray:
        return np.array(tall.norms(block, self.rows))

    def _steps(self, blocks: dict[int, Tensor], legs: list[pade.Leg]) -> Tensor:
        """u(1) for u′ = hL u + h·blocks[1] + s·h·blocks[2], from u(0) = blocks[0]."""
        blocks, s = blocks.copy(), 0.0
        for leg in legs:
            poles, residues = (np.array(x[: 2 if self.real else 4]) for x in (leg.rule.poles, leg.rule.residues))
            solvers, h = self._solvers(leg, poles), self.h * leg.length
            for _ in range(leg.steps):
                shares = np.ones_like(poles), h / poles, h * (s + leg.length / poles) / poles
                weights = np.stack([(2 if self.real else 1) * residues * shares[order] for order in blocks], 1)
                u, s = self._solve(solvers, weights, list(blocks.values()), h), s + leg.length
                blocks[0] = u.add_(blocks[0], alpha=leg.rule.limit) if leg.rule.limit and 0 in blocks else u
            del solvers
        return blocks[0]

    def _solvers(self, leg: pade.Leg, poles: np.ndarray) -> list[list[Solver]]:
        """Factors are many times the size of the block, so only those of the two uniform step sizes are kept."""
        wanted = pade.uniform(self._count) + pade.uniform(2 * self._count)
        self._kept = {key: x for key, x in self._kept.items() if key in wanted}
        shifted = [(shift * leg.length, scale * leg.length) for shift, scale in self.columns]
        solvers = self._kept.get(leg) or [[self.systems.factorize(pole - a, b) for pole in poles] for a, b in shifted]
        if leg in wanted:
            self._kept[leg] = solvers
        return solvers

    def _solve(self, solvers: list[list[Solver]], weights: np.ndarray, blocks: list[Tensor], h: float) -> Tensor:
        if self.operator is None or not torch.is_grad_enabled():
            return _Resolve.apply(self.systems, solvers, weights, False, self.real, *blocks)
        # Implicit differentiation: each pole's solution X moves as if h·dL·X were added to its right-hand side.
        total: Any = 0
        for pole, row in enumerate(weights):
            resolve = partial(_Resolve.apply, self.systems, [[some[pole]] for some in solvers])
            solution = resolve(row[None], False, False, *(x.detach() for x in blocks)).mT
            image = self.operator(solution)
            moved = zero_with_gradient(image) * (self.column_rates if self.two_sided else 1)
            if self.right.change is not None:
                moved = moved + (image.detach() if self.two_sided else solution) @ self.right.change.to(solution.dtype)
            total = total + resolve(np.append(row, h)[None], False, self.real, *blocks, moved.mT)
        return total
