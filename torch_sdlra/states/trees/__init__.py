"""Tensors as tree networks."""

from .shapes import TensorTrain, Tucker
from .tensor import TreeTensor

__all__ = ["TensorTrain", "TreeTensor", "Tucker"]
