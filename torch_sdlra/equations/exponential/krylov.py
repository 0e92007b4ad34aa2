"""The flow of a whole linear equation by Arnoldi's method, after Saad (1992) and Al-Mohy and Higham (2011)."""

import math

import torch
from torch import Tensor

from ...backends import tall
from ...backends.buffers import needs_grad
from ...backends.rows import Rows
from ...support.autodiff.first_order import has_tangent
from ...support.checks import default_rtol
from ..linear.gmres import KrylovBasis
from ..local import LocalEquation
from .flows import Flow
from .series import LinearProblem, series_flow

# A block with few entries gets a complete basis, in which no stiffness matters.
_MOST_VECTORS, _FEW_ENTRIES, _MOST_ENTRIES = 64, 300, 2**27
_MOST_RESTARTS, _SERIES_PIECES, _TRAINED_PIECES = 100, 2, 256


class TooStiff(Exception):
    """A polynomial in the operator would need too high a degree."""


class WholeFlow(Flow):
    """The flow of ``linear`` as it is at the time ``t``, with no splitting: by its series, or else by Arnoldi's method.

    With ``quick``, only the series is tried. Its methods raise `TooStiff`.
    """

    def __init__(self, linear: LocalEquation, t: float, h: float, rows: Rows, quick: bool = False) -> None:
        self.linear, self.t, self.h, self.rows, self.quick = linear, t, h, rows, quick

    def enter(self, block: Tensor) -> Tensor:
        return block

    def leave(self, block: Tensor) -> Tensor:
        return block

    def accumulate(self, total: Tensor | None, order: int, block: Tensor) -> Tensor:
        if order == 0:
            return self.solve(block)
        value = self.solve(torch.zeros_like(block), *((block, None) if order == 1 else (None, block / self.h)))
        return value if total is None else total + value

    def euler(self, block: Tensor, slope: Tensor) -> Tensor:
        return self.solve(block, slope)

    def solve(self, block: Tensor, source: Tensor | None = None, ramp: Tensor | None = None) -> Tensor:
        problem = LinearProblem(lambda z: self.linear(self.t, z), self.rows, source, ramp)
        result = series_flow(problem, block, self.h, _SERIES_PIECES)
        if result is None and not self.quick:
            slope = problem.operator(block)
            # Arnoldi's basis has no usable derivative where the method converges at once.
            if needs_grad(slope, source, ramp) or has_tangent(slope):
                result = series_flow(problem, block, self.h, _TRAINED_PIECES)
            else:
                result = krylov_flow(problem, block, float(self.h))
        if result is None:
            raise TooStiff
        return result


def krylov_flow(problem: LinearProblem, block: Tensor, h: float) -> Tensor | None:
    """The state after a time ``h``, in as many restarts as the error estimate asks for. None if they are too many."""
    rows, entries, tolerance = problem.rows, problem.rows.total * block.shape[-1], default_rtol(block.dtype)
    most = entries + 2 if entries <= _FEW_ENTRIES else max(12, min(_MOST_VECTORS, _MOST_ENTRIES // entries))
    left = 1.0
    for restart in range(_MOST_RESTARTS):
        block, share = _KrylovFlow(problem.after((1 - left) * h), block, h, most).advance(left, tolerance)
        if share == left:
            return block
        left -= share
        if not share or (restart > 2 and left > 4 * _MOST_RESTARTS * share) or not tall.lengths(block, rows).all():
            break
    return None


class _KrylovFlow:
    """A Krylov basis of h·L. Two more entries of each vector, which stand for t/h and 1, carry the forcing."""

    def __init__(self, problem: LinearProblem, block: Tensor, h: float, most: int) -> None:
        self.problem, self.shape, self.h, self.most = problem, block.shape, h, most
        given = {0: (problem.ramp, h * h), 1: (problem.source, h)}
        forcing = {k: x * factor for k, (x, factor) in given.items() if x is not None}
        lengths = [tall.safe_norms(x, problem.rows) for x in forcing.values()]
        scale = sum(lengths, tall.safe_norms(block, problem.rows)).to(block.dtype.to_real())
        self.scale = scale[..., None, None].clamp_min(torch.finfo(block.dtype).tiny)
        self.forcing = {k: x / self.scale for k, x in forcing.items()}
        start = torch.nn.functional.pad((block / self.scale).flatten(-2), (0, 2))
        start[..., -1] = float(bool(forcing))
        self.basis = KrylovBasis(start[..., None], most, problem.rows)

    def _apply(self, vector: Tensor) -> Tensor:
        image = self.h * self.problem.operator(vector[..., :-2, :].reshape(self.shape).contiguous())
        for place, x in self.forcing.items():
            image = image + x * vector[..., place - 2, None, :]
        return torch.cat([image.flatten(-2)[..., None], vector[..., -1:, :], torch.zeros_like(vector[..., -1:, :])], -2)

    def advance(self, wanted: float, tolerance: float) -> tuple[Tensor, float]:
        """The state after the ``wanted`` share of h, or after the largest share that the full basis allows."""
        check, basis = 8, self.basis
        wide = torch.complex128 if basis.vectors.is_complex() else torch.float64
        for count in range(1, self.most + 1):
            ended = not basis.extend(self._apply) or count == self.most
            if count < check and not ended:
                continue
            check, share = math.ceil(1.4 * count), wanted
            small = torch.nn.functional.pad(basis.hessenberg.to(wide), (0, 1))
            if not small.isfinite().all():
                break
            # With the slowest rate taken out, the last entry of the flow is the error relative to the result.
            slowest = torch.linalg.eigvals(small[..., :count, :count]).real.amax(-1, keepdim=True)
            small.diagonal(dim1=-2, dim2=-1)[..., :count] -= slowest
            for _ in range(60 if ended else 1):
                flow = torch.linalg.matrix_exp(share * small)[..., 0]
                if (flow[..., -1].abs() <= tolerance * max(share, 0.01)).all():
                    weights = (flow[..., :count] * (share * slowest).exp() * basis.length).to(basis.vectors.dtype)
                    return basis.combine(weights)[..., :-2, 0].reshape(self.shape) * self.scale, share
                share *= 0.7
            if ended:
                break
        return basis.vectors[..., 0, :-2].reshape(self.shape), 0.0
