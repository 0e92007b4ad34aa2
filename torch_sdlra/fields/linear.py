"""Products of operators, each along one mode of the state."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ..operators import Axis, Operator
from ..operators.base import Chain, Combination
from ..support import checks
from .base import Composition, Field, as_field, check_size, name_of
from .terms import Term, apply_operators, as_mode_operator


class Linear(Field):
    """X ↦ A X Bᵀ, with None for the identity.

    A and B are operators, dense or sparse matrices, SciPy `LinearOperator`s, vectors that stand for diagonals, or
    functions from t to one of those. ``Linear(A, B) @ field`` is X ↦ A · field(X) · Bᵀ, and ``field @ Linear(A, B)``
    is X ↦ field(A X Bᵀ).

    On a tree the first modes are the rows and the last ones the columns. With more than two modes, A and B must be
    `Axis` operators on the grids of those modes, or sums and products of them.

    A substep costs one product of each operator with r columns, and O((m + n) r²).

    Args:
        A: an m × m operator for the rows of X.
        B: an n × n operator for the columns of X.

    Examples:
        >>> sd.Linear(None, torch.tensor([10.0, 100.0]))(0.0, torch.tensor([[1.0, 2.0]]))
        tensor([[ 10., 200.]])
    """

    _is_operator_product = True

    def __init__(self, A: Any = None, B: Any = None) -> None:
        super().__init__()
        self.A, self.B = A, B

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, as_mode_operator(value, name) if name in ("A", "B") and value is not None else value)

    @property
    def sides(self) -> tuple[Any, Any]:
        return self._modules.get("A"), self._modules.get("B")

    def _formula(self, x: str) -> str:
        left, right = self.sides
        return "·".join([*([name_of(left)] if left else []), x, *([f"{name_of(right)}ᵀ"] if right else [])])

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return apply_operators(self._lower_to_terms(2)[0].before, t, A, 2)

    def _lower_to_terms(self, modes: int) -> list[Term]:
        if modes == 2:
            return [Term({mode: x for mode, x in enumerate(self.sides) if x is not None})]
        rows, columns = (_along_axes(x, side, modes) for side, x in enumerate(self.sides))
        return [Term(after=row.before, weight=row.weight).around(column) for row in rows for column in columns]

    def check(self, shape: tuple[int, int]) -> None:
        for side, operator in enumerate(self.sides):
            if isinstance(operator, Operator):
                check_size(f"Linear's {'AB'[side]}", operator.size, shape, side)

    def _check_grids(self, lengths: tuple[int, ...]) -> None:
        """Raise ValueError unless each `Axis` has the grid of the first or the last modes of a tree."""
        for side, operator in enumerate(self.sides):
            for grid in (x.grid for x in (operator.modules() if operator else ()) if isinstance(x, Axis)):
                if grid != (lengths[-len(grid) :] if side else lengths[: len(grid)]):
                    raise ValueError(
                        f"field: Linear's {'AB'[side]} has the grid {grid}, unlike the {('first', 'last')[side]} modes "
                        f"of {lengths}; give each axis a mode, or use Kronecker"
                    )

    def __matmul__(self, inner: Any) -> Field:
        if isinstance(inner, Linear) and not any(x._lower_to_terms(2)[0].varying for x in (self, inner)):
            pairs = zip(self.sides, inner.sides, strict=True)
            return Linear(*(b if a is None else a if b is None else a @ b for a, b in pairs))
        return Composition(self, as_field(inner))


def _along_axes(operator: Any, side: int, modes: int) -> list[Term]:
    """An operator on the rows or the columns of a tree, as a sum of products along its modes."""
    if operator is None:
        return [Term()]
    if type(operator) is Axis and len(operator.grid) < modes:
        return [Term({side * (modes - len(operator.grid)) + operator.axis: operator.operator})]
    if type(operator) is Combination:
        pairs = zip(operator._numbers, operator.parts, strict=True)
        return [Term(weight=weight).around(x) for weight, part in pairs for x in _along_axes(part, side, modes)]
    if type(operator) is Chain:
        terms = [Term()]
        for part in operator.parts:
            inner = _along_axes(part, side, modes)
            terms = [Term(after=x.before, weight=x.weight).around(y) for x in terms for y in inner]
        return terms
    cause = f"field: Linear acts on two modes, but the state has {modes}"
    raise ValueError(f"{cause}; use Kronecker, or make its operators with Axis")


class Kronecker(Field):
    """Applies an operator along each named mode of a tensor: ``Kronecker({0: A, 2: B})`` is A ⊗ I ⊗ B ⊗ I ….

    The operators are those that `Linear` takes, and on a matrix ``Kronecker({0: A, 1: B})`` is ``Linear(A, B)``.
    ``Hadamard(M) @ Kronecker(…)`` and ``Kronecker(…) @ Hadamard(M)``
    stay in the format.

    On a train, a sweep costs O(n r³) for each mode and for each term that crosses it.

    Args:
        operators: for each mode, counted from 0, a square operator of that mode's length.

    Examples:
        >>> sd.Kronecker({2: torch.tensor([1.0, 3.0])})(0.0, torch.ones(1, 1, 2))
        tensor([[[1., 3.]]])
    """

    _is_operator_product = True

    def __init__(self, operators: Mapping[int, Any]) -> None:
        super().__init__()
        if not isinstance(operators, Mapping):
            raise TypeError(f"operators must be a dict from modes to operators, not {type(operators).__name__}")
        given = {checks.integer(k, "each mode of operators", least=0): x for k, x in operators.items() if x is not None}
        self.operators = nn.ModuleDict({str(k): as_mode_operator(x, f"operators[{k}]") for k, x in given.items()})

    def _formula(self, x: str) -> str:
        return "·".join([*(f"{name_of(operator)}[{mode}]" for mode, operator in self.operators.items()), x])

    def forward(self, t: Any, A: Tensor) -> Tensor:
        return apply_operators(self._lower_to_terms(A.ndim)[0].before, t, A, A.ndim)

    def _lower_to_terms(self, modes: int) -> list[Term]:
        operators: dict[int, Any] = {int(mode): x for mode, x in self.operators.items()}
        if (last := max(operators, default=0)) >= modes:
            raise ValueError(f"field: Kronecker names mode {last}, but the state has modes 0 to {modes - 1}")
        return [Term(operators)]

    def __matmul__(self, inner: Any) -> Field:
        return Composition(self, as_field(inner))
