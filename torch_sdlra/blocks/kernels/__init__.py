"""Fused, vectorized and threaded CPU kernels for large blocks that carry no derivative."""

from .calls import IDENTITY, Blend, Image, blend, divide, pairings, suits, sum_of_images
from .loader import kernel_calls

__all__ = ["IDENTITY", "Blend", "Image", "blend", "divide", "kernel_calls", "pairings", "suits", "sum_of_images"]
