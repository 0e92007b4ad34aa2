"""Decompositions, mostly of small matrices, that do not fail on finite data.

PyTorch calls LAPACK's divide-and-conquer routines, which now and then do not converge, most often at clusters of tiny
singular values. The slower QR iteration then takes over.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from .control.reads import read
from .errors import Breakdown, TooLargeError
from .internals import is_traced

Array = np.ndarray
_MOST_SERIAL = 40  # Above it, NumPy's BLAS starts threads of its own, which compete with PyTorch's.


def _each(function: Callable[[Array], Sequence[Array]], matrix: Tensor) -> list[Tensor]:
    finite = torch.isfinite(matrix).all(-1).all(-1)
    if not finite.all():
        raise Breakdown.non_finite(~finite)
    try:
        results = [function(x) for x in matrix.numpy(force=True).reshape(-1, *matrix.shape[-2:])]
    except np.linalg.LinAlgError as error:
        raise Breakdown(f"a small decomposition failed ({error})", "Use float64, another seed or another dt.") from None
    stacks = (np.stack(parts).reshape((*matrix.shape[:-2], *parts[0].shape)) for parts in zip(*results, strict=True))
    return [torch.from_numpy(stack).to(matrix.device) for stack in stacks]


def _is_small(matrix: Tensor) -> bool:
    """Whether NumPy is the faster. PyTorch's LAPACK starts threads even for a small matrix, and they then spin."""
    return matrix.is_cpu and type(matrix) is Tensor and max(matrix.shape[-2:]) <= _MOST_SERIAL and not is_traced()


def svd(matrix: Tensor, full_matrices: bool = True) -> Sequence[Tensor]:
    """U, the singular values and Vᴴ of a detached matrix."""
    try:
        if _is_small(matrix) and np.isfinite(array := matrix.numpy(force=True)).all():
            return tuple(map(torch.from_numpy, np.linalg.svd(array, full_matrices)))
        return torch.linalg.svd(matrix, full_matrices)
    except (torch.linalg.LinAlgError, np.linalg.LinAlgError):
        return _each(lambda x: scipy.linalg.svd(x, full_matrices, lapack_driver="gesvd"), matrix)


def svdvals(matrix: Tensor) -> Tensor:
    """The singular values, with their derivative."""
    try:
        return torch.linalg.svdvals(matrix)
    except torch.linalg.LinAlgError:
        left, values, right = svd(matrix.detach(), full_matrices=False)
        return values + (left.mH @ (matrix - matrix.detach()) @ right.mH).diagonal(dim1=-2, dim2=-1).real


def read_singular_values(matrix: Tensor) -> list[list[float]]:
    """Those of each member of a detached batch, on the host. They are NaN for a member that is not finite."""
    count = min(matrix.shape[-2:])
    if matrix.is_cpu:
        with contextlib.suppress(torch.linalg.LinAlgError):
            return torch.linalg.svdvals(matrix).view(-1, count).tolist()
    (array,) = read(matrix)  # A GPU takes longer for so small a decomposition than the host does.
    return [singular_values(x).tolist() for x in array.reshape(-1, *array.shape[-2:])]


def eigh(matrix: Tensor) -> Sequence[Tensor]:
    try:
        return torch.linalg.eigh(matrix)
    except torch.linalg.LinAlgError:
        return _each(lambda x: scipy.linalg.eigh(x, driver="ev"), matrix)


def singular_values(matrix: Array) -> Array:
    """Of an array that was read from its device. NaN unless it is finite."""
    if not np.isfinite(matrix).all():
        return np.full((*matrix.shape[:-2], min(matrix.shape[-2:])), np.nan)
    try:
        return np.linalg.svd(matrix, compute_uv=False)
    except np.linalg.LinAlgError:
        return svdvals(torch.from_numpy(matrix)).numpy()


def eigenvalues(matrix: Array, hermitian: bool = False) -> Array:
    """Of an array that was read from its device. NaN unless it is finite."""
    if np.isfinite(matrix).all():
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.eigvalsh(matrix) if hermitian else np.linalg.eigvals(matrix)
    return np.full(matrix.shape[:-1], np.nan)


def pinv(matrix: Tensor, atol: float) -> Tensor:
    try:
        return torch.linalg.pinv(matrix, atol=atol)
    except torch.linalg.LinAlgError:
        left, values, right = svd(matrix.detach(), full_matrices=False)
        return (right.mH * torch.where(values > atol, 1 / values, 0)[..., None, :]) @ left.mH


def solve(matrix: Tensor, other: Tensor, left: bool = True) -> Tensor:
    """`torch.linalg.solve` without its check, which reads from the device."""
    return torch.linalg.solve_ex(matrix, other, left=left).result


def sparse_lu(matrix: scipy.sparse.sparray, *arguments: Any, **keywords: Any) -> Any:
    """SuperLU's factors, or None if ``matrix`` is singular. Running out of memory raises `TooLargeError`."""
    try:
        return scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix), *arguments, **keywords)
    except (RuntimeError, MemoryError, SystemError) as error:  # SuperLU reports a failed allocation in all three ways.
        if "singular" in str(error):
            return None
        raise TooLargeError(
            f"the LU factors of a sparse matrix of {matrix.shape[0]} rows do not fit in memory ({str(error).strip()}). "
            "Use a coarser grid, or a periodic operator, which needs no factors."
        ) from None


def positive_definite(matrix: scipy.sparse.sparray, eps: float) -> bool:
    """Whether a sparse matrix is Hermitian and positive definite, by the pivots of a symmetric factorization."""
    diagonal = matrix.diagonal().real
    if abs(matrix - matrix.conj().T).max() > 16 * eps * abs(matrix).max() or not (diagonal > 0).all():
        return False
    if (factors := sparse_lu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})) is None:
        return False
    pivots = factors.U.diagonal()[factors.perm_c].real
    return np.array_equal(factors.perm_r, factors.perm_c) and bool((pivots > 16 * eps * diagonal).all())
