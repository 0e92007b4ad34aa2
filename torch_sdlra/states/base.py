"""What matrices and trees have in common."""

import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..support import checks
from ..support.errors import ConvergenceWarning, warn
from ..support.internals import register_model_output
from . import plots, slices


def as_object(value: object) -> np.ndarray:
    """An array without dimensions that holds ``value`` itself."""
    box = np.empty((), object)
    box[()] = value
    return box


class _Conversion(nn.Module):
    """Gives a parameter the shape and the dtype of ``like``. The precision follows the module's ``.to()``."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.shape, self.is_complex = like.shape, like.is_complex()
        self.register_buffer("anchor", like.real.new_empty(0), persistent=False)

    def forward(self, parameter: Tensor) -> Tensor:
        dtype: Any = self.anchor.dtype
        return parameter.to(dtype.to_complex() if self.is_complex else dtype).expand(self.shape)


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

    def expand(self: Any, *batch: int) -> Any:
        """An ensemble of copies, which an integrator runs with independent sketches."""
        return self.map(lambda part: part.expand(*batch, *part.shape[len(self.batch) :]))

    def __getitem__(self: Any, members: Any) -> Any:
        """A dense slice as in NumPy, such as ``y[3, :]``. An index of the ensemble alone gives states."""
        index = members if isinstance(members, tuple) else (members,)
        if not slices.selects_members(index, self.batch):
            return slices.take_slice(self, members)
        return self.map(lambda part: part[(*index, *[slice(None)] * (part.ndim - len(self.batch)))])

    def _limit_rank(self, rank: int) -> int:
        """``rank``, or the highest that the shape allows."""
        raise NotImplementedError

    def _at_rank(self, rank: int) -> Self:
        """The state truncated or padded to ``rank``, as far as its shape allows."""
        return self.truncate(self._limit_rank(rank))  # type: ignore[operator]

    def _at_indices(self, indices: Sequence[Tensor]) -> Self:
        """The smaller state, without weights, that has only the entries at these ``indices`` of each mode."""
        raise NotImplementedError

    def _fingerprint(self) -> Tensor:
        """A few numbers that depend on all entries, and not on the choice of factors."""
        raise NotImplementedError

    def _keep_trainable(self, name: str, given: Any) -> None:
        """Where the part ``name`` is a converted copy of the parameter ``given``, convert it at each use instead."""
        if isinstance(given, nn.Parameter) and name in self._buffers:
            held = getattr(self, name)
            delattr(self, name)
            self.register_parameter(name, given)
            parametrize.register_parametrization(self, name, _Conversion(held), unsafe=True)

    def _warn_if_inexact(self, tol: float | None) -> None:
        """Judge the ``estimated_error`` of a cross approximation, which is NaN if it has seen only zeros."""
        error = self.estimated_error or 0.0
        if math.isnan(error):
            cause = "from_function saw only entries that are zero, so it returns zero"
            warn(f"{cause}; if f has a narrow peak, build it with product or from_dense", ConvergenceWarning)
        elif tol is not None and error > 3 * tol:
            cause = f"from_function reached an estimated error of {error:.1e}, above tol={tol:g}"
            warn(f"{cause}; raise tol or the limit rank", ConvergenceWarning)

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

    def plot(self) -> Any:
        """A Matplotlib figure of a sample of the entries, and of the singular values, to ``show`` or to ``savefig``."""
        return plots.plot_state(self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """The dense array, for ``np.asarray``. It raises `TooLargeError` if that does not fit."""
        if dtype == np.object_:  # As in ``np.array(states, dtype=object)``.
            return as_object(self)
        if copy is False:
            raise ValueError("a state holds factors and no array, so copy=False is impossible; leave it out")
        return np.asarray(self.dense().numpy(force=True), dtype)  # type: ignore[operator]

    def __neg__(self) -> Self:
        return self * -1.0

    def __truediv__(self, scalar: Any) -> Self:
        if isinstance(scalar, State):
            raise TypeError("a quotient of states has no low rank; divide by a number, or use from_function")
        return self * (1 / (scalar if isinstance(scalar, numbers.Complex) else checks.as_data(scalar, "scalar")))


register_model_output(State, lambda y: y.parts())
