"""The power method."""

from torch import Tensor

from ...backends import tall
from ...backends.rows import Rows
from .gmres import Map


def iterate_powers(apply: Map, start: Tensor, rows: Rows, count: int) -> tuple[Tensor, Tensor]:
    """A unit block near the fastest mode of ``apply``, and its image, after ``count`` products."""
    image = start
    for _ in range(count):
        vector = image / tall.lengths(image, rows)
        image = apply(vector)
    return vector, image
