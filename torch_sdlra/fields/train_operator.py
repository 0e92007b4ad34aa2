"""A linear term that is given as a train of matrices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends.placement import cast
from ..operators import Dense
from ..support import checks
from .base import Field
from .terms import ModeOperators, Term


class OperatorTrain(NamedTuple):
    """The rule of a `TrainOperator`."""

    cores: list[Tensor]

    def __call__(self, t: Any, array: Tensor) -> Tensor:
        self.check(array.shape[-len(self.cores) :])
        result = array[..., None]
        for core in self.cores:  # Each core consumes the first mode that is left, and appends it again.
            result = torch.tensordot(result, cast(core, array), ([-1 - len(self.cores), -1], [2, 0]))
        return result[..., 0]

    def check(self, shape: Sequence[int]) -> None:
        if (sizes := tuple(x.shape[1] for x in self.cores)) != tuple(shape):
            raise ValueError(f"field: TrainOperator has the modes {sizes}, but the state has {tuple(shape)}")

    def between(self, before: ModeOperators, after: ModeOperators, like: Tensor) -> "OperatorTrain":
        """The train of after · self · before, with the dtype and the device of ``like``."""
        cores = [cast(x, like) for x in self.cores]
        for operators, formula in ((before, "aijb,jk->aikb"), (after, "ajkb,ij->aikb")):
            for mode, operator in operators.items():
                cores[mode] = torch.einsum(formula, cores[mode], operator.dense(like.dtype, like.device))  # type: ignore[operator]
        return OperatorTrain(cores)


class TrainOperator(Field):
    """A linear map in the form of a tensor train, which is also called a matrix product operator (MPO).

    Its entry (i₁ … i_d, j₁ … j_d) is the product of the matrices ``cores[k][:, iₖ, jₖ, :]``. It acts on a
    `TensorTrain`, and with two cores on a `LowRank`. Its cost grows with the number of blocks that are not zero.

    Args:
        cores: one tensor ``(left, out, in, right)`` for each mode. The first has ``left`` 1, and the last ``right`` 1.
    """

    def __init__(self, cores: Sequence[Any]) -> None:
        super().__init__()
        given = [checks.as_tensor(x, "cores") for x in cores]
        shapes = [tuple(x.shape) for x in given]
        square = len(shapes) > 1 and all(len(x) == 4 and x[1] == x[2] for x in shapes)
        if not square or [1, *(x[3] for x in shapes)] != [*(x[0] for x in shapes), 1]:
            raise ValueError(
                f"cores have the shapes {shapes}; give at least two of shape (left, n, n, right), "
                "with equal ranks at each bond and 1 at both ends"
            )
        self._count = len(given)
        for k, core in enumerate(given):
            checks.check_finite(core, f"cores[{k}]")
            checks.register(self, f"core_{k}", core)

    @property
    def cores(self) -> list[Tensor]:
        return [getattr(self, f"core_{k}") for k in range(self._count)]

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return OperatorTrain(self.cores)(t, A)

    def _lower_to_terms(self, modes: int) -> list[Term]:
        if modes != self._count:
            raise ValueError(f"field: TrainOperator has {self._count} cores, but the state has {modes} modes")
        if modes > 2:
            return [Term(rule=OperatorTrain(self.cores))]
        first, second = self.cores
        return [Term({0: Dense(a), 1: Dense(b)}) for a, b in zip(first[0].unbind(-1), second[..., 0], strict=True)]
