"""Square matrices that act on one side of the state."""

from .axis import Axis
from .base import Chain, Combination, Operator
from .convert import as_operator
from .dense import Dense
from .diagonal import Diagonal
from .fourier import Fourier
from .inverse import Inverse
from .sparse import Sparse
from .stencil import Stencil
