"""Operators from plain matrices."""

from typing import Any

import torch

from ..support import checks
from .base import Operator
from .dense import Dense
from .diagonal import Diagonal
from .sparse import Sparse


def as_operator(value: Any, name: str) -> Operator:
    """An operator as it is, a vector as a `Diagonal`, and a dense or sparse matrix as such."""
    if isinstance(value, Operator):
        return value
    tensor = checks.as_tensor(value, name)
    try:
        if tensor.layout != torch.strided:
            return Sparse(tensor)
        return Diagonal(tensor) if tensor.ndim == 1 else Dense(tensor)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
