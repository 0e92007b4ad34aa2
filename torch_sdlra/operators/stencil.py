"""A periodic finite-difference stencil."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ..backends import tall
from ..backends.pieces import Primitive, Shift
from ..backends.placement import cast, complex_on_real
from ..backends.rows import Rows
from ..support import checks
from ..support.autodiff.first_order import has_derivative
from .adjoint import adjoint_of
from .base import Action, Operator, Symbol
from .differences import find_weights, with_walls
from .sparse import Sparse

# Up to this size, one small matrix product takes less time than a pass for each weight.
_MATRIX_SIZE = 128
_BIASES: dict[Any, Any] = {"backward": -1, "centred": 0, "centered": 0, None: 0, "forward": 1}


class Stencil(Operator):
    """A periodic finite-difference stencil: (A x)[i] = Σ weights[k] · x[(i + k) mod size].

    A product costs two flops for each weight and entry. Across processes it exchanges halos.

    Args:
        size: the number of grid points.
        weights: a dict from offsets to numbers, or an odd number of them around the centre. Constant ones suit a state
            of any dtype and device, and an `nn.Parameter` is trained.

    Examples:
        >>> sd.Stencil.derivative(4, length=4, order=2)(torch.tensor([0.0, 1.0, 0.0, 0.0]))
        tensor([ 1., -2.,  1.,  0.])
    """

    _defined_by_tensors = True
    offsets: Tensor

    def __init__(self, size: int, weights: Any) -> None:
        super().__init__(size)
        self._hold(weights)
        if self.reach > self.size:
            raise ValueError(f"weights reach {self.reach} rows, beyond the size {self.size}; use a larger grid")

    def _hold(self, weights: Any) -> None:
        values = checks.as_data(list(weights.values()) if isinstance(weights, Mapping) else weights, "weights")
        if values.ndim != 1 or not (isinstance(weights, Mapping) or len(values) % 2):
            raise ValueError("weights has an even length and so no centre; pass a dict of offset: weight")
        given = weights if isinstance(weights, Mapping) else range(-(len(values) // 2), len(values) // 2 + 1)
        offsets = [checks.integer(offset, "an offset", -self.size) for offset in given]
        self.register_buffer("offsets", torch.tensor(offsets, dtype=torch.int64, device=values.device))
        self._hold_constants("weights", values)
        if not checks.has_values(self.offsets):  # On the meta device the given numbers are all that there is.
            self._given = dict(zip(offsets, weights.values() if isinstance(weights, Mapping) else weights, strict=True))

    @property
    def _taps(self) -> dict[int, Any]:
        """The weights by offset: tensors while they are trained, and else the numbers that are not zero."""
        if not checks.has_values(self.offsets):
            return vars(self).get("_given", {})
        offsets = self.cache.get("offsets", [self.offsets], self.offsets.tolist)
        weights = self._list_constants("weights")
        return {k: weight for k, weight in zip(offsets, weights, strict=True) if isinstance(weight, Tensor) or weight}

    @property
    def reach(self) -> int:
        return max([1, *map(abs, self._taps)])

    @classmethod
    def derivative(
        cls,
        size: int,
        length: float,
        order: int = 1,
        *,
        boundary: str = "periodic",
        bias: str | int = 0,
        accuracy: int | None = None,
    ) -> Any:
        """A finite difference, for ``size`` points on an interval of this ``length``.

        Args:
            order: 1 or 2, the order of the derivative.
            boundary: ``"periodic"``, for the points k·h with h = length / size; ``"dirichlet"``, for zero at walls one
                point beyond the ends, with h = length / (size + 1); or ``"neumann"``, for no slope at walls half a
                point beyond the ends, with h = length / size. With walls the result is a `Sparse` operator.
            bias: 0 or ``"centred"``; −1 or ``"backward"``, the upwind difference for a positive speed; or 1 or
                ``"forward"``, that for a negative one.
            accuracy: the order of the error: 2 (the default), 4 or 6 if it is centred, and 1 (the default), 3 or 5 if
                it is upwind. Beyond a wall, the values are those of the polynomial that meets its condition,
                which an upwind difference leaves out where the flow leaves.
        """
        boundary = checks.choice(boundary, "boundary", ("periodic", "dirichlet", "neumann"))
        h = checks.positive(length, "length") / (checks.integer(size, "size") + (boundary == "dirichlet"))
        if order not in (1, 2):
            raise ValueError(f"order is {order!r}; use 1 or 2, or give the weights yourself")
        side = _BIASES.get(bias, bias) if isinstance(bias, str) or bias is None else bias
        if side not in (-1, 0, 1) or (side and order == 2):
            raise ValueError(f"bias is {bias!r}; use 'centred', or for order 1 also 'backward' (−1) or 'forward' (1)")
        known = (1, 3, 5) if side else (2, 4, 6)
        if (accuracy := known[0] if accuracy is None else accuracy) not in known:
            raise ValueError(f"accuracy is {accuracy!r}; with this bias use one of {known}")
        if accuracy > 2 and size <= accuracy + 1:
            raise ValueError(f"size is {size}, too few points for accuracy={accuracy}; use at least {accuracy + 2}")
        weights = [x / h**order for x in find_weights(order, accuracy, int(side))]
        if boundary == "periodic":
            return cls(size, weights)
        walled = Sparse(with_walls(weights, size, boundary, accuracy, int(side)))
        walled.any_precision = True
        return walled

    def action(self, like: Tensor) -> Action:
        taps = self._fitted(like)
        if self.size > _MATRIX_SIZE or not checks.has_values(like):
            return partial(_shift_and_add, taps, Rows.whole(self.size))
        return partial(tall.left_times, _shift_and_add(taps, Rows.whole(self.size), tall.identity(self.size, like)))

    def _fitted(self, like: Tensor) -> dict[int, Any]:
        taps = self._taps
        if not like.is_complex() and any(isinstance(weight, complex) for weight in taps.values()):
            raise complex_on_real()
        return {k: cast(weight, like) if isinstance(weight, Tensor) else weight for k, weight in taps.items()}

    def bind(self, like: Tensor, rows: Rows) -> Action:
        if rows.distributed and self.reach <= min(rows.counts):
            return partial(_shift_and_add, self._fitted(like), rows)
        if rows.distributed or not checks.has_values(like):
            return super().bind(like, rows)
        return self.derived((like.dtype, like.device), lambda: self.action(like))

    def _as_primitives(self, like: Tensor, rows: Rows) -> list[Primitive] | None:
        if rows.distributed and (self.reach >= min(rows.counts) or not self._taps):
            return None
        length, shared = (rows.count, rows) if rows.distributed else (self.size, None)
        return [Shift(weight, offset, length, rows=shared) for offset, weight in self._taps.items()]

    def __mul__(self, weight: complex) -> Operator:
        is_constant = "weights" in self._built and not has_derivative(self._constants("weights"))
        if is_constant and isinstance(weight, int | float | complex):
            scaled = (weight * self._constants("weights")).tolist()
            return Stencil(self.size, dict(zip(self.offsets.tolist(), scaled, strict=True)))
        return super().__mul__(weight)

    __rmul__ = __mul__

    adjoint = adjoint_of

    def _copy_adjoint(self) -> Operator:
        return Stencil(self.size, self._mirrored())

    def _mirrored(self) -> dict[int, Any]:
        return {-k: x.conj() if isinstance(x, Tensor) else x.conjugate() for k, x in self._taps.items()}

    @property
    def hermitian(self) -> bool:
        is_constant = not has_derivative(self._constants("weights"))
        return is_constant and self.derived("hermitian", lambda: self._taps == self._mirrored())

    def symbol(self) -> Symbol:
        device, taps = self.offsets.device, self._taps
        angle = torch.fft.fftfreq(self.size, dtype=torch.float64, device=device) * (2 * math.pi)
        if any(isinstance(weight, Tensor) for weight in taps.values()):
            total = self._constants("weights").to(torch.complex128).sum()
        else:
            weights = np.array(list(taps.values()), dtype=complex)
            total = angle.new_tensor(complex(math.fsum(weights.real), math.fsum(weights.imag)), dtype=torch.complex128)
        values = total.expand(self.size).clone()
        for k in {abs(offset) for offset in taps} - {0}:
            ahead, behind = taps.get(k, 0), taps.get(-k, 0)
            # cos θ − 1 in this form does not cancel, which on a fine grid would ruin the slow modes.
            values += -2 * (ahead + behind) * (k * angle / 2).sin() ** 2 + 1j * (ahead - behind) * (k * angle).sin()
        return Symbol((self.size,), values)

    @torch.no_grad()
    def sparse(self) -> scipy.sparse.sparray:
        index, matrix = np.arange(self.size), scipy.sparse.csr_array((self.size, self.size))
        for offset, weight in self._taps.items():
            entries = np.full(self.size, weight), (index, (index + offset) % self.size)
            matrix = matrix + scipy.sparse.csr_array(entries, matrix.shape)
        return matrix

    @torch.no_grad()
    def extra_repr(self) -> str:
        return f"size={self.size}, weights={self._taps}"


def _shift_and_add(taps: dict[int, Any], rows: Rows, block: Tensor) -> Tensor:
    def add(target: Tensor, source: Tensor, weight: Any) -> None:
        target.add_(source * weight) if isinstance(weight, Tensor) else target.add_(source, alpha=weight)

    before, after = rows.halos(block, max([1, *map(abs, taps)]))
    total, count = tall.scaled(block, taps.get(0, 0)), block.shape[-2]
    for offset, weight in taps.items():
        if offset > 0:
            add(total[..., : count - offset, :], block[..., offset:, :], weight)
            add(total[..., count - offset :, :], after[..., :offset, :], weight)
        elif offset < 0:
            add(total[..., -offset:, :], block[..., : count + offset, :], weight)
            add(total[..., :-offset, :], before[..., offset:, :], weight)
    return total
