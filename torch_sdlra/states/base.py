"""What matrices and trees have in common."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

from torch import Tensor, nn

from ..support import checks


class State(nn.Module):
    """An array in a low-rank format. ``_format`` names its row in the table of formats."""

    _format: ClassVar[str]
    estimated_error: float | None = None
    __array_ufunc__ = None

    def parts(self) -> tuple[Tensor, ...]:
        """The tensors that make up the state, as the constructor takes them."""
        raise NotImplementedError

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """A new state with ``function`` applied to each of its `parts`."""
        raise NotImplementedError

    def __mul__(self, other: Any) -> Self:
        raise NotImplementedError

    def to(self, *arguments: Any, **keywords: Any) -> Self:
        """Convert the state in place, as for any module."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Complex modules")
            return super().to(*arguments, **keywords)

    def detach(self) -> Self:
        """The same state without a gradient."""
        return self.map(Tensor.detach)

    def conj(self) -> Self:
        """The complex conjugate."""
        return self.map(lambda part: part.conj().resolve_conj())

    def __neg__(self) -> Self:
        return self * -1.0

    def __truediv__(self, scalar: Any) -> Self:
        if isinstance(scalar, State):
            raise TypeError("a quotient of states has no low rank; divide by a number, or use from_function")
        return self * (1 / (scalar if isinstance(scalar, numbers.Complex) else checks.as_data(scalar, "scalar")))
