"""The time steppers, one a file."""

from .adaptive import RankAdaptive
from .augmented import AugmentedBUG
from .base import Integrator
from .bug import BUG
from .dynamical import DynamicalRandomized
from .imex import IMEX
from .ksl import KSL
from .midpoint import MidpointBUG
from .parallel import ParallelBUG
from .projected import ProjectedRungeKutta
from .randomized import RandomizedRungeKutta
