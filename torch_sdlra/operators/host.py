"""Linear maps that SciPy applies on the CPU, with their gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ..backends.placement import complex_on_real
from .base import Action, Operator

Map = Callable[[np.ndarray, bool], np.ndarray]


class OnHost(torch.autograd.Function):
    """``function(columns, adjoint)`` of a block ``(..., m, r)``. A ``real`` map takes complex blocks part by part."""

    @staticmethod
    def forward(context: Any, block: Tensor, function: Map, real: bool, adjoint: bool) -> Tensor:
        context.arguments = function, real, not adjoint
        moved = block.movedim(-2, 0)
        columns = moved.reshape(len(moved), -1).numpy(force=True)
        if real and block.is_complex():
            result = function(columns.real.astype(float), adjoint) + 1j * function(columns.imag.astype(float), adjoint)
        elif not real and not block.is_complex():
            raise complex_on_real()
        else:
            result = function(columns.astype(float if real else complex), adjoint)
        return torch.from_numpy(np.array(result, order="C")).to(block).view(moved.shape).movedim(0, -2)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return OnHost.apply(gradient, *context.arguments), None, None, None


class Foreign(Operator):
    """A SciPy `LinearOperator`. Its data is its own: it is neither saved nor trained."""

    def __init__(self, operator: scipy.sparse.linalg.LinearOperator) -> None:
        if operator.shape[0] != operator.shape[1]:
            raise ValueError(f"the LinearOperator has shape {operator.shape}; an operator must be square")
        super().__init__(operator.shape[0])
        self.operator = operator

    def _apply_to(self, columns: np.ndarray, adjoint: bool) -> np.ndarray:
        return self.operator.rmatmat(columns) if adjoint else self.operator.matmat(columns)

    def action(self, like: Tensor) -> Action:
        real = not np.issubdtype(self.operator.dtype, np.complexfloating)
        return lambda block: OnHost.apply(block, self._apply_to, real, False)

    def adjoint(self) -> Operator:
        return Foreign(self.operator.H)
