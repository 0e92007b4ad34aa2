"""Fused, vectorized and threaded CPU kernels for large blocks, with derivatives in reverse mode."""

from .adjoints import combine_blocks, pairings, sum_of_images
from .calls import IDENTITY, LinearCombination, OperatorAction, divide, suits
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
