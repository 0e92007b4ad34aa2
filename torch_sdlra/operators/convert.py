"""Operators from plain matrices."""

from typing import Any

import scipy
import torch

from ..support import checks
from .base import Operator
from .dense import Dense
from .diagonal import Diagonal
from .host import Foreign
from .sparse import Sparse


def as_operator(value: Any, name: str) -> Operator:
    """An operator as it is, a vector as a `Diagonal`, and a dense or sparse matrix as such."""
    if isinstance(value, Operator):
        return value
    if callable(value) and isinstance(value, scipy.sparse.linalg.LinearOperator):
        return Foreign(value)
    if callable(value):
        raise TypeError(f"{name} is a function; only Linear takes a function of t for an operator")
    tensor = checks.as_tensor(value, name)
    try:
        if tensor.layout != torch.strided:
            return Sparse(tensor)
        return Diagonal(tensor) if tensor.ndim == 1 else Dense(tensor)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
