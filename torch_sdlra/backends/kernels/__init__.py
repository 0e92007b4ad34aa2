"""Fused, vectorized and threaded CPU kernels for large blocks that carry no derivative."""

from .calls import IDENTITY, LinearCombination, OperatorAction, combine_blocks, divide, pairings, suits, sum_of_images
from .loader import kernel_calls

__all__ = [
    "IDENTITY",
    "LinearCombination",
    "OperatorAction",
    "combine_blocks",
    "divide",
    "kernel_calls",
    "pairings",
    "suits",
    "sum_of_images",
]
