"""Vector fields: sums of terms, which know nothing of the format of the state."""

from .base import Field, as_field
from .closure import Closure
from .coefficient import Hadamard, Source
from .dependent import Dependent
from .linear import Kronecker, Linear
from .pointwise import Pointwise
from .polynomial import Polynomial
from .quadratic import Quadratic
from .self_consistent import SelfConsistent
from .stiff import Implicit, Relaxation
from .system import System
from .train_operator import TrainOperator
