"""The time steppers, one a file."""

from .adaptive import RankAdaptive
from .augmented import AugmentedBUG
from .base import Integrator
from .bug import BUG
from .ksl import KSL
from .midpoint import MidpointBUG
from .parallel import ParallelBUG

__all__ = ["BUG", "KSL", "AugmentedBUG", "Integrator", "MidpointBUG", "ParallelBUG", "RankAdaptive"]
