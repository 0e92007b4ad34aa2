"""K = P R with a well-conditioned P: one family of algorithms a file, and the choice between them."""

from .factorize import METHODS, SKETCHED
from .public import orthogonalize
