"""Fields on tree networks."""

from .dependent import Dependent
from .kronecker import Kronecker

__all__ = ["Dependent", "Kronecker"]
