"""Calls from the interpreter to the BLAS and LAPACK that SciPy has, on matrices stored by columns."""

import functools
import struct
from typing import Any

import numpy as np
import scipy
import torch

from . import codes as c
from .assembler import Assembler, Declined, merge_loops
from .views import View

_PREFIXES = {torch.float32: "s", torch.float64: "d", torch.complex64: "c", torch.complex128: "z"}
_SLOT = 16


@functools.cache
def has_32_bit_integers() -> bool:
    """SciPy can be built with wider ones, which would overrun the pivots and the sizes that are passed here."""
    return not scipy.show_config(mode="dicts")["Build Dependencies"]["blas"].get("cython blas ilp64", False)


@functools.cache
def _address(name: str) -> int:
    from numba.extending import get_cython_function_address

    library = "blas" if name[1:] in ("gemm", "trsm") else "lapack"
    return int(get_cython_function_address(f"scipy.linalg.cython_{library}", name))


@functools.lru_cache(maxsize=1024)
def _packed(values: tuple[tuple[type, Any], ...], dtype: torch.dtype) -> bytes:
    def pack(kind: type, value: Any) -> bytes:
        if kind is str or kind is int:
            return value.encode() if kind is str else struct.pack("i", value)
        return np.array(value, str(dtype).removeprefix("torch.")).tobytes()

    return b"".join(pack(*value).ljust(_SLOT, b"\0") for value in values)


def call(asm: Assembler, name: str, like: View, *arguments: Any, writes: list[View]) -> None:
    """Call the routine for the dtype of ``like``, once for each of its matrices.

    An argument is a letter, an integer, a float or a view. A view that has the batch dimensions of ``like`` and more
    advances with them, and so does one that has just those if it is among the ``writes``.
    """
    if not has_32_bit_integers():
        raise Declined
    batch = like.shape[:-2]
    plain = tuple((type(x), x) for x in arguments if type(x) is not View)
    table = asm.hold(torch.frombuffer(bytearray(_packed(plain, like.dtype)), dtype=torch.uint8))  # type: ignore[arg-type]
    slots = iter(range(0, table.size, _SLOT))
    operands: list[Any] = [_address(_PREFIXES[like.dtype] + name), like.size // (like.shape[-2] * like.shape[-1])]
    for x in arguments:
        if type(x) is not View:
            operands += table.laid_out((), (), next(slots)), 0
        elif x.shape[: len(batch)] == batch:
            operands += x, merge_loops(batch, (like.strides[:-2], x.strides[: len(batch)]), 1)[0][2] * x.dtype.itemsize
        else:
            raise Declined
    asm.emit(c.FOREIGN, operands + [0] * (2 * (c.MOST_FOREIGN_ARGUMENTS - len(arguments))), *writes)


def leading(view: View) -> int | None:
    """The distance between its columns, if it is stored by columns."""
    (m, n), (down, across) = view.shape[-2:], view.strides[-2:]
    if (m > 1 and down != 1) or (n > 1 and across < m) or view.neg:
        return None
    return across if n > 1 else m


def by_columns(asm: Assembler, view: View) -> View:
    """A copy that a routine may overwrite."""
    copy = asm.scratch(view.transposed.shape, view.dtype).transposed
    asm.copy(copy, view, always=True)
    return copy
