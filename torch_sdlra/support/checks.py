"""Conversion and validation of what users pass in."""

import cmath
import functools
import math
import numbers
import os
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor, nn

from .control.reads import require_readable
from .errors import warn
from .internals import is_transformed, without_function_modes

DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def as_tensor(value: Any, name: str) -> Tensor:
    """The one conversion: from a tensor, an array, a SciPy sparse array or nested lists. All integers become int64."""
    if isinstance(value, Tensor):
        is_kept = value.dtype in DTYPES or is_inexact(value) or value.dtype == torch.int64
        return value if is_kept else value.double() if value.dtype == torch.uint64 else value.long()
    if not isinstance(value, np.ndarray | list | tuple | float | int) and scipy.sparse.issparse(value):
        entries = value.tocoo()
        if entries.ndim == 1:
            return as_tensor(value.astype(_native(entries.data, name).dtype).toarray(), name)
        indices = torch.from_numpy(np.stack(entries.coords).astype(np.int64))
        return sparse_matrix(indices, torch.from_numpy(_native(entries.data, name)), entries.shape)
    if isinstance(value, list | tuple) and (tensors := _tensors_in(value)):
        if any(isinstance(x, torch.nn.Parameter) for x in tensors) and name != "t":
            cause = f"{name} lists Parameters, which could not be trained there"
            raise ValueError(f"{cause}; pass one Parameter of them all")
        parts = [as_tensor(item, name) for item in value]
        dtype = functools.reduce(torch.promote_types, (part.dtype for part in parts))
        try:
            return torch.stack([part.to(tensors[0].device, dtype) for part in parts])
        except RuntimeError:
            raise TypeError(f"{name} lists tensors of different shapes; pass one tensor") from None
    return torch.from_numpy(_native(value, name))


def as_tensors(values: Sequence[Any], names: Sequence[str]) -> list[Tensor]:
    """`as_tensor` for data that belongs together. Lists of numbers take the precision and the device of the rest."""
    tensors = list(map(as_tensor, values, names))
    if all(isinstance(x, Tensor) for x in values):
        return tensors
    is_list = [isinstance(x, list | tuple) and not _tensors_in(x) for x in values]
    like = next((x for x, listed in zip(tensors, is_list, strict=True) if not listed and is_inexact(x)), None)
    if like is None or like.dtype not in DTYPES:
        return tensors
    dtypes = (like.dtype.to_complex() if x.is_complex() else like.dtype.to_real() for x in tensors)
    return [x.to(like.device, to) if listed else x for x, to, listed in zip(tensors, dtypes, is_list, strict=True)]


def _tensors_in(items: Any) -> list[Tensor]:
    nested = ([x] if isinstance(x, Tensor) else _tensors_in(x) for x in items if isinstance(x, list | tuple | Tensor))
    return [tensor for tensors in nested for tensor in tensors]


def _native(value: Any, name: str) -> np.ndarray:
    """A private copy that PyTorch can share: in C order, this machine's byte order, and a dtype that it computes in."""
    if isinstance(value, torch.nn.Module):  # NumPy would form a state's dense array.
        raise TypeError(f"{name} must be a tensor or an array of numbers, not {type(value).__name__}")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; say what they stand for, as in {name}.filled(0)")
    try:
        array = np.asarray(value)
        kind, size = array.dtype.kind, array.dtype.itemsize
        if kind in "biu":
            dtype = "f8" if kind == "u" and array.max(initial=0) >= 2**63 else "i8"
        else:
            dtype = {"f": f"f{min(size, 8)}", "c": f"c{min(size, 16)}"}[kind]
        return np.array(array, dtype, order="C")
    except (TypeError, ValueError, RuntimeError, KeyError) as error:
        raise TypeError(f"{name} must be a tensor or a numeric array, not {type(value).__name__}") from error


def as_data(value: Any, name: str) -> Tensor:
    """`as_tensor`, for numbers to compute with. Integers become float64."""
    if isinstance(value, Tensor) and value.dtype in DTYPES:
        return value
    tensor = as_tensor(value, name)
    return tensor if is_inexact(tensor) else tensor.double()


def as_indices(value: Any, name: str, size: int) -> Tensor:
    """Integer indices along an axis of length ``size``, with negative ones counted from its end."""
    if str(getattr(value, "dtype", "")).endswith("bool"):
        raise ValueError(f"{name} is a mask; pass integer indices, such as those of .nonzero()")
    index = as_tensor(value, name)
    if is_inexact(index) or ((index < -size) | (index >= size)).any():
        raise ValueError(f"{name} must hold integer indices below {size}")
    return index % size


def as_path(value: Any, name: str = "path") -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a string or a Path, not {type(value).__name__}")
    return Path(value).expanduser()


def sparse_matrix(indices: Tensor, values: Tensor, shape: tuple[int, ...], csr: bool = False) -> Tensor:
    """A coalesced COO matrix, or its CSR form."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        matrix = torch.sparse_coo_tensor(indices, values, shape, check_invariants=False).coalesce()
        return matrix.to_sparse_csr() if csr else matrix


def strided(tensor: Tensor) -> Tensor:
    """``to_dense``, which in PyTorch 2.14 drops the forward-mode derivative of a tensor that is dense already."""
    return tensor if tensor.layout == torch.strided else tensor.to_dense()


def is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def as_matrix(value: Any, name: str) -> Tensor:
    """A dense floating-point matrix or batch of matrices. Integers become float64."""
    tensor = as_tensor(value, name)
    if tensor.ndim < 2 or 0 in tensor.shape:
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}; pass a non-empty matrix")
    tensor = as_data(strided(tensor), name)
    check_dtype(tensor.dtype, name)
    return tensor


def check_dtype(dtype: torch.dtype, name: str) -> None:
    if dtype not in DTYPES:
        raise TypeError(f"{name} has dtype {dtype}; use float32, float64, complex64 or complex128")


def default_rtol(dtype: torch.dtype) -> float:
    """The relative tolerance of inner solvers for a state of this precision."""
    return 1e-8 if dtype.to_real() == torch.float64 else 1e-5


def has_storage(tensor: Tensor) -> bool:
    """Whether its entries lie at an address."""
    try:
        with without_function_modes():  # No value is read.
            return type(tensor) in (Tensor, nn.Parameter) and tensor.data_ptr() != 0
    except RuntimeError:  # It is sparse, or belongs to a transform of torch.func.
        return False


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which have a shape and a device but nothing to read."""
    return not tensor.is_meta and type(tensor) in (Tensor, torch.nn.Parameter)


class NotFinite(ValueError):
    """An argument holds NaN or infinite values."""


def check_finite(tensor: Tensor, name: str) -> None:
    if not has_values(tensor) or not is_inexact(tensor):
        return
    tensor = tensor.detach() if tensor.layout == torch.strided else tensor.detach().to_sparse_coo().coalesce().values()
    if is_transformed(tensor):
        require_readable()
    # A finite sum proves it in one pass, with no temporary.
    if not cmath.isfinite(tensor.sum().item()) and not torch.isfinite(tensor).all():
        raise NotFinite(f"{name} holds NaN or infinite values; replace them with finite ones")


def check_matches(tensor: Tensor, name: str, like: Any, other: str, device: bool = True, dtype: bool = True) -> None:
    """Require the precision and the device of ``like``. Real data may act on complex data."""
    if dtype and is_inexact(tensor) and tensor.dtype.to_real() != like.dtype.to_real():
        raise TypeError(f"{name} has dtype {tensor.dtype} but {other} has {like.dtype}; convert one with .to(dtype)")
    if device and tensor.device != like.device:
        raise ValueError(f"{name} is on {tensor.device} but {other} is on {like.device}; move one with .to(device)")


def integer(value: Any, name: str, least: int = 1) -> int:
    if type(value) is int and value >= least:
        return value
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} is {value}; it must be at least {least}")
    return int(value)


def real(value: Any, name: str) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled():
        warn(f"{name} is taken as a plain number and gets no gradient; pass {name}.item() to say so", UserWarning)
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} is {value}; it must be finite")
    return float(value)


def positive(value: Any, name: str, zero: bool = False) -> float:
    number = real(value, name)
    if number < 0 or (number == 0 and not zero):
        raise ValueError(f"{name} is {number}; it must be {'zero or ' if zero else ''}positive")
    return number


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name}={value!r} is unknown; choose one of {', '.join(map(repr, options))}")
    return value


def rank_or_tolerance(rank: Any, tol: Any) -> float | None:
    """``tol``, which must be given if ``rank`` is not."""
    if rank is None and tol is None:
        raise ValueError("neither rank nor tol is given; pass a rank, or a relative error such as tol=1e-8")
    return None if tol is None else positive(tol, "tol")


def as_rank(value: Any, name: str = "rank") -> int:
    if isinstance(value, float) and 0 < value < 1:
        cause = f"{name} must be an integer, not {value!r}"
        raise TypeError(f"{cause}; to truncate to that error, write truncate(tol={value:g})")
    return integer(value, name)


def rank_within(value: Any, shape: tuple[int, ...], name: str = "rank") -> int:
    rank, (m, n) = as_rank(value, name), shape[-2:]
    if rank > min(m, n):
        raise ValueError(f"{name} {rank} exceeds the dimensions {m} × {n}; use at most {min(m, n)}")
    return rank


def present_device(value: Any, name: str) -> torch.device:
    """A device that exists on this machine, with its index spelled out."""
    try:
        device = torch.device(value)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"{name}={value!r} is not a device; use 'cpu' or 'cuda:N'") from error
    if device.type == "cpu":
        return torch.device("cpu")
    if device.type != "cuda":
        raise ValueError(f"{name}={value!r} is not supported; use 'cpu' or 'cuda:N'")
    count = torch.cuda.device_count()
    if (device.index or 0) >= count:
        cause = f"{name} asks for {device}, but PyTorch sees {count} CUDA device(s)"
        raise ValueError(f"{cause}; choose a device that is present, or 'cpu'")
    return torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)


def register(module: torch.nn.Module, name: str, tensor: Tensor) -> None:
    """Make ``tensor`` follow ``module.to()``: as a parameter if it is one, and else as a buffer.

    Integers are held as float64. They suit a state of any precision, which ``any_precision`` records.
    """
    if not is_inexact(tensor):
        tensor, vars(module)["any_precision"] = tensor.double(), True
    if isinstance(tensor, torch.nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor)
