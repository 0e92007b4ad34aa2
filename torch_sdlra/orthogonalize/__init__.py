"""K = P R with a well-conditioned P: one algorithm a file, and the choice between them."""

from .factorize import METHODS, SKETCHED
from .public import orthogonalize

__all__ = ["METHODS", "SKETCHED", "orthogonalize"]
