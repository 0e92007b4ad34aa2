"""Vector fields: sums of terms, each of which can restrict itself to a frozen basis."""

from .base import Field, as_field
from .hadamard import Hadamard
from .linear import Linear
from .pointwise import Pointwise
from .polynomial import Polynomial
from .self_consistent import SelfConsistent
from .source import Source

__all__ = ["Field", "Hadamard", "Linear", "Pointwise", "Polynomial", "SelfConsistent", "Source", "as_field"]
