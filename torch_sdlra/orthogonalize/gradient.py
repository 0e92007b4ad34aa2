"""First derivatives of K = P R that stay finite when K is rank-deficient.

The factors are computed without autograd. Their derivative is then attached by hand.
"""

from typing import Any

import torch
from torch import Tensor

from ..backends import tall
from ..sketches import Sketch
from ..support import linalg
from ..support.autodiff.first_order import VisibleFunction, final_gradient, zero_with_gradient
from .factorize import Factors

_YIELDED = 1e-3


def weakest_differentiable(dtype: torch.dtype) -> float:
    """The relative size σ of the weakest direction of a basis that has a derivative.

    Rounding in its adjoint is amplified by 1/σ. Yet it may carry the whole gradient of a parameter that is small.
    """
    return 1e-11 if dtype.to_real() == torch.float64 else 2e-6


def _preimage(factors: Factors, yielding: int = 0) -> Tensor:
    """T with dP = dK·T. Padding is held fixed, and so is a direction too weak to have a derivative."""
    left, values, right = linalg.svd(factors.coefficients, full_matrices=False)
    # The rounding that reaches yielding columns is amplified once more where they were made.
    floor = torch.finfo(values.dtype).eps ** 0.5 if yielding else weakest_differentiable(values.dtype)
    strong = values > values[..., :1] * floor
    inverse = right.mH * torch.where(strong, 1 / values, 0)[..., None, :]
    if yielding:  # Of all preimages, take the one that draws least on the first columns.
        weights = 1 - (1 - _YIELDED) * (torch.arange(right.shape[-1], device=right.device) < yielding).to(values.dtype)
        kept = right * strong[..., None]
        gram = (kept * weights) @ kept.mH + torch.diag_embed(~strong).to(kept.dtype)
        inverse = (kept * weights).mH @ linalg.solve(gram, kept @ inverse)
    if factors.padding is None:
        return inverse @ left.mH
    isometry = torch.where((factors.padding != 0).any(-2, keepdim=True), factors.padding, left)
    return linalg.solve(isometry, inverse, left=False)


def with_subspace_gradient(block: Tensor, factors: Factors, yielding: int = 0) -> tuple[Tensor, Tensor]:
    """P and R in the gauge PᴴdP = 0: exact for any result that depends only on P·R and on the span of P.

    A direction that lies both in the first ``yielding`` columns and in the others turns with the others.
    """
    assert factors.gram is not None
    inverse_gram = factors.gram.inverse
    inverse_gram = torch.linalg.inv_ex(factors.gram.matrix).inverse if inverse_gram is None else inverse_gram
    return _SubspaceFactors.run(block, factors.basis, factors.coefficients, inverse_gram, _preimage(factors, yielding))


class _SubspaceFactors(VisibleFunction):
    """dR = G⁻¹ Pᴴ dK and dP = (dK − P dR) T, for the Gram matrix G and the `_preimage` T."""

    generate_vmap_rule = True

    @staticmethod
    def forward(block: Tensor, basis: Tensor, coefficients: Tensor, *smalls: Tensor) -> tuple[Tensor, Tensor]:
        return basis.detach(), coefficients.detach()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        context.save_for_backward(output[0], *inputs[3:])
        context.save_for_forward(inputs[1], *inputs[3:])

    @staticmethod
    def jvp(context: Any, change: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
        basis, inverse_gram, preimage = context.saved_tensors
        inside = inverse_gram @ tall.inner(basis, change)
        return (change - basis @ inside) @ preimage, inside

    @staticmethod
    def backward(context: Any, of_basis: Tensor, of_coefficients: Tensor) -> tuple[Tensor | None, ...]:
        basis, inverse_gram, preimage = context.saved_tensors
        with torch.no_grad():
            # One projection leaves rounding within the span of P. The preimage amplifies that by 1/σ, and so does the
            # preimage of each earlier step. After two projections, all rounding lies outside the span.
            outside = tall.private(of_basis.contiguous())
            for _ in range(2):
                outside = tall.add_times(outside, basis, -inverse_gram @ tall.inner(basis, outside))
            gradient = tall.add_times(tall.times(outside, preimage.mH), basis, inverse_gram @ of_coefficients)
        return final_gradient(gradient, basis, of_basis, of_coefficients), None, None, None, None


def with_qr_gradient(block: Tensor, factors: Factors, sketch: Sketch | None) -> tuple[Tensor, Tensor]:
    """P and R in the gauge of the QR factorization: R stays triangular and ΘP orthonormal."""
    basis, upper = factors.basis, factors.coefficients
    change, preimage = zero_with_gradient(block), _preimage(factors)
    test, trial = (basis, change) if sketch is None else (sketch.embed(basis), sketch.embed(change))
    inside = linalg.solve(tall.inner(test, test), tall.inner(test, trial))
    relative = inside @ preimage
    lower = relative.tril(-1) + torch.diag_embed(relative.diagonal(dim1=-2, dim2=-1)) / 2
    rotation = lower - lower.mH
    moved = (change - basis @ inside) @ preimage + basis @ rotation
    return basis + moved, upper + inside - rotation @ upper
