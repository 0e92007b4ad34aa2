"""A product of operators, each along one mode of a tensor."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ...operators import Operator
from ...support import checks
from ..base import Field, as_field
from ..linear import Varying, as_side


class Kronecker(Field):
    """Applies an operator along each named mode of a tensor: ``Kronecker({0: A, 2: B})`` is A ⊗ I ⊗ B ⊗ I ….

    The operators are those that `Linear` takes. ``Hadamard(M) @ Kronecker(…)`` and ``Kronecker(…) @ Hadamard(M)``
    stay in the format.
    """

    def __init__(self, operators: Mapping[int, Any]) -> None:
        super().__init__()
        if not isinstance(operators, Mapping):
            raise TypeError(f"operators must be a dict from modes to operators, not {type(operators).__name__}")
        self.operators = nn.ModuleDict(
            {
                str(checks.integer(mode, "each mode of operators", least=0)): as_side(value, f"operators[{mode}]")
                for mode, value in operators.items()
                if value is not None
            }
        )

    @property
    def varying(self) -> bool:
        return any(isinstance(x, Varying) for x in self.operators.values())

    def at(self, t: Any, shape: Any) -> dict[int, Operator]:
        """The operator of each mode at ``t``, for a tensor of ``shape``."""
        found: dict[int, Any] = {int(k): x(t) if isinstance(x, Varying) else x for k, x in self.operators.items()}
        for mode, operator in found.items():
            if mode >= len(shape):
                raise ValueError(f"field: Kronecker names mode {mode}, but the state has modes 0 to {len(shape) - 1}")
            if operator.size != shape[mode] or operator.batch:
                raise ValueError(
                    f"field: Kronecker's operator on mode {mode} has size {(*operator.batch, operator.size)}, but the "
                    f"mode has length {shape[mode]}; build both on the same grid, with no batch dimensions"
                )
        return found

    def forward(self, t: Any, A: Tensor) -> Tensor:
        for mode, operator in self.at(t, A.shape).items():
            moved = A.movedim(mode, 0)
            A = operator(moved.reshape(len(moved), -1)).reshape(moved.shape).movedim(0, mode)
        return A

    def check(self, shape: tuple[int, int]) -> None:
        raise ValueError("field: Kronecker acts on a TensorTrain, Tucker or TreeTensor; on a LowRank use Linear(A, B)")

    def __matmul__(self, inner: Any) -> Field:
        return Sequential(self, as_field(inner))

    def before(self, outer: Field) -> Field:
        return Sequential(outer, self)


class Sequential(Field):
    """X ↦ outer(inner(X)), on a tensor."""

    def __init__(self, outer: Field, inner: Field) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return self.outer(t, self.inner(t, A))
