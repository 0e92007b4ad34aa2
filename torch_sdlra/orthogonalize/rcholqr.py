"""Randomized Cholesky QR."""

import torch
from torch import Tensor

from ..blocks.tall import divide
from ..sketches import Sketch
from .triangular import Pending


def rcholqr(block: Tensor, sketch: Sketch) -> Pending:
    """R from the QR of ΘK, and P = K R⁻¹. Two passes over K and one reduction.

    P is well conditioned up to cond(K) ≈ 1/ε, but ΘP is orthonormal only to about ε·cond(K).
    """
    sketched, squares = sketch.embed_measuring(block)
    upper = torch.linalg.qr(sketched, mode="r").R
    return Pending(upper, lambda out: divide(block, upper, out), squares)
