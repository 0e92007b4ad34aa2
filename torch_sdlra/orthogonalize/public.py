"""`orthogonalize`, the basis update on its own."""

from typing import Any

import torch
from torch import Tensor

from ..backends import tall
from ..backends.buffers import needs_grad
from ..backends.rows import Rows
from ..sketches import Sketch, default_sketch
from ..support import checks
from ..support.control.modes import full_precision
from ..support.errors import Breakdown
from .cholqr import traceable_rcholqr
from .factorize import METHODS, SKETCHED, Factors, factorize
from .gradient import with_qr_gradient


def orthogonalize(
    K: Any,
    sketch: Sketch | None = None,
    method: str = "auto",
    out: Tensor | None = None,
    *,
    update_dtype: torch.dtype | None = None,
    rows: Rows | None = None,
) -> tuple[Tensor, Tensor]:
    """Factor a tall block as K = P R. With a sketch Θ, ΘP is orthonormal, and without one P is.

    Null directions of K are replaced by fixed ones, so P always has full rank. The default method costs two passes over
    K, and m r² flops.

    Inside `torch.compile`, ``"rcholqr"`` with a sketch and no ``out`` is one graph. It then cannot look at values, so
    null directions are left as they come, and not replaced.

    Args:
        K: a block ``(..., m, r)`` with r ≤ m.
        sketch: a `Sketch` for m rows, or None.
        method: ``"auto"``, ``"rcholqr"``, ``"rgs"``, ``"householder"``, ``"cholqr2"``, ``"tsqr"``, ``"cgs"`` or
            ``"mgs"``. ``"auto"`` is rCholQR if there is a sketch. It verifies that cond(P) < 100, and otherwise
            recovers with a second pass or an unsketched algorithm. A named method is not verified.
        out: a tensor like K that receives P.
        update_dtype: a lower precision for the long updates of ``"rgs"``.
        rows: describes a block that is shared among processes; by default the sketch's.

    Returns:
        P ``(..., m, r)``, and the upper triangular R ``(..., r, r)``.

    Examples:
        >>> K = torch.randn(1000, 5)
        >>> P, R = sd.orthogonalize(K)
        >>> torch.allclose(P @ R, K, atol=1e-4)
        True
    """
    if torch.compiler.is_dynamo_compiling() and method == "rcholqr" and sketch is not None and out is None:
        return traceable_rcholqr(K, sketch)
    block = checks.as_matrix(K, "K")
    checks.choice(method, "method", METHODS)
    if sketch is not None and not isinstance(sketch, Sketch):
        raise TypeError(f"sketch must be a Sketch or None, not {sketch!r}; try default_sketch(dim, rank)")
    rows = rows or (sketch.rows if sketch is not None and sketch.rows.distributed else Rows.whole(block.shape[-2]))
    sketch = _usable_sketch(block, rows, sketch, method)
    if update_dtype is not None and (method != "rgs" or not update_dtype.to_real().is_floating_point):
        raise ValueError("update_dtype must be a floating-point dtype, and needs method='rgs'")
    if out is not None:
        _check_out(out, block)
        if not out.is_inference():  # Autograd does not see what the kernels write.
            torch.autograd.graph.increment_version(out)
        if out.untyped_storage().data_ptr() == block.untyped_storage().data_ptr():
            block = block.clone()  # Recovery starts again from K.
    with full_precision(block.dtype):
        try:
            options: Any = {"is_triangular": True, "columnwise": True, "update_dtype": update_dtype}
            target = out if out is not None and out.is_contiguous() else None
            factors = factorize(block, rows, sketch, method, verifies=method == "auto", out=target, **options)
        except Breakdown as failure:
            checks.check_finite(block, "K")
            raise ValueError(f"K cannot be orthogonalized: {failure.cause}. {failure.cure}") from None
        factors = _triangular(factors)
        if needs_grad(block):
            return with_qr_gradient(block, factors, sketch)
    if out is not None and factors.basis is not out:
        return out.copy_(factors.basis), factors.coefficients
    return factors.basis, factors.coefficients


def _usable_sketch(block: Tensor, rows: Rows, sketch: Sketch | None, method: str) -> Sketch | None:
    width = block.shape[-1]
    if width > rows.total:
        raise ValueError(f"K has {width} columns but only {rows.total} rows; pass a tall block")
    if method != "auto" and method not in SKETCHED:
        return None
    if sketch is None:
        return default_sketch(rows.total, width, 0, block.dtype, block.device, rows) if method in SKETCHED else None
    sketch.check(block, "K")
    if sketch.size < width:
        raise ValueError(f"sketch has size {sketch.size}, below the {width} columns of K; use size ≥ {2 * width}")
    return sketch


def _check_out(out: Any, block: Tensor) -> None:
    if not isinstance(out, Tensor) or (out.shape, out.dtype, out.device) != (block.shape, block.dtype, block.device):
        raise ValueError("out must be a tensor with the shape, dtype and device of K; use torch.empty_like(K)")
    if needs_grad(block, out):
        raise ValueError("out cannot be used while a gradient is recorded; leave it out, or use torch.no_grad()")


def _triangular(factors: Factors) -> Factors:
    if factors.padding is None:
        return factors
    rotation, upper = torch.linalg.qr(factors.coefficients)
    return Factors(tall.times(factors.basis, rotation), upper, None, rotation.mH @ factors.padding)
