"""Tensors as tree networks."""

from .shapes import TensorTrain, Tucker
from .tensor import TreeTensor
