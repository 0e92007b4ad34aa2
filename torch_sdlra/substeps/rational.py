"""Flows of large sparse operators, by a rational approximation and a sparse direct solver."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..blocks import tall
from ..blocks.rows import Rows
from ..support import ahead
from ..support.errors import Breakdown
from ..support.first_order import increment
from .flows import Flow
from .shifted import ShiftedSystems, Solver
from .spectra import Eigen

_MOST_STEPS = 1024
# Steps of up to this phase in an oscillation are still told apart by halving them.
_SEEN_PHASE = 8.0


def _partial_fractions() -> list[tuple[complex, complex]]:
    """The poles and residues of the (3, 4) Padé approximant of exp, those above the real axis first.

    It is L-stable and of order 7. The φ functions that follow from it are φₖ(x) ≈ Σ residue / poleᵏ / (pole − x).
    """
    above, below = np.poly1d([4, 60, 360, 840]), np.poly1d([1, -16, 120, -480, 840])
    poles = [pole - below(pole) / below.deriv()(pole) for pole in sorted(below.roots, key=lambda pole: -pole.imag)]
    return [(complex(pole), complex(-above(pole) / below.deriv()(pole))) for pole in poles]


_FRACTIONS = _partial_fractions()


class _SolveColumns(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, block: Tensor, solvers: list[Solver], adjoint: bool) -> Tensor:
        context.solvers, context.adjoint = solvers, adjoint
        columns = block.mT.reshape(-1, block.shape[-2]).numpy(force=True)
        solved = np.stack([solve(np.ascontiguousarray(b), adjoint) for solve, b in zip(solvers, columns, strict=True)])
        return torch.from_numpy(solved).view(block.mT.shape).mT.to(block)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _SolveColumns.apply(gradient, context.solvers, not context.adjoint), None, None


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
        self._count, self._size = 1, np.zeros(())
        self._solvers: dict[int, list[list[Solver]]] = {}

    def apply(self, order: int, block: Tensor) -> Tensor:
        dtype, block = block.dtype if self.real else block.dtype.to_complex(), block.to(torch.complex128)
        if order == 0:
            self._size = 1e-4 * self._norms(block)
        coarse, needed = self._steps(order, block, self._count), None
        while True:
            fine = self._steps(order, block, 2 * self._count)
            change = (fine - coarse).detach()
            size = np.maximum(self._norms(fine), self._size / (self.h if order else 1))
            errors, allowed = self._norms(change), self.tolerance * size
            needed = self._needed_steps(change, errors, allowed) if needed is None else needed
            if not (errors > allowed).any() and 2 * self._count >= needed:
                break
            if max(4 * self._count, needed) > _MOST_STEPS:
                raise Breakdown(
                    f"Exponential cannot resolve the oscillation or growth of a sparse operator in {_MOST_STEPS} steps",
                    "Reduce dt, or raise the steps of Exponential.",
                )
            coarse, self._count = fine, 2 * self._count
        self._size = size if order == 0 else self._size
        return (fine.real if self.real else fine).to(dtype)

    def _norms(self, block: Tensor) -> np.ndarray:
        return np.array(tall.norms(block, self.rows))

    def _needed_steps(self, change: Tensor, errors: np.ndarray, allowed: np.ndarray) -> float:
        """The approximant damps an oscillation that is far too fast for it at two step sizes alike.

        It leaves a trace in the first ``change``, of about 4 / phase times its amplitude.
        """
        columns = (change / tall.lengths(change, self.rows)).mT.reshape(-1, change.shape[-2]).numpy(force=True)
        moments = [self.systems.moments(x, *column) for x, column in zip(columns, self.columns, strict=True)]
        sums = self.rows.sum(torch.tensor(moments, device=change.device).view(len(errors), -1, 3).sum(1))
        squares, growth, images = ahead.read(sums)[0].T
        phase = np.sqrt(images / np.where(squares > 0, squares, 1))
        lasting = (growth > -5 * squares) & (errors * phase > 4 * allowed)
        return float((phase * lasting).max()) / _SEEN_PHASE

    def _steps(self, order: int, block: Tensor, count: int) -> Tensor:
        """φ_order(hL)·block is u(1) for u′ = hL u + g(s), with g = 0, block or s·block."""
        fractions = _FRACTIONS[: 2 if self.real else 4]
        if count not in self._solvers:
            self._solvers = {key: x for key, x in self._solvers.items() if 2 * key == count}
            self._solvers[count] = [
                [self.systems.factorize(pole - shift / count, scale / count) for shift, scale in self.columns]
                for pole, _ in fractions
            ]
        u = block if order == 0 else torch.zeros_like(block)
        for k in range(count):
            total: Any = 0
            for (pole, residue), solvers in zip(fractions, self._solvers[count], strict=True):
                share = (0, 1, (k + 1 / pole) / count)[order] / (count * pole)
                total = total + residue * self._solve(solvers, u + share * block if order else u, self.h / count)
            u = total + total.conj() if self.real else total
        return u

    def _solve(self, solvers: list[Solver], block: Tensor, h: float) -> Tensor:
        if self.operator is None:
            return _SolveColumns.apply(block, solvers, False)
        # Implicit differentiation: the solution X moves as if h·dL·X were added to the right-hand side.
        solution = _SolveColumns.apply(block.detach(), solvers, False)
        image = self.operator(solution)
        moved = increment(image) * (self.column_rates if self.two_sided else 1)
        if self.right.change is not None:
            moved = moved + (image.detach() if self.two_sided else solution) @ self.right.change.to(block.dtype)
        return _SolveColumns.apply(block + h * moved, solvers, False)
