"""Vector fields: sums of terms, each of which can restrict itself to a frozen basis."""

from .base import Field, as_field
from .closure import Closure
from .hadamard import Hadamard
from .linear import Linear
from .pointwise import Pointwise
from .polynomial import Polynomial
from .quadratic import Quadratic
from .self_consistent import SelfConsistent
from .source import Source
from .system import System
from .trees import Dependent, Kronecker

__all__ = [
    "Closure",
    "Dependent",
    "Field",
    "Hadamard",
    "Kronecker",
    "Linear",
    "Pointwise",
    "Polynomial",
    "Quadratic",
    "SelfConsistent",
    "Source",
    "System",
    "as_field",
]
